"""The exact Frobenius norm of stored data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, compiled, cond, is_eager, platform
from jsketch.inputs import Sparse
from jsketch.kernels.products import norms
from jsketch.linalg import square
from jsketch.operators.base import Adjoint, Operator
from jsketch.operators.centered import Centered, Shifted
from jsketch.operators.stored import DenseOperator, SparseOperator


def squared_norm(A: Operator, scale: Any) -> Any:
    """Returns ‖A / scale‖², or None if A is known only through products.

    An eager call adds it up on the host, in float64.
    """
    if isinstance(A, Adjoint):
        return squared_norm(A.source, scale)
    if isinstance(A, SparseOperator):
        return _of_sparse(A.data, scale, centre=False)
    if isinstance(A, Centered) and isinstance(A.source, SparseOperator):
        return _of_sparse(A.source.data, scale, centre=True)
    if isinstance(A, Centered):  # dense data has been shifted by nearly its means
        whole = squared_norm(A.source, scale)
        return None if whole is None else abs(whole - A.shape[0] * _total(_squares(A.means, scale)))
    if isinstance(A, Shifted):
        return _total(_of_rows(A.source, A.shift, scale))
    return _total(_of_rows(A, None, scale)) if isinstance(A, DenseOperator) else None


def _total(terms: Array) -> Any:
    return np.sum(np.asarray(terms), dtype=float) if is_eager(terms) else terms.sum()


@compiled
def _squares(x: Array, scale: Any) -> Array:
    return square(x * (1 / scale))


def _of_sparse(A: Sparse, scale: Any, *, centre: bool) -> Any:
    """Returns ‖A / scale‖² for a sparse A, after centring its columns if `centre`.

    Duplicate entries must be added before they are squared. SciPy does that without a sort.
    """
    n, m = A.shape
    if not is_eager((A, scale)):
        return _of_traced_sparse(A, scale, centre=centre)
    import scipy.sparse

    A = jax.device_get(A)
    stored = (A.rows < n) & (A.cols < m)
    values = A.values[stored].astype(np.result_type(A.dtype, np.float64)) / float(scale)
    M = scipy.sparse.csr_array((values, (A.rows[stored], A.cols[stored])), A.shape)
    return abs(square(M.data).sum() - centre * square(M.sum(0)).sum() / n)


def _of_traced_sparse(A: Sparse, scale: Any, *, centre: bool) -> Array:
    """Returns the squared norm of a traced sparse A / scale, centred if `centre`.

    Each entry is centred before it is squared, since there is no wider type to cancel in.
    """
    n, m = A.shape
    rows, cols = jnp.asarray(A.rows), jnp.asarray(A.cols)
    stored = (rows < n) & (cols < m)
    terms = jnp.where(stored, A.values * (1 / scale), 0)

    def leaders() -> Array:
        """For each term, the position of the first one that shares its entry."""
        order = jnp.lexsort((rows, cols)).astype(np.int32)
        r, c = rows[order], cols[order]
        new = jnp.append(True, (r[1:] != r[:-1]) | (c[1:] != c[:-1]))
        return own.at[order].set(order[lax.cummax(jnp.where(new, own, 0))])

    own = jnp.arange(len(terms), dtype=np.int32)
    in_order = _ascending(rows, cols, stored) | _ascending(cols, rows, stored)
    places = cond(in_order, lambda: own, leaders)  # sorting is slow
    entries = jnp.zeros_like(terms).at[places].add(terms)
    if not centre:
        return square(entries).sum()
    stored &= places == own
    means = jnp.zeros(m, A.dtype).at[cols].add(terms, mode="drop") / n
    gaps = n - jnp.zeros(m, np.int32).at[cols].add(stored.astype(np.int32), mode="drop")
    squares = square(jnp.where(stored, entries - means.at[cols].get(mode="clip"), 0))
    return squares.sum() + (gaps.astype(squares.dtype) * square(means)).sum()


def _ascending(major: Array, minor: Array, stored: Array) -> Array:
    """Whether the stored positions come first and ascend, so that none of them repeats."""
    ahead = (major[1:] > major[:-1]) | ((major[1:] == major[:-1]) & (minor[1:] > minor[:-1]))
    return (~stored[1:] | (stored[:-1] & ahead)).all()


@compiled
def _of_rows(A: DenseOperator, shift: Array | None, scale: Any) -> Array:
    """Returns the squared lengths of the rows of (A − shift) / scale, for a dense A."""
    if shift is None and isinstance(A.data, Array) and norms.has_kernel(A.data, 1):
        return square(norms.norm(A.data, 1) * (1 / scale))

    def part(first: Any, count: int) -> Array:
        index = first + jnp.arange(count)
        M = A.rows(index) if count < A.shape[0] else A.todense()
        if shift is not None:
            M -= shift if len(shift) == 1 else shift[index]
        return square(M * (1 / scale)).sum(1)

    height = max(1, 2**18 // A.shape[1]) if platform.on_one_device() else A.shape[0]
    return blocks.fill(part, jnp.empty(0, jnp.finfo(A.dtype).dtype), 0, A.shape[0], height)
