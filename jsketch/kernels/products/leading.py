"""The leading singular values and right vectors of a dense matrix, by direct methods.

JAX's LAPACK routines find every singular pair, which takes several times as long. No function here
is differentiable.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.floats import magnitude
from jsketch.kernels.products import small, tall
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.runtime.zero_copy import ZeroCopy

MOST_ROTATED = 1024  # the largest order at which `singular_pairs` may rotate a Cholesky factor


def _stacked(s: Array, V: Array, k: int) -> Array:
    return jnp.vstack([V[:, :k], s[:k].astype(V.dtype)])


def _gram_fallback(G: Array, tol: Array, *, k: int) -> Array:
    """Returns V stacked above s, or NaN if the eigensolver has not resolved the last value."""
    V = small.eigh(G)[1][:, :k]
    image = tall.product(G, V)
    values = lax.cummin((V.conj() * image).real.sum(0))
    residuals = jnp.sqrt((abs(image / values - V) ** 2).sum(0))
    # The solver's rounding might also have hidden a value that is larger than the last.
    resolved = (residuals <= tol).all() & (
        2 * jnp.finfo(G.dtype).eps * values[0] <= tol * values[-1]
    )
    return jnp.where(resolved, _stacked(jnp.sqrt(values), V, k), np.nan)


_gram_pairs = Kernel(
    "gram_pairs",
    shape=lambda G, _, k: (G[0] + 1, k),
    fallback=_gram_fallback,
    native=lambda G, tol, k: library.call("gram_pairs", (len(G) + 1, k), G.dtype, G, tol),
    takes=lambda G, _, k: G.dtype.kind == "f",
    linear=False,
)


def gram_pairs(G: Array, k: int, tol: Any) -> tuple[Array, Array]:
    """Returns A's k leading singular values s and right vectors V, from G = AᴴA.

    It adds a relative error of at most `tol` to each s², or else returns NaN.
    """
    found = _gram_pairs(G, jnp.asarray(tol, jnp.finfo(G.dtype).dtype), k=k)
    return found[-1].real, found[:-1]


def _singular_fallback(A: Array, *shifts: Array, k: int, backward: bool) -> Array:
    for shift in shifts:
        A = A - shift
    scale = magnitude(A)
    _, s, V = small.graded_svd((A if backward else A.T) / scale)
    return _stacked(s * scale, V, k)


_singular_pairs = Kernel(
    "singular_pairs",
    shape=lambda A, *_, k, backward: (A[backward] + 1, k),
    fallback=_singular_fallback,
    native=lambda A, *shifts, k, backward: library.call(
        "singular_pairs", (A.shape[backward] + 1, k), A.dtype, A, *shifts, backward=backward
    ),
    linear=False,
)


def singular_pairs(A: Any, *shifts: Array, k: int, of_columns: bool) -> tuple[Array, Array]:
    """Returns the k leading singular values s and right vectors V of a float32 matrix.

    The matrix is A minus up to two `shifts`, each a row or a column. If `of_columns` is False, that
    matrix is transposed.

    The kernel forms the Gram matrix in float64, and is then as accurate as LAPACK in float32.
    """
    if isinstance(A, ZeroCopy) and A.transposed:
        return singular_pairs(A.T, *(x.T for x in shifts), k=k, of_columns=not of_columns)
    found = _singular_pairs(A, *shifts, k=k, backward=of_columns)
    return found[-1], found[:-1]
