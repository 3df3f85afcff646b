"""Pads sparse host data, so that matrices with similar numbers of entries share one program.

How much padding a matrix gets depends on the matrices that came before it. So no choice of method
or size may depend on the padded length. Such choices use `rough_count`, which padding does not
change.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from jsketch.execution import is_eager
from jsketch.execution.host import aligned_empty
from jsketch.inputs.sparse import Sparse, rough_count


@functools.lru_cache(maxsize=256)
def _capacities(shape: tuple[int, ...]) -> list[int]:
    """Returns the padded lengths already used for this shape, as a list that callers extend.

    A fixed grid of lengths would compile twice for two close counts on either side of a grid point.
    """
    return []


def _capacity(shape: tuple[int, ...], count: int) -> int:
    """Returns the length to pad `count` entries to. It reuses an earlier length that is close."""
    spare = count // 8 + 4 * math.isqrt(count) + 8
    most = math.isqrt(2 * rough_count(count) ** 2)
    known = _capacities(shape)
    for capacity in known:
        if count <= capacity <= min(count + 3 * spare, most):
            return capacity
    known.append(min(count + spare, most))
    return known[-1]


def padded(A: Sparse, dtype: np.dtype) -> Sparse:
    """Returns a copy of A in `dtype`, padded at the end. Padding changes no result."""
    if not isinstance(A.values, np.ndarray) or A.rows.ndim > 1 or A.cols.ndim > 1:
        return A if A.dtype == dtype else A.astype(dtype)
    capacity = _capacity(A.shape, len(A.values))

    def filled(entries: np.ndarray, dtype: np.dtype, padding: int) -> Any:
        out = aligned_empty((capacity,), dtype)
        out[: len(entries)] = entries
        out[len(entries) :] = padding
        return jax.device_put(out) if is_eager() else out

    index = np.dtype(np.int32)
    n, m = (*A.shape, 1)[:2]
    return Sparse(
        filled(A.values, dtype, 0), filled(A.rows, index, n), filled(A.cols, index, m), A.shape
    )
