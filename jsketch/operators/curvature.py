"""The Hessian and the Gauss-Newton matrix of a loss, over a data set in batches."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.inputs.functions import Traced
from jsketch.inputs.parameters import Examples, Parameters
from jsketch.kernels.runtime import blocks
from jsketch.operators.stored import HermitianOperator
from jsketch.settings import isolated
from jsketch.tracing import pytree

Function = Callable[[Any], Any]


@pytree
class Curvature(HermitianOperator):
    """A symmetric operator on a model's parameters, from `hessian` or `gauss_newton`."""

    parameters: Parameters

    @isolated
    def ravel(self, tree: Any) -> Array:
        """The vector of a tree like the parameters. Its fixed leaves may be missing or None."""
        return self.parameters.ravel(tree)

    @isolated
    def unravel(self, vector: Any) -> Any:
        """The tree like the parameters that holds this vector, and their fixed leaves."""
        return self.parameters.unravel(inputs.vector("vector", vector, self.shape[0]))


@isolated
def hessian(
    loss: Callable[..., Array], params: Any, *args: Any, batch_size: int | None = None
) -> Curvature:
    """The Hessian of `loss(params, *args)` in `params`, as an operator on flat vectors.

    A product costs a few gradient evaluations, and `loss` may use `custom_vjp`, as `odeint` does.
    New values of `params` and `args` compile nothing. The precision is as for `operator`.

    Args:
        loss: a function that returns a real scalar.
        params: a pytree, such as an Equinox or Flax model. Its real floating-point arrays are
            the variables, in the order of `jax.tree.leaves`. Integers, names and functions stay
            fixed, and so do the Python floats among the attributes of a model that has those.
        args: the data.
        batch_size: the most examples to give `loss` at once. The first axis of each array in
            `args` then holds the examples, and `loss` must return their mean.

    Example:
        >>> H = js.hessian(lambda p: (p["w"] ** 4).sum(), {"w": jnp.array([1.0, 2.0])})
        >>> H.unravel(H @ jnp.ones(2))["w"].tolist()
        [12.0, 48.0]
    """
    inputs.function("loss", loss)

    def product(forward: bool, tree: Function, point: Array, v: Array, *batch: Any) -> Array:
        return _second(lambda x: loss(tree(x), *batch), point, v, forward)

    return _curvature(product, params, Examples.of(args, batch_size))


@isolated
def gauss_newton(
    model: Callable[[Any, Any], Any],
    loss: Callable[[Any, Any], Array],
    params: Any,
    x: Any,
    y: Any,
    *,
    batch_size: int | None = None,
) -> Curvature:
    """The Gauss-Newton matrix Jᵀ H J of `loss(model(params, x), y)`, as an operator.

    J is the model's Jacobian, and H the Hessian of the loss in the model's output. Unlike the
    whole Hessian, it is positive semidefinite for a convex loss, so `solve_psd` and `logdet`
    take it with any positive shift. `params` and `batch_size` are as for `hessian`.

    Example:
        >>> loss = lambda out, y: ((out - y) ** 2).mean()
        >>> x = jnp.array([[1.0, 0.0], [0.0, 2.0]])
        >>> G = js.gauss_newton(lambda w, x: x @ w, loss, jnp.ones(2), x, jnp.ones(2))
        >>> G.todense().tolist()
        [[1.0, 0.0], [0.0, 4.0]]
    """
    inputs.function("model", model)
    inputs.function("loss", loss)

    def product(forward: bool, tree: Function, point: Array, v: Array, x: Any, y: Any) -> Array:
        def outputs(point: Array) -> Any:
            return model(tree(point), x)

        out, pull = jax.vjp(outputs, point)
        moved = jax.jvp(outputs, (point,), (v,))[1] if forward else jax.vjp(pull, out)[1]((v,))[0]
        return pull(_second(lambda out: loss(out, y), out, moved, forward))[0]

    return _curvature(product, params, Examples.of((x, y), batch_size))


def _second(loss: Function, x: Any, v: Any, forward: bool) -> Any:
    """The Hessian of `loss` at x, times v."""

    @jax.grad
    def gradient(x: Any) -> Array:
        if (shape := jnp.shape(value := loss(x))) != ():
            raise ValueError(f"loss must return one number, got shape {shape}. Take the mean.")
        return value

    return jax.jvp(gradient, (x,), (v,))[1] if forward else jax.vjp(gradient, x)[1](v)[0]


def _curvature(product: Callable[..., Array], params: Any, examples: Examples) -> Curvature:
    parameters = Parameters.of(params)
    point = parameters.ravel(params)

    def whole(forward: bool, given: Any, v: Array) -> Array:
        parameters, point, examples = given
        part = functools.partial(product, forward, parameters.unravel, point, v)
        if examples.batch_size is None:
            return part(*examples.whole())

        def add(total: Array, first: Any, count: int) -> Array:
            return total + count / examples.count * part(*examples.batch(first, count))

        return blocks.fold(add, jnp.zeros_like(v), examples.count, examples.batch_size)

    def traced(forward: bool) -> Traced:
        vector = jax.ShapeDtypeStruct(point.shape, point.dtype)
        given = parameters, point, examples
        return Traced.of(functools.partial(whole, forward), vector, given=given)[0]

    def built(matvec: Traced) -> Curvature:
        shape = len(point), len(point)
        return Curvature(inputs.MatrixFree(matvec, None, shape, point.dtype), parameters)

    # Forward mode is the cheaper, but cannot pass through a `custom_vjp`.
    with contextlib.suppress(TypeError):
        if not (matvec := traced(True)).needs_reverse_mode:
            return built(matvec)
    return built(traced(False))
