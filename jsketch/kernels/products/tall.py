"""Products of a large dense matrix with a narrow one.

XLA on CPU is slow at Aᵀ Y, and reads A twice for AᵀA X. Iterative methods do little else.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel, on_one_device
from jsketch.settings import isolated

_LANES = 8


def _adjoint_twin(A: Array, Y: Array) -> Array:
    if Y.shape[1] != 1:  # with the large matrix on the right, XLA on CPU reads it in place
        return jnp.matmul(Y.conj().T, A, precision="highest").conj().T
    # XLA adds the terms of a vector-matrix product one by one, even onto a larger sum that
    # follows, and loses them. Dealt out to several columns, they are added in blocks.
    row, lane = (lax.broadcasted_iota(np.uint32, (len(Y), _LANES), axis) for axis in (0, 1))
    return _adjoint_twin(A, jnp.where(row % _LANES == lane, Y, 0)).sum(1, keepdims=True)


def _twin(A: Array, X: Array, *, forward: bool, backward: bool) -> Array:
    X = jnp.matmul(A, X, precision="highest") if forward else X
    return _adjoint_twin(A, X) if backward else X


def _native(A: Array, X: Array, *, forward: bool, backward: bool) -> Array:
    shape = A.shape[backward], X.shape[1]
    return library.call("tall_product", shape, A.dtype, A, X, forward=forward, backward=backward)


def _widen(at: int, A: Array, X: Array, **directions: bool) -> tuple[Array, int]:
    X = jnp.moveaxis(X, at, 1)
    return _product(A, X.reshape(len(X), -1), **directions).reshape(-1, *X.shape[1:]), 1


_kernel = Kernel(
    "tall_product",
    shape=lambda A, X, *, forward, backward: (A[backward], X[1]),
    twin=_twin,
    native=_native,
    transposes={
        1: lambda Y, A, _, *, forward, backward: _product(A, Y, forward=backward, backward=forward)
    },
    widen=_widen,
    widens=1,
)


def _product(A: Array, X: Array, **directions: bool) -> Array:
    real = A.dtype == X.dtype and A.dtype.kind == "f"
    widest = 1024 if A is X else 256  # the kernel does half of a symmetric product
    suits = real and len(A) >= 96 and A.size * X.shape[1] >= 2**18 and X.shape[1] <= widest
    return (_kernel if suits and on_one_device() else _twin)(A, X, **directions)


def product(A: Array, X: Array) -> Array:
    """A X at full precision."""
    return _product(A, X, forward=True, backward=False)


def adjoint_product(A: Array, Y: Array) -> Array:
    """Aᴴ Y at full precision."""
    return _product(A, Y, forward=False, backward=True)


def along(M: Array, x: Array, axis: int, *, transposed: bool = False) -> Array:
    """Applies a real `M`, or its transpose, along one axis of `x`, at full precision."""
    if x.ndim == 2 and axis == 0:
        return (adjoint_product if transposed else product)(M, x)
    summed = 0 if transposed else 1
    if axis == x.ndim - 1:
        return jnp.tensordot(x, M, (axis, summed), precision="highest")
    return jnp.moveaxis(jnp.tensordot(M, x, (summed, axis), precision="highest"), 0, axis)


@jax.custom_jvp
def gram_product(A: Array, X: Array) -> Array:
    """AᴴA X at full precision. It is not linear in A, so it has its own rule."""
    return _product(A, X, forward=True, backward=True)


@isolated
def _gram_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (A, X), (dA, dX) = primals, tangents
    terms = []
    if not isinstance(dA, jax.custom_derivatives.SymbolicZero):
        terms.append(adjoint_product(dA, product(A, X)) + adjoint_product(A, product(dA, X)))
    if not isinstance(dX, jax.custom_derivatives.SymbolicZero):
        terms.append(adjoint_product(A, product(A, dX)))
    return gram_product(A, X), sum(terms[1:], terms[0])


gram_product.defjvp(_gram_jvp, symbolic_zeros=True)
