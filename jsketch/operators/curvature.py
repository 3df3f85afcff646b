"""The Hessian and the Gauss-Newton matrix of a loss, over a data set in batches."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import subjaxprs

from jsketch import inputs
from jsketch.execution import (
    Traced,
    blocks,
    compiled,
    entry_point,
    is_eager,
    pytree,
    static,
    warn,
)
from jsketch.execution.traced import full_precision_by_default
from jsketch.inputs.examples import Examples, batch_of
from jsketch.inputs.parameters import Parameters
from jsketch.operators.base import Operator
from jsketch.operators.stored import HermitianOperator
from jsketch.types import ArrayLike, PyTree

Function = Callable[[Any], Any]


@pytree
class Curvature(HermitianOperator):
    """A symmetric operator on a model's parameters, from `hessian` or `gauss_newton`."""

    parameters: Parameters

    def linearized(self) -> Operator:
        """Hook: it keeps the activations of one batch, which a product holds anyway."""
        mean: Any = self.data.matvec
        # On explicit mesh axes, what is kept would have the wrong type for the solver.
        if mean.batch_size != mean.count or not mean.forward or mean.of_batch.mesh.explicit_axes:
            return self
        zero = jnp.zeros(self.shape[1], self.dtype)
        try:
            with full_precision_by_default():
                product = Traced.of(jax.linearize(mean, zero)[1], zero)[0]
        except (ValueError, NotImplementedError):  # a rule may pass its tangent to a callback
            return self
        return HermitianOperator(dataclasses.replace(self.data, matvec=product))

    @entry_point
    def ravel(self, tree: PyTree) -> Array:
        """The vector of a tree like the parameters. Its fixed leaves may be missing or None.

        Returns:
            An array of shape (n,), for the order n of the operator.
        """
        return self.parameters.ravel(tree)

    @entry_point
    def unravel(self, vector: ArrayLike) -> Any:
        """The tree like the parameters that holds this vector, and their fixed leaves.

        Returns:
            A tree with the structure, shapes and dtypes of the parameters.
        """
        return self.parameters.unravel(inputs.vector("vector", vector, self.shape[0]))


@entry_point
def hessian(
    loss: Callable[..., Array],
    params: PyTree,
    *args: PyTree,
    batch_size: int | None = None,
    wrt: PyTree = None,
) -> Curvature:
    """The Hessian of `loss(params, *args)` in `params`, as an operator on flat vectors.

    A product costs a few gradient evaluations, and `loss` may use `custom_vjp`, as `odeint` does.
    New values of `params` and `args` compile nothing. The precision is as for `operator`.

    Args:
        loss: a function that returns a real scalar.
        params: a pytree, such as an Equinox or Flax model. Its real floating-point arrays are
            the variables, in the order of `jax.tree.leaves`. Integers, names and functions stay
            fixed, and so do the Python floats among the attributes of a model that has those.
            Of an NNX model, each `nnx.Param` is a variable, once however often it is shared.
        args: the data.
        batch_size: the most examples to give `loss` at once. The first axis of each array in
            `args` then holds the examples, and `loss` must return their mean. On concrete data
            a check of all the examples warns if `loss` does not, at the cost of about one product.
            A mean that is weighted by a mask is not such a mean: divide by a constant instead.
        wrt: which leaves are the variables: a tree of booleans like `params` or like its top, or
            a function `(path, leaf) -> bool` of a path such as `"layers/0/bias"`. For an NNX
            model, it is an NNX filter, which sees a shared variable under its first path.

    Returns:
        A symmetric operator of shape (n, n), for n numbers in the variables.

    References:
        Pearlmutter (1994), Fast Exact Multiplication by the Hessian.
            https://doi.org/10.1162/neco.1994.6.1.147

    Example:
        >>> H = js.hessian(lambda p: (p["w"] ** 4).sum(), {"w": jnp.array([1.0, 2.0])})
        >>> H.unravel(H @ jnp.ones(2))["w"].tolist()
        [12.0, 48.0]
    """
    inputs.function("loss", loss)
    product = functools.partial(_hessian_product, loss)
    return _curvature(product, loss, params, wrt, Examples.of(args, batch_size))


def _hessian_product(
    loss: Any, forward: bool, tree: Function, point: Array, v: Array, *batch: Any
) -> Array:
    return _second(lambda x: loss(tree(x), *batch), point, v, forward)


@entry_point
def gauss_newton(
    model: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    params: PyTree,
    x: PyTree,
    y: PyTree,
    *,
    batch_size: int | None = None,
    wrt: PyTree = None,
) -> Curvature:
    """The Gauss-Newton matrix Jᵀ H J of `loss(model(params, x), y)`, as an operator.

    J is the model's Jacobian, and H the Hessian of the loss in the model's output. Unlike the
    whole Hessian, it is positive semidefinite for a convex loss, so `solve_psd` and `logdet`
    take it with any positive shift. `params`, `batch_size` and `wrt` are as for `hessian`.

    Returns:
        A symmetric operator of shape (n, n), for n numbers in the variables.

    References:
        Schraudolph (2002), Fast Curvature Matrix-Vector Products for Second-Order Gradient Descent.
            https://doi.org/10.1162/08997660260028683

    Example:
        >>> loss = lambda out, y: ((out - y) ** 2).mean()
        >>> x = jnp.array([[1.0, 0.0], [0.0, 2.0]])
        >>> G = js.gauss_newton(lambda w, x: x @ w, loss, jnp.ones(2), x, jnp.ones(2))
        >>> G.todense().tolist()
        [[1.0, 0.0], [0.0, 4.0]]
    """
    inputs.function("model", model)
    inputs.function("loss", loss)
    product = functools.partial(_gauss_newton_product, model, loss)

    def whole_loss(params: Any, x: Any, y: Any) -> Array:
        return loss(model(params, x), y)

    return _curvature(product, whole_loss, params, wrt, Examples.of((x, y), batch_size))


def _gauss_newton_product(
    model: Any, loss: Any, forward: bool, tree: Function, point: Array, v: Array, x: Any, y: Any
) -> Array:
    def outputs(point: Array) -> Any:
        return model(tree(point), x)

    out, pull = jax.vjp(outputs, point)
    moved = jax.jvp(outputs, (point,), (v,))[1] if forward else jax.vjp(pull, out)[1]((v,))[0]
    return pull(_second(lambda out: loss(out, y), out, moved, forward))[0]


def _second(loss: Function, x: Any, v: Any, forward: bool) -> Any:
    """The Hessian of `loss` at x, times v."""

    @jax.grad
    def gradient(x: Any) -> Array:
        if (shape := jnp.shape(value := loss(x))) != ():
            raise ValueError(f"loss must return one number, got shape {shape}. Take the mean.")
        return value

    return jax.jvp(gradient, (x,), (v,))[1] if forward else jax.vjp(gradient, x)[1](v)[0]


@pytree
class _Mean:
    """The mean of a product over the examples. Each function takes a vector and one batch."""

    of_batch: Traced
    of_rest: Traced | None
    data: list[Array]
    count: int = static()
    batch_size: int = static()
    forward: bool = static()  # whether the functions take tangents forwards

    def __call__(self, v: Array) -> Array:
        if self.batch_size == self.count:
            return self.of_batch(v, self.data)

        def add(total: Array, first: Any, count: int) -> Array:
            product = self.of_rest if self.of_rest and count < self.batch_size else self.of_batch
            return total + count / self.count * product(v, batch_of(self.data, first, count))

        return blocks.fold(add, jnp.zeros_like(v), self.count, self.batch_size)


def _curvature(
    product: Callable[..., Array],
    loss: Callable[..., Array],
    params: Any,
    wrt: Any,
    examples: Examples,
) -> Curvature:
    parameters = Parameters.of(params, wrt)
    point = parameters.ravel(params)
    size = min(examples.count, examples.batch_size or examples.count)

    def traced(forward: bool, count: int) -> Traced:
        of_batch = functools.partial(_of_batch, product, forward)  # a closure would not pickle
        return Traced.of(of_batch, point, examples.like(count), given=(parameters, point))[0]

    # Forward mode is the cheaper, but cannot pass through a `custom_vjp`.
    forward = False
    with contextlib.suppress(TypeError):
        of_batch = traced(True, size)
        forward = not of_batch.program.needs_reverse_mode
    of_batch = of_batch if forward else traced(False, size)
    rest = examples.count % size if size else 0
    of_rest = traced(forward, rest) if rest else None
    matvec = _Mean(of_batch, of_rest, jax.tree.leaves(examples), examples.count, size, forward)
    if size < examples.count and is_eager(matvec):
        _warn_unless_mean(loss, parameters, point, examples, size)
    return Curvature(inputs.MatrixFree(matvec, None, (len(point),) * 2, point.dtype), parameters)


def _of_batch(product: Any, forward: bool, given: Any, v: Array, batch: Examples) -> Array:
    parameters, point = given
    return product(forward, parameters.unravel, point, v, *batch.whole())


def _warn_unless_mean(
    loss: Callable[..., Array], parameters: Parameters, point: Array, examples: Examples, size: int
) -> None:
    """A mean over a set of examples is the mean of those over its halves."""

    def value(parameters: Parameters, point: Array, batch: Examples) -> Array:
        return loss(parameters.unravel(point), *batch.whole())

    half = max(1, size // 2)
    try:
        of_half, of_all = [
            Traced.of(value, point, examples.like(n), given=parameters)[0] for n in (half, 2 * half)
        ]
    except Exception:  # a loss may take batches of one size only, and then cannot be checked
        return
    if _differs_from_halves(of_half, of_all, point, jax.tree.leaves(examples), half=half):
        warn(
            "the loss is not a mean over the examples, so with batch_size this is not the matrix "
            "of the loss on all of them. Take the mean in place of a sum, divide by no sum of a "
            "mask, and let no example depend on the others in its batch; or leave batch_size out.",
            RuntimeWarning,
        )


@compiled
def _differs_from_halves(
    of_half: Traced, of_all: Traced, point: Array, data: list[Array], *, half: int
) -> Array:
    """The gradients are compared, since a constant would hide a difference in the values.

    It is asked a little way from the point, where they may be zero or all rounding. The halves are
    runs of neighbours, as the batches are. Each is paired with the last, in a shuffled order, so
    that both a sudden and a gradual change between batches shows.
    """
    count = max(len(x) for x in data if x.ndim)
    firsts = np.minimum(np.arange(0, count, half, dtype=np.int32), count - half)
    firsts = np.random.default_rng(0).permutation(firsts)
    point += jnp.cos(jnp.arange(len(point), dtype=point.dtype)) * (abs(point) + 0.1) / 10
    tolerance = max(1e-3, 8 * _coarsest(of_all.program.jaxpr))

    def compare(first: Array, starts: Array) -> tuple[Array, Array]:
        halves = [batch_of(data, start, half) for start in starts]
        both = [jnp.concatenate(xs) if xs[0].ndim else xs[0] for xs in zip(*halves, strict=True)]
        second, whole = jax.grad(of_half)(point, halves[1]), jax.grad(of_all)(point, both)
        error = abs(whole - (first + second) / 2).max()
        agrees = error <= tolerance * (abs(first) + abs(second)).max()  # a half may give 0 / 0
        return second, ~agrees & jnp.isfinite(whole).all()

    pairs = jnp.stack([np.roll(firsts, 1), firsts], 1)
    return jax.lax.scan(compare, jnp.zeros_like(point), pairs)[1][1:].any()


def _coarsest(jaxpr: Any) -> float:
    """The largest epsilon among the floats of a program, which may work in half precision."""
    types = {getattr(x.aval, "dtype", bool) for step in jaxpr.eqns for x in step.outvars}
    own = [float(jnp.finfo(t).eps) for t in types if jnp.issubdtype(t, jnp.floating)]
    return max([0.0, *own, *map(_coarsest, subjaxprs(jaxpr))])
