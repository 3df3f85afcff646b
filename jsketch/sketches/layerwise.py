"""A sketch of a model's parameters, with a Khatri-Rao block for each leaf."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import entry_point, pytree, static
from jsketch.inputs.parameters import Parameters
from jsketch.sketches.base import Sketch
from jsketch.sketches.hadamard import HadamardSketch
from jsketch.sketches.outer import KhatriRao
from jsketch.sketches.stream import subkey
from jsketch.types import PyTree


@pytree
class Layerwise(Sketch):
    """Independent sketches side by side, one for each leaf of these `shapes`."""

    key: Array
    active: Array | None
    t: int = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.t, sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def of_leaf(self, i: int) -> KhatriRao:
        """Returns the block of columns that acts on leaf i."""
        lengths = _sides(self.shapes[i])
        return KhatriRao(tuple(self._factor(2 * i + side, n) for side, n in enumerate(lengths)))

    def _factor(self, number: int, length: int) -> Sketch:
        """Returns Khatri-Rao factor `number`: `length` columns from an SRHT of order 2³².

        An SRHT of the factor's own order would repeat its rows, and two such factors would repeat
        their pairs of rows. Columns from the middle of a huge SRHT have nearly independent rows,
        and still cost only one short transform.
        """
        start = inputs.position("start", jnp.uint32(2**31))
        return HadamardSketch(subkey(self.key, number), start, self.active, self.t, length, 32, 1)

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        leaves = [self.of_leaf(i) for i, size in enumerate(self.sizes) if size]
        if adjoint:
            return jnp.concatenate([S.map(x, axis, True) for S in leaves], axis)
        parts = lax.split(x, [S.shape[1] for S in leaves], axis)
        return sum(S.map(part, axis, False) for S, part in zip(leaves, parts, strict=True))  # type: ignore[return-value]

    def map_sparse(self, A: inputs.Sparse, axis: int) -> Array:
        A = inputs.short_axes("A", A if axis else A.T)
        total = jnp.zeros((A.shape[0], self.t), A.dtype)
        start = 0
        for i, size in enumerate(self.sizes):
            if size:
                index = jnp.where(A.cols >= start, jnp.minimum(A.cols - start, size), size)
                part = inputs.Sparse(A.values, A.rows, index, (A.shape[0], size))
                total += self.of_leaf(i).map_sparse(part, 1)
            start += size
        return total if axis else total.T


def _sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the shape of the squarest matrix that splitting a leaf's axes in two can give.

    If one side of that matrix is 1, the result is `(size,)` instead.
    """
    cuts = [(math.prod(shape[:at]), math.prod(shape[at:])) for at in range(len(shape) + 1)]
    sides = min(cuts, key=max)
    return sides if min(sides) > 1 else (math.prod(shape),)


@entry_point
def layerwise(key: Array, t: int, params: PyTree, *, wrt: PyTree = None) -> Sketch:
    """Returns a sketch of a model's parameters, with which `sketch_gradients` is cheapest.

    Each weight gets its own `khatri_rao` block, and the results of the blocks are added. A block
    can sketch a weight's gradient Σⱼ aⱼgⱼᵀ from the layer's inputs aⱼ and output gradients gⱼ, so
    `sketch_gradients` need not form that gradient. Inner products of sketched gradients are
    unbiased, with up to twice the standard deviation that an unstructured sketch of t rows gives.

    The matrix depends only on the key, on `t` and on the shapes of the leaves, in order. It does
    not depend on the parameters' values or on any loss, so gradients sketched for two losses or at
    two checkpoints can be compared.

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length of a sketched gradient.
        params: a pytree, such as a Flax or Equinox model. By default its floating-point arrays are
            the variables; `hessian` gives the full rule. Leaves may be `jax.ShapeDtypeStruct`.
        wrt: which leaves are the variables: a tree of booleans like `params`, a function
            `(path, leaf) -> bool`, or for an NNX model an NNX filter. Pass the same `wrt` to
            `sketch_gradients`.

    Returns:
        A lazy `Sketch` of shape (t, n), where n is the total number of entries in the variables.

    Example:
        >>> params = {"w": jnp.ones((300, 200)), "b": jnp.ones(200)}
        >>> S = js.layerwise(key, 64, params)
        >>> S.shape, js.sketch_tree(S, params).shape
        ((64, 60200), (64,))
    """
    key = inputs.key(key)
    rows, active = inputs.sketch_rows(t)
    shapes = tuple(slot.shape for slot in Parameters.of(params, wrt).slots)
    for shape in shapes:
        inputs.integer("the longer side of a leaf of params", max(_sides(shape)), least=0)
    S = Layerwise(key, active, rows, shapes)
    inputs.length("the number of variables in params", S.shape[1])
    return S
