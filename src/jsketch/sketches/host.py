"""Applies a sketch to host data a block at a time, so a memory map is never loaded whole."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.kernels.threefry import to_words

BLOCK_BYTES = 2**25


def is_large(A: Any) -> bool:
    """Whether `A` is on the host and large enough that JAX should not copy all of it."""
    return isinstance(A, np.ndarray) and A.nbytes > 2 * BLOCK_BYTES


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX on CPU can use in place, which takes 64-byte alignment."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def apply_in_blocks(apply: Callable[..., Array], S: Any, A: Any, axis: int) -> Array:
    """`apply(S, A, axis=axis)`, walking `A` in the order in which it is stored."""
    if A.ndim > 1 and abs(A.strides[-1]) > abs(A.strides[0]):
        return apply_in_blocks(apply, S, A.T, A.ndim - 1 - axis).T
    dtype = inputs.float_dtype("A", A.dtype)
    row_bytes = A[0].size * dtype.itemsize
    # Each block of a reduced axis adds a whole result, which must not cost more than the block.
    rows = min(len(A), max(1, BLOCK_BYTES // row_bytes, 2 * S.shape[0] * (axis == 0)))
    buffer, results = aligned_empty((rows, *A.shape[1:]), dtype), []
    for start in range(0, len(A), rows):
        count = min(rows, len(A) - start)
        buffer[:count], buffer[count:] = A[start : start + count], 0
        if axis:
            results.append(apply(S, buffer, axis=axis)[:count])
        else:
            piece = apply(S.window(to_words(start), rows), buffer, axis=0)
            results = [results[0] + piece if results else piece]
        if not inputs.is_concrete(results):  # a traced program would keep the reused buffer
            return apply(S, A.astype(dtype, copy=False), axis=axis)
        jax.block_until_ready(results[-1])
    return jnp.concatenate(results)
