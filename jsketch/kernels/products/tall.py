"""Products of a large dense matrix with a narrow one.

XLA on CPU is slow at Aᵀ Y, and reads A twice for AᵀA X. Iterative methods do little else.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel, on_one_device


def _twin(A: Array, X: Array, *, forward: bool, backward: bool) -> Array:
    X = jnp.matmul(A, X, precision="highest") if forward else X
    # With the large matrix on the right, XLA on CPU reads it in place.
    return jnp.matmul(X.conj().T, A, precision="highest").conj().T if backward else X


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


@jax.custom_jvp
def gram_product(A: Array, X: Array) -> Array:
    """AᴴA X at full precision. It is not linear in A, so it has its own rule."""
    return _product(A, X, forward=True, backward=True)


def _gram_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (A, X), (dA, dX) = primals, tangents
    terms = []
    if not isinstance(dA, jax.custom_derivatives.SymbolicZero):
        terms.append(adjoint_product(dA, product(A, X)) + adjoint_product(A, product(dA, X)))
    if not isinstance(dX, jax.custom_derivatives.SymbolicZero):
        terms.append(adjoint_product(A, product(A, dX)))
    return gram_product(A, X), sum(terms[1:], terms[0])


gram_product.defjvp(_gram_jvp, symbolic_zeros=True)
