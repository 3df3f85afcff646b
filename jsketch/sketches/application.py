"""Applies a sketch to dense, sparse or matrix-free input, through the hooks of `Sketch`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled, platform
from jsketch.floats import by_parts
from jsketch.inputs import MatrixFree, Sparse
from jsketch.kernels.runtime.zero_copy import ZeroCopy


@compiled
def apply(S: Any, A: Any, *, axis: int) -> Array:
    """Applies `S` along one axis of a checked dense array, sparse array or operator."""
    if isinstance(A, MatrixFree):
        return through_products(S, A, axis)
    if inputs.is_operator(A):
        return A.sketched(S, axis)
    if isinstance(A, ZeroCopy):
        return _of_zero_copy(S, A, axis)
    if not isinstance(A, Sparse):
        dtype = inputs.float_dtype("A", A.dtype)
        if not A.size:
            return jnp.zeros((*A.shape[:axis], S.shape[0], *A.shape[axis + 1 :]), dtype)
        if A.dtype != dtype and not (S.widens and A.dtype in (jnp.bfloat16, jnp.float16)):
            A = A.astype(dtype)
        return by_parts(lambda x: S.map(x, axis, False), A)
    if A.ndim == 1:
        return apply(S, A.as_column(), axis=0)[:, 0]
    inputs.short_axes("A", A, but=axis)
    return by_parts(lambda values: S.map_sparse(A.with_values(values), axis), A.values)


def _of_zero_copy(S: Any, A: ZeroCopy, axis: int) -> Array:
    """Applies `S` to a host array: in place if a kernel can, else a block of rows at a time."""
    if A.transposed:
        return _of_zero_copy(S, A.T, A.ndim - 1 - axis).T
    if S.reads_in_place:
        return S.map(A, axis, False)
    n, m = A.shape
    t = S.shape[0]
    height = max(2 * platform.work() // m, 0 if axis else 2 * t, 1)

    def part(first: Any, count: int) -> Array:
        whole = axis or count == n
        columns = S if whole else S.window(inputs.position("start", jnp.asarray(first)), count)
        return columns.map(A.block(first, count, 0), axis, False)

    if axis:
        return blocks.fill(part, jnp.empty((0, t), A.dtype), 0, n, height)
    return blocks.fold(lambda total, *at: total + part(*at), jnp.zeros((t, m), A.dtype), n, height)


def through_products(S: Any, A: Any, axis: int) -> Array:
    """Returns S A or A Sᵀ, using whichever of `A.matmat` and `A.rmatmat` takes fewer products."""
    forward, backward = (A.rmatmat, A.matmat) if axis else (A.matmat, A.rmatmat)
    t = S.shape[0]
    d = A.shape[axis]
    m = A.shape[1 - axis]
    if m <= t:
        out = blocks.matrix_of(lambda X: apply(S, forward(X), axis=0), (t, m), A.dtype, max(d, m))
        return out.conj().T if axis else out
    out = blocks.matrix_of(lambda Y: backward(apply(S.T, Y, axis=0)), (m, t), A.dtype, max(d, m))
    return out if axis else out.conj().T
