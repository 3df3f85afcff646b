"""The exact Frobenius norm of stored data, in an eager call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.inputs import Sparse
from jsketch.kernels.runtime import blocks
from jsketch.kernels.runtime.primitive import on_one_device
from jsketch.linalg import square
from jsketch.operators.base import Adjoint, Operator
from jsketch.operators.centered import Centered, Shifted
from jsketch.operators.stored import DenseOperator, SparseOperator
from jsketch.tracing import compiled


def squared_norm(A: Operator, scale: float) -> float | None:
    """That of A / scale, or None if A is known only through products."""
    if isinstance(A, Adjoint):
        return squared_norm(A.source, scale)
    if isinstance(A, SparseOperator):
        return _of_sparse(A.data, scale, centre=False)
    if isinstance(A, Centered) and isinstance(A.source, SparseOperator):
        return _of_sparse(A.source.data, scale, centre=True)
    if isinstance(A, Centered):  # dense data has been shifted by nearly its means
        whole, means = squared_norm(A.source, scale), np.asarray(A.means) / scale
        return whole and max(whole - A.shape[0] * float(np.vdot(means, means).real), 0.0)
    if isinstance(A, DenseOperator | Shifted):
        source, shift = (A.source, A.shift) if isinstance(A, Shifted) else (A, None)
        return float(np.sum(np.asarray(_of_rows(source, shift, scale)), dtype=float))
    return None


def _of_sparse(A: Sparse, scale: float, *, centre: bool) -> float:
    import scipy.sparse

    (n, m), A = A.shape, jax.device_get(A)
    stored = (A.rows < n) & (A.cols < m)
    values = A.values[stored].astype(np.result_type(A.dtype, np.float64)) / scale
    M = scipy.sparse.csr_array((values, (A.rows[stored], A.cols[stored])), A.shape)
    means = M.sum(0) / n if centre else np.zeros(1)
    return max(float(np.vdot(M.data, M.data).real - n * np.vdot(means, means).real), 0.0)


@compiled
def _of_rows(A: Operator, shift: Array | None, scale: Any) -> Array:
    def part(first: Any, count: int) -> Array:
        index = first + jnp.arange(count)
        M = A.rows(index) if count < A.shape[0] else A.todense()
        if shift is not None:
            M -= shift if len(shift) == 1 else shift[index]
        return square(M * (1 / scale)).sum(1)

    height = max(1, 2**18 // A.shape[1]) if on_one_device() else A.shape[0]
    return blocks.fill(part, jnp.empty(0, jnp.finfo(A.dtype).dtype), 0, A.shape[0], height)
