"""The one form that every sparse format is converted to."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import compiled, has_tracer, platform, pytree, static
from jsketch.inputs.scalars import MAX_ROWS, dense_size


@pytree
class Sparse:
    """A sparse vector or matrix in coordinate (COO) format, with its entries in any order.

    Duplicates add up, and an index past the end marks padding.

    An index is int32 of shape (nnz,). Along an axis too long for that it is uint32 of
    shape (2, nnz), low words first. A vector has `shape == (d,)` and zeros for `cols`.
    """

    values: Array
    rows: Array
    cols: Array
    shape: tuple[int, ...] = static()

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.values, self.cols, self.rows, self.shape[::-1])

    def with_values(self, values: Array) -> "Sparse":
        return Sparse(values, self.rows, self.cols, self.shape)

    def astype(self, dtype: Any) -> "Sparse":
        return self.with_values(self.values.astype(dtype))

    def as_column(self) -> "Sparse":
        return Sparse(self.values, self.rows, self.cols, (self.shape[0], 1))

    def as_row(self) -> "Sparse":
        """Returns a vector as a matrix of one row, and a matrix unchanged."""
        return self.as_column().T if self.ndim == 1 else self

    def take(self, index: Array) -> Array:
        """Returns the rows at `index` as a dense array. An index past the end gives zeros."""
        wanted = jnp.sort(index)
        slots = jnp.searchsorted(wanted, self.rows)  # a repeated row goes to its first slot
        found = (wanted.at[slots].get(mode="clip") == self.rows) & (self.rows < self.shape[0])
        rows = jnp.where(found, slots, len(index))
        gathered = Sparse(self.values, rows, self.cols, (len(index), self.shape[1])).todense()
        return gathered[jnp.searchsorted(wanted, index)]

    def band(self, first: Any, count: int) -> Array:
        """Returns `count` consecutive rows from `first` on, as a dense array."""
        rows = jnp.where(self.rows >= first, self.rows - first, count)
        return Sparse(self.values, rows, self.cols, (count, self.shape[1])).todense()

    def todense(self) -> Array:
        """Returns the dense array. Use it only where the output is at least this large anyway."""
        dense_size("the dense matrix", self.shape, "Use a method that needs only its products.")
        zeros = jnp.zeros(self.shape, self.dtype)
        return zeros.at[(self.rows, self.cols)[: self.ndim]].add(self.values, mode="drop")


def rough_count(count: int) -> int:
    """Rounds a number of entries to the nearest power of two on a log scale, and at least 4096."""
    return max(4096, 1 << (count * count).bit_length() // 2)


def index_words(index: Any, length: int) -> Any:
    """Returns an index along an axis of this length in the form that `Sparse` holds."""
    if length <= MAX_ROWS:
        return index if index.dtype == np.int32 else index.astype(np.int32)
    if index.dtype.itemsize < 8:
        return jnp.stack([index, jnp.zeros_like(index)]).astype(np.uint32)
    stack: Any = np.stack if isinstance(index, np.ndarray) else jnp.stack
    return stack([index & 0xFFFFFFFF, index >> 32]).astype(np.uint32)


def _origin(A: Any) -> tuple[bool, bool]:
    """Whether `A` is a SciPy sparse array, and whether it is a JAX one."""
    # A module that the caller has not imported cannot have made `A`.
    scipy, ours = sys.modules.get("scipy.sparse"), sys.modules.get("jax.experimental.sparse")
    return bool(scipy and scipy.issparse(A)), bool(ours and isinstance(A, ours.JAXSparse))


def short_axes(name: str, A: Any, *, but: int | None = None) -> Any:
    """Returns A, or raises if an axis is past 2**31 - 1. The sketched axis `but` may be longer."""
    if max(A.shape) > MAX_ROWS and any(
        length > MAX_ROWS for axis, length in enumerate(A.shape) if axis != but
    ):
        raise ValueError(
            f"{name} has shape {A.shape}, past the limit of 2**31 - 1 for an axis that is not "
            f"sketched. Reduce that axis first, with js.sparse_sign."
        )
    return A


def _tidy(xp: Any, values: Any, indices: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Returns values and indices with negative indices wrapped, and padding set to zero.

    In JAX's sparse formats a negative index counts from the end, and padding may hold any value.
    """
    indices = indices.astype(np.int32) if indices.dtype.itemsize < 4 else indices
    lengths = np.array([min(n, np.iinfo(indices.dtype).max) for n in shape], indices.dtype)[:, None]
    indices = xp.where(indices.T < 0, indices.T + lengths, indices.T)
    inside = (indices >= 0) & (indices < lengths)
    return xp.where(inside.all(0), values, values.dtype.type(0)), xp.where(inside, indices, lengths)


@compiled
def _tidy_on_device(
    values: Array, indices: Array, *, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    return _tidy(jnp, values, indices, shape)


def _entries(name: str, A: Any) -> tuple[Any, Any]:
    """Returns the values of a JAX sparse array, and a row of indices for each of its axes.

    Padding has the value zero. Both results are on the host if the data is, so that they can be
    padded.
    """
    _require_matrix(name, A)
    sparse = sys.modules["jax.experimental.sparse"]
    if isinstance(A, sparse.CSC):
        values, indices = _entries(name, A.T)
        return values, indices[::-1]
    if isinstance(A, sparse.COO):
        A = sparse.BCOO((A.data, jnp.stack([A.row, A.col], 1)), shape=A.shape)
    elif isinstance(A, sparse.CSR):
        A = sparse.BCSR((A.data, A.indices, A.indptr), shape=A.shape)
    on_host = not has_tracer(A) and platform.is_cpu()
    if on_host and isinstance(A, sparse.BCSR) and A.ndim == A.n_sparse:
        rows = np.repeat(np.arange(len(A.indptr)), np.diff(A.indptr, append=A.nse))
        return _tidy(np, np.asarray(A.data), np.stack([rows, A.indices]).T, A.shape)
    A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
    if A.n_sparse != A.ndim:
        A = A.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    if on_host and not has_tracer(A):
        return _tidy(np, np.asarray(A.data), np.asarray(A.indices), A.shape)
    return _tidy_on_device(A.data, A.indices, shape=tuple(A.shape))


def _require_matrix(name: str, A: Any) -> None:
    if len(A.shape) not in (1, 2):
        raise ValueError(
            f"sparse {name} must be a vector or a matrix, got shape {A.shape}. "
            f"Map over a batch with jax.vmap."
        )


def coalesced(name: str, A: Any) -> Any:
    """Returns A with duplicate entries summed, for work that is not linear in the entries."""
    is_scipy, is_jax = _origin(A)
    if is_scipy and not getattr(A, "has_canonical_format", True):
        A = A.astype(np.result_type(A.dtype, np.float32), copy=True)
        A.sum_duplicates()
    elif is_jax and not getattr(A, "unique_indices", False):
        values, indices = _entries(name, A)
        values = values.astype(jnp.result_type(values.dtype, np.float32))
        A = sys.modules["jax.experimental.sparse"].BCOO((values, indices.T), shape=A.shape)
        A = A.sum_duplicates(nse=A.nse, remove_zeros=False)
    return A


def from_sparse(name: str, A: Any) -> Sparse | None:
    """Converts a SciPy or JAX sparse array, keeping its dtype. Anything else gives None."""
    is_scipy, is_jax = _origin(A)
    if not is_scipy and not is_jax:
        return None
    shape = tuple(map(int, A.shape))
    _require_matrix(name, A)
    if is_scipy:
        A = A.tocoo(copy=False)
        values = A.data
        indices = list(A.coords)
    else:
        values, indices = _entries(name, A)
    indices = [index_words(index, length) for index, length in zip(indices, shape, strict=True)]
    if len(shape) == 1:
        indices.append(np.zeros(values.shape, np.int32))
    if values.shape == (0,):  # one stored zero spares every algorithm the empty case
        values = np.zeros(1, values.dtype)
        indices = [np.zeros((*index.shape[:-1], 1), index.dtype) for index in indices]
    return Sparse(values, indices[0], indices[1], shape)
