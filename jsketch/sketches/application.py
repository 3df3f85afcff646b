"""Applies a sketch to each kind of checked input."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.floats import by_parts
from jsketch.inputs import MatrixFree, Sparse
from jsketch.kernels.runtime import blocks
from jsketch.tracing import compiled

if TYPE_CHECKING:
    from jsketch.sketches.base import Sketch


@compiled
def apply(S: "Sketch", A: Any, *, axis: int) -> Array:
    """`S` along an axis of a dense, sparse or matrix-free input. An operator does that itself."""
    if isinstance(A, MatrixFree):
        return through_products(S, A, axis)
    if inputs.is_operator(A):
        return A.sketched(S, axis)
    if not isinstance(A, Sparse):
        dtype = inputs.float_dtype("A", A.dtype)
        if A.dtype != dtype and not (S.widens and A.dtype in (jnp.bfloat16, jnp.float16)):
            A = A.astype(dtype)
        return by_parts(lambda x: S.map(x, axis, False), A)
    if A.ndim == 1:
        return apply(S, A.as_column(), axis=0)[:, 0]
    inputs.short_axes("A", A, but=axis)
    return by_parts(lambda values: S.map_sparse(A.with_values(values), axis), A.values)


def through_products(S: "Sketch", A: Any, axis: int) -> Array:
    """S A or A Sᵀ, from `A.matmat` or `A.rmatmat`, whichever takes fewer products."""
    forward, backward = (A.rmatmat, A.matmat) if axis else (A.matmat, A.rmatmat)
    t, d, m = S.shape[0], A.shape[axis], A.shape[1 - axis]
    width, like = max(8, blocks.WORK // max(d, m)), jnp.empty((t, m), A.dtype)

    def units(length: int, first: Any, count: int) -> Array:
        return jax.nn.one_hot(first + jnp.arange(count, dtype="int32"), length, dtype=A.dtype).T

    def columns(*at: Any) -> Array:
        return apply(S, forward(units(m, *at)), axis=0)

    def rows(*at: Any) -> Array:
        return backward(apply(S.T, units(t, *at), axis=0)).conj().T

    out = (
        blocks.fill(columns, like, 1, m, width) if m <= t else blocks.fill(rows, like, 0, t, width)
    )
    return out.conj().T if axis else out
