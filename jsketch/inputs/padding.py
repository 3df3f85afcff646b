"""Pads sparse host data, so that matrices with similar numbers of entries share one program."""

import functools
import math

import numpy as np

from jsketch.inputs.sparse import Sparse


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX on CPU can use in place, which takes 64-byte alignment."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@functools.lru_cache(maxsize=256)
def _capacities(shape: tuple[int, ...]) -> list[int]:
    """Those in use for this shape. Fixed steps would part two counts on either side of a step."""
    return []


def _capacity(shape: tuple[int, ...], count: int) -> int:
    spare, known = count // 8 + 4 * math.isqrt(count) + 8, _capacities(shape)
    for capacity in known:
        if count <= capacity <= count + 3 * spare:
            return capacity
    known.append(count + spare)
    return count + spare


def padded(A: Sparse, dtype: np.dtype) -> Sparse:
    """A copy in `dtype`, with padding at the end. The kernels skip that, so no result changes."""
    if not isinstance(A.values, np.ndarray) or A.rows.ndim > 1 or A.cols.ndim > 1:
        return A if A.dtype == dtype else A.astype(dtype)
    capacity = _capacity(A.shape, len(A.values))

    def filled(entries: np.ndarray, dtype: np.dtype, padding: int) -> np.ndarray:
        out = aligned_empty((capacity,), dtype)
        out[: len(entries)], out[len(entries) :] = entries, padding
        return out

    index, (n, m) = np.dtype(np.int32), (*A.shape, 1)[:2]
    return Sparse(
        filled(A.values, dtype, 0), filled(A.rows, index, n), filled(A.cols, index, m), A.shape
    )
