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
    """A symmetric (n, n) operator on a model's parameters, from `hessian` or `gauss_newton`.

    The operator acts on flat vectors, which hold the n numbers that are differentiated. `ravel` and
    `unravel` convert between those vectors and trees like the parameters.
    """

    parameters: Parameters

    def linearized(self) -> Operator:
        """Hook: stores the activations if there is one batch, which a product holds anyway."""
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
        """Flattens a tree like the parameters, such as a gradient, to a vector for the operator.

        Leaves that are not variables are left out of the vector, and may be missing or None.

        Returns:
            An array of shape (n,), for the order n of the operator.
        """
        return self.parameters.ravel(tree)

    @entry_point
    def unravel(self, vector: ArrayLike) -> Any:
        """Turns a vector of shape (n,), such as an eigenvector, into a tree like the parameters.

        Leaves that are not variables take their values from the original parameters.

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
    """Builds the Hessian of `loss(params, *args)` in `params`, as an operator on flat vectors.

    Pass the result to `eigh` for the sharpness, to `spectral_density` for the whole spectrum, or to
    `trace` or `diagonal`. A Hessian is seldom positive semidefinite, so for `solve_psd` and
    `logdet` use `gauss_newton`, or a shift beyond the most negative eigenvalue.

    No matrix is stored. A product costs a few gradient evaluations, and `loss` may use
    `custom_vjp`, as `odeint` does. New values of `params` and `args` compile nothing. Matrix
    products and convolutions inside `loss` run at full precision, unless they name another
    precision or the operator is built under `jax.default_matmul_precision`.

    Args:
        loss: a function that returns a real scalar.
        params: a pytree, such as an Equinox or Flax model. Its real floating-point leaves are the
            variables, in the order of `jax.tree.leaves`. Integers, strings and functions stay
            fixed. If the tree has any such leaf, Python floats that are attributes of a model count
            as settings, and stay fixed too. In an NNX model, each `nnx.Param` is a variable, and a
            shared one counts once.
        args: the other arguments of `loss`, usually the data. `batch_size` cuts only these into
            batches, and not data that `loss` closes over.
        batch_size: the most examples to give `loss` at once, which bounds the memory of a product.
            The first axis of each array in `args` must then index the examples, and `loss` must
            return the mean over them. An eager call checks this on all the examples, at the cost of
            about one product, and warns if `loss` is not a mean. A sum divided by the sum of a mask
            does not count as a mean: divide by a constant instead.
        wrt: selects the leaves that are variables. Give a tree of booleans like `params` or a
            prefix of `params`, or a function `(path, leaf) -> bool` of a path such as
            `"layers/0/bias"`. For an NNX model give an NNX filter, which sees a shared variable
            under its first path.

    Returns:
        A `Curvature` of shape (n, n), where n is the total size of the variables.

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
    """Builds the Gauss-Newton matrix Jᵀ H J of `loss(model(params, x), y)`, as an operator.

    J is the Jacobian of the model's output in the parameters, and H is the Hessian of the loss in
    the model's output. Unlike the matrix from `hessian`, Jᵀ H J is positive semidefinite whenever
    the loss is convex in the output. So `solve_psd` and `logdet` take it with any positive shift,
    as for a damped Newton step or a Laplace approximation. No matrix is stored.

    Args:
        model: a function `(params, x) -> output`.
        loss: a function `(output, y) -> scalar`, with a real result.
        params: a pytree, such as an Equinox or Flax model. By default the variables are its real
            floating-point arrays, or each `nnx.Param` of an NNX model.
        x: the model's inputs, as an array or a pytree.
        y: the targets, as an array or a pytree.
        batch_size: the most examples to give the model at once. The first axis of each array in `x`
            and `y` must then index the examples, and `loss` must return the mean over them. An
            eager call warns if the loss is not a mean.
        wrt: selects the leaves that are variables: a tree of booleans, a function
            `(path, leaf) -> bool`, or an NNX filter. `hessian` has the details.

    Returns:
        A `Curvature` of shape (n, n), where n is the total size of the variables.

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
    """Returns the Hessian of `loss` at x times v, by forward mode over reverse if `forward`."""

    @jax.grad
    def gradient(x: Any) -> Array:
        if (shape := jnp.shape(value := loss(x))) != ():
            raise ValueError(f"loss must return one number, got shape {shape}. Take the mean.")
        return value

    return jax.jvp(gradient, (x,), (v,))[1] if forward else jax.vjp(gradient, x)[1](v)[0]


@pytree
class _Mean:
    """Averages a product over the batches. `of_rest` serves for a last, shorter batch."""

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
    """Traces `product` on one batch, and returns the operator of its mean over the examples."""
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
    """Warns unless the loss on a set of examples is the mean of the losses on its two halves."""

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
    """Returns whether the gradient on some batch differs from the mean of its halves' gradients.

    Gradients are compared, since a constant would hide a difference in the values. They are taken a
    little way from `point`, where they may be zero or all rounding. The halves are runs of
    neighbours, as the batches are. Each half is paired with the one before it in a shuffled order,
    so that both a sudden and a gradual change between batches shows.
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
    """Returns the largest epsilon among the floats of a program, which may use half precision."""
    types = {getattr(x.aval, "dtype", bool) for step in jaxpr.eqns for x in step.outvars}
    own = [float(jnp.finfo(t).eps) for t in types if jnp.issubdtype(t, jnp.floating)]
    return max([0.0, *own, *map(_coarsest, subjaxprs(jaxpr))])
