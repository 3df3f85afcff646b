"""Builds operators from functions, losses, arrays and other libraries' operators."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jsketch import inputs
from jsketch.operators.base import Operator
from jsketch.operators.stored import DenseOperator, MatrixFreeOperator, SparseOperator
from jsketch.settings import isolated

Matvec = Callable[[Array], Array]


def as_operator(
    name: str, A: Any, *, sketched: int | None = None, result: np.dtype | None = None
) -> Operator:
    """Checks any matrix-like argument, and gives it the `Operator` interface.

    `sketched` is an axis that the caller only sketches, which may then be of any length. A JAX
    array then keeps its dtype until the sketch reads it. `result` is a checked `dtype=` argument.
    """
    if inputs.is_operator(A):
        A = inputs.for_result(name, inputs.operator(name, A), result)
        return A if isinstance(A, Operator) else MatrixFreeOperator(A)
    if callable(A):
        raise TypeError(
            f"{name} must be an array or an operator, got {type(A).__name__}. "
            f"Wrap a JAX function with js.operator(matvec, shape)."
        )
    A = inputs.matrix(name, A, convert=sketched is None or not isinstance(A, Array))
    A = inputs.for_result(name, inputs.short_axes(name, A, but=sketched), result)
    return SparseOperator(A) if isinstance(A, inputs.Sparse) else DenseOperator(A)


@isolated
def operator(
    matvec: Matvec, shape: tuple[int, int], *, rmatvec: Matvec | None = None, dtype: Any = None
) -> Operator:
    """A matrix given by its product with a vector.

    Gradients flow to whatever the functions close over. Their products and convolutions run at
    full precision, unless they name another or are built under `jax.default_matmul_precision`.

    Args:
        matvec: a linear JAX function from shape `(m,)` to `(n,)`. It is run under `vmap`.
        shape: `(n, m)`.
        rmatvec: the product with the conjugate transpose. It is derived when not given.
        dtype: the dtype of the vectors. The default is that of the arrays that `matvec`
            closes over, or JAX's default float if there are none.

    Example:
        >>> A = js.operator(jnp.cumsum, (3, 3))
        >>> (A.H @ jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """
    return MatrixFreeOperator(inputs.from_functions(matvec, shape, rmatvec, dtype))


@isolated
def hessian(loss: Callable[[Any], Array], params: Any) -> Operator:
    """The Hessian of `loss` at `params`, as an operator on the flattened pytree.

    A product costs a few gradient evaluations, and `loss` may use `custom_vjp`, as `odeint` does.
    Vectors are in the order of `jax.flatten_util.ravel_pytree(params)`. The precision is as for
    `operator`.

    Args:
        loss: a function from a pytree like `params` to a real scalar.
        params: a pytree of real floating-point arrays.

    Example:
        >>> H = js.hessian(lambda p: (p["w"] ** 4).sum(), {"w": jnp.array([1.0, 2.0])})
        >>> (H @ jnp.ones(2)).tolist()
        [12.0, 48.0]
    """
    params = jax.tree.map(functools.partial(inputs.leaf, "params"), params)
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(params)}
    if not dtypes or not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        raise TypeError(
            f"params must hold real floating-point arrays, got dtypes {sorted(map(str, dtypes))}. "
            f"Let loss close over the others."
        )
    flat, unravel = ravel_pytree(params)
    point = inputs.array("params", flat)
    gradient = jax.grad(lambda x: loss(unravel(x.astype(flat.dtype))))

    def forward(v: Array) -> Array:
        return jax.jvp(gradient, (point,), (v,))[1]

    def reverse(v: Array) -> Array:
        return jax.vjp(gradient, point)[1](v)[0]

    def build(product: Matvec) -> inputs.MatrixFree:
        return inputs.from_functions(product, (flat.size, flat.size), product, point.dtype)

    # Forward mode is the cheaper, but cannot pass through a `custom_vjp`.
    with contextlib.suppress(TypeError):
        if not (H := build(forward)).matvec.needs_reverse_mode:
            return MatrixFreeOperator(H)
    return MatrixFreeOperator(build(reverse))
