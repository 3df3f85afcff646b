"""`sketch_gradients`: one sketch for each example's gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import (
    Traced,
    blocks,
    compiled,
    entry_point,
    platform,
    repeat,
    vary,
    varying_axes,
)
from jsketch.gradients.outer_products import Pair, Vectors
from jsketch.gradients.tracking import Decomposed, decomposed
from jsketch.inputs.examples import Examples
from jsketch.inputs.parameters import Parameters
from jsketch.sketches import Sketch
from jsketch.sketches.application import apply
from jsketch.sketches.arguments import require_sketch
from jsketch.sketches.base import Cached
from jsketch.sketches.layerwise import Layerwise
from jsketch.sketches.outer import KhatriRao, columns_at
from jsketch.trees import sketch_tree
from jsketch.types import PyTree

# A leaf's gradient is the sum of these outer products and of an array, unless that is None.
Leaf = tuple[list[Pair], Array | None]


@entry_point
def sketch_gradients(
    S: Sketch,
    loss: Callable[..., Array],
    params: PyTree,
    *args: PyTree,
    wrt: PyTree = None,
    batch_size: int | None = None,
) -> Array:
    """Sketches the gradient of each example's loss, for data attribution and selection.

    Row i of the result is `sketch_tree(S, jax.grad(loss)(params, *example_i))`, so the inner
    product of two rows estimates the inner product of two examples' gradients.

    With a sketch from `layerwise`, the gradients of dense layers, attention and embeddings are
    never formed: they are sketched from each layer's inputs and output gradients. The gradients of
    other leaves, such as a convolution's kernel, are formed and then sketched, which gives the same
    result in more time and memory. The model needs no change.

    Args:
        S: a sketch of shape (t, n), where n is the total number of entries in the variables. Prefer
            `layerwise(key, t, params)`: with any other sketch, every gradient is formed.
        loss: a function `(params, *example)` that returns the real scalar loss of one example. It
            is traced at each call of `sketch_gradients`, so put `jax.jit` around a repeated call.
        params: a pytree, such as a Flax or Equinox model. By default its floating-point arrays are
            the variables; `hessian` gives the full rule.
        args: the data. The first axis of each array indexes the examples, and a list of numbers
            counts as an array. A scalar, or a single key from `jax.random.key`, is shared by all
            examples. No state in the model is updated, so its dropout would give every example the
            same mask: pass a key for each example here, or turn dropout off.
        wrt: which leaves are the variables: a tree of booleans like `params`, a function
            `(path, leaf) -> bool`, or for an NNX model an NNX filter. It must match the `wrt` given
            to `layerwise`.
        batch_size: the most examples to process at once, which bounds the memory. None processes
            all the examples together.

    Returns:
        An array of shape (examples, t), in float32 or wider.

    Example:
        >>> params = {"w": jnp.ones((30, 20)) / 30, "b": jnp.zeros(20)}
        >>> loss = lambda p, x, y: ((jnp.tanh(x @ p["w"] + p["b"]) - y) ** 2).sum()
        >>> x, y = jax.random.normal(key, (8, 30)), jnp.zeros((8, 20))
        >>> js.sketch_gradients(js.layerwise(key, 64, params), loss, params, x, y).shape
        (8, 64)
    """
    require_sketch(S)
    inputs.function("loss", loss)
    parameters = Parameters.of(params, wrt)
    variables = parameters.variables(params)
    examples = Examples.each(args)
    size = examples.count if batch_size is None else inputs.integer("batch_size", batch_size)
    shapes = tuple(slot.shape for slot in parameters.slots)
    if isinstance(S, Layerwise) and S.shapes != shapes:
        raise ValueError(
            f"S was built for leaves of shapes {list(S.shapes)}, but the variables of params have "
            f"shapes {list(shapes)}. Give layerwise the same params and wrt."
        )
    if (total := sum(np.size(x) for x in variables)) != S.shape[1]:
        raise ValueError(
            f"the variables of params hold {total} numbers, but the sketch has shape {S.shape}. "
            f"Build it with d={total}."
        )
    lengths = None
    if isinstance(S, Layerwise):
        lengths = [S.of_leaf(i).lengths for i in range(len(shapes))]
    gradient = functools.partial(_gradient, loss, lengths, S.shape[0])
    given = parameters, variables
    traced, _ = Traced.of(gradient, examples.one(), given=given, full_precision=False)
    dtype = jnp.result_type(*(inputs.float_dtype("params", s.dtype) for s in parameters.slots))
    data = jax.tree.leaves(examples)
    return _sketch_each(S, traced, data, size=min(size, examples.count), dtype=np.dtype(dtype))


def _gradient(
    loss: Callable[..., Array], lengths: Any, t: int, given: Any, example: Examples
) -> list[Leaf]:
    """Returns one example's gradient, as a `Leaf` for each variable.

    `lengths` lists the two sides of each leaf in a layerwise sketch. If it is None, every leaf's
    gradient is formed as an array.
    """
    parameters, variables = given
    # Inside `shard_map`, the gradient in a replicated variable would be summed over the devices.
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(example)))
    variables = [vary(x, axes) for x in variables]

    @jax.grad
    def gradient(variables: list[Array], parameters: Parameters, example: Examples) -> Array:
        value = loss(parameters.tree(variables), *example.whole())
        if not hasattr(value, "dtype") or np.shape(value) != ():
            came = (
                f"shape {value.shape}" if hasattr(value, "dtype") else f"a {type(value).__name__}"
            )
            raise ValueError(
                f"loss must return one number for one example, got {came}. "
                f"Return a scalar array, such as a sum, and no auxiliary outputs."
            )
        return value

    if lengths is None:
        return [([], x) for x in gradient(variables, parameters, example)]
    found = decomposed(gradient, variables, parameters, example)
    return [_cheaper_form(x, sides, t) for x, sides in zip(found, lengths, strict=True)]


def _cheaper_form(gradient: Decomposed, lengths: tuple[int, ...], t: int) -> Leaf:
    """Returns a leaf's gradient as outer products, or as an array if that is cheaper to sketch.

    Outer products can be used only if they split the leaf's axes where the sketch does.
    """
    outers = gradient.outers
    if len(lengths) != 2 or any(outer.sizes[2] != lengths[1] for outer in outers):
        return [], gradient.whole
    # Sketching a vector costs about what 16 t multiplications in a product do. A small leaf with
    # many terms is quicker to form, since it then has fewer vectors to sketch.
    stack = max((outer.sizes[0] for outer in outers), default=1)
    vectors = sum(outer.sizes[0] * outer.terms for outer in outers)
    if vectors > min(lengths) and lengths[0] * lengths[1] < 16 * t * stack:
        return [], gradient.whole
    return [outer.factors() for outer in outers], gradient.rest


@compiled
def _sketch_each(S: Sketch, gradient: Traced, data: list[Array], *, size: int, dtype: Any) -> Array:
    def of_example(*example: Array) -> Array:
        leaves = gradient(example)
        if not isinstance(S, Layerwise):
            return sketch_tree(S, [rest for _, rest in leaves])
        parts = [_sketch_leaf(S.of_leaf(i), leaf, dtype) for i, leaf in enumerate(leaves)]
        return functools.reduce(jnp.add, parts)

    def of_batch(first: Any, count: int) -> Array:
        batch = [lax.dynamic_slice_in_dim(x, first, count) if x.ndim else x for x in data]
        with platform.shared_by(count):
            return jax.vmap(of_example, tuple(0 if x.ndim else None for x in data))(*batch)

    none = jnp.zeros((0, S.shape[0]), dtype)
    count = max(len(x) for x in data if x.ndim)
    return blocks.fill(of_batch, none, 0, count, size) if count else none


def _sketch_leaf(S: KhatriRao, leaf: Leaf, dtype: Any) -> Array:
    pairs, rest = leaf
    total = jnp.zeros(S.shape[0], dtype)
    if rest is not None and rest.size:
        total += apply(S, rest.astype(dtype).ravel(), axis=0)
    for pair in _merged(pairs):
        total += _sketch_pair(S, *pair, dtype)
    return total


def _merged(pairs: list[Pair]) -> list[Pair]:
    """Concatenates the terms of pairs that have the same layout, as an unrolled loop makes."""
    groups: dict[Any, list[Pair]] = {}
    for pair in pairs:
        groups.setdefault(tuple((len(x.data), x.is_index) for x in pair), []).append(pair)
    return [jax.tree.map(lambda *xs: jnp.concatenate(xs, 1), *group) for group in groups.values()]


def _sketch_pair(S: KhatriRao, left: Vectors, right: Vectors, dtype: Any) -> Array:
    """Sketches a stack of sums of outer products. Each layer has its own columns of factor 0."""
    stack, terms = left.data.shape[:2]
    t = S.shape[0]

    def sketched(F: Sketch, side: Vectors, layer: Array, first: Any, count: int) -> Array:
        data = lax.dynamic_slice_in_dim(side.data[layer], first, count)
        if side.is_index:
            return columns_at(F, data, dtype=dtype)
        return apply(F, data.astype(dtype), axis=1)

    def for_device(F: Sketch, side: Vectors) -> Sketch:
        """On an accelerator, one product with a stored factor beats the transform's many steps."""
        stores = not (platform.is_cpu() or side.is_index) and t * side.length <= platform.WORK
        return Cached(F, F.entries(dtype)) if stores else F

    def add_layer(layer: Array, total: Array) -> Array:
        F = S.factors[0].window(inputs.position("start", layer * left.length), left.length)
        sides = [(for_device(F, left), left), (for_device(S.factors[1], right), right)]

        def add(total: Array, *at: Any) -> Array:
            return total + S.joined([sketched(F, side, layer, *at) for F, side in sides])

        # XLA may hold the blocks of many layers at once, so each gets a part of the work buffer.
        return blocks.fold(add, total, terms, platform.work() // (8 * t))

    return repeat(stack, add_layer, jnp.zeros(t, dtype))
