"""Chooses the signs of singular vectors, and multiplies the vectors by those signs.

XLA writes four arrays of the vectors' size for this, and compiles eight loops. The kernels write
one array.
"""

import jax.numpy as jnp
from jax import Array, lax

from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.runtime.zero_copy import on_kernels


def _phases(V: Array) -> Array:
    size = abs(lax.stop_gradient(V))
    first = jnp.argmax(size >= (1 - 3e-5) * size.max(0), 0)
    entry = jnp.where(jnp.arange(len(V))[:, None] == first, V, 0).sum(0)
    if not jnp.iscomplexobj(V):
        return jnp.sign(entry)
    entry = jnp.where(entry == 0, 1, entry)  # a column of padding
    return entry.conj() / abs(entry)


def _scaled(X: Array, factors: Array, *, transposed: bool) -> Array:
    return (X * factors).T if transposed else X * factors


def _scaled_shape(X: tuple[int, ...], *_: object, transposed: bool) -> tuple[int, ...]:
    return X[::-1] if transposed else X


_signs_kernel = Kernel(
    "column_signs",
    shape=lambda V: V[1:],
    fallback=_phases,
    native=lambda V: library.call("column_signs", V.shape[1:], V.dtype, V),
    linear=False,
)
_scaled_kernel = Kernel(
    "scale_columns",
    shape=_scaled_shape,
    fallback=_scaled,
    native=lambda X, factors, transposed: library.call(
        "scale_columns",
        _scaled_shape(X.shape, transposed=transposed),
        X.dtype,
        X,
        factors,
        backward=transposed,
    ),
)


def _suits_kernels(X: Array) -> bool:
    """Whether to use the kernels. On tiny items XLA is quicker, as it vectorises across a batch."""
    return X.dtype.kind == "f" and X.size >= 1024 and on_kernels()


def phases(V: Array) -> Array:
    """Returns the factor that makes each column's largest entry positive.

    Of nearly equal entries, the first decides.
    """
    return _signs_kernel(lax.stop_gradient(V)) if _suits_kernels(V) else _phases(V)


def scale_columns(X: Array, factors: Array, *, transposed: bool = False) -> Array:
    """Returns X diag(factors), or its transpose."""
    return (_scaled_kernel if _suits_kernels(X) else _scaled)(X, factors, transposed=transposed)
