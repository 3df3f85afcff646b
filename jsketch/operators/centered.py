"""Data with its column means removed, accurate even when they dwarf the spread."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import compiled, cond, platform, pytree
from jsketch.inputs import Sparse
from jsketch.kernels.products import tall
from jsketch.linalg import dot
from jsketch.operators.base import Derived, Operator, Stored
from jsketch.operators.stored import DenseOperator, SparseOperator


@pytree
class Shifted(Derived):
    """A dense matrix minus a constant row or column, which each product subtracts as it reads."""

    source: DenseOperator
    shift: Array

    @property
    def stored(self) -> Stored:
        return Stored(self.source.data, (self.shift,), False)

    def matmat(self, X: Array) -> Array:
        return tall.product(self.source.data, X, self.shift)

    def rmatmat(self, Y: Array) -> Array:
        return tall.adjoint_product(self.source.data, Y, self.shift)

    def gram(self, X: Array) -> Array:
        return tall.gram_product(self.source.data, X, self.shift)

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        return tall.gram_matrix(self.source.data, self.shift, of_columns=of_columns)

    def todense(self) -> Array:
        return self.source.todense() - self.shift


@pytree
class LessRow(Derived):
    """A sparse matrix minus a constant row, which its products subtract afterwards."""

    shift: Array

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X) - dot(self.shift, X)

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y) - self.shift.conj().T * Y.sum(0)

    def band(self, first: Any, count: int, axis: int = 0) -> Array:
        assert axis == 0
        return self.source.band(first, count) - self.shift

    def todense(self) -> Array:
        return self.source.todense() - self.shift


@compiled
def less_row(A: Sparse, shift: Array) -> Operator:
    """Returns the sparse A minus the row `shift`, as an operator."""
    entries, taken = shift_full_columns(A, shift[0])
    return LessRow(SparseOperator(entries), shift - taken)


@pytree
class Centered(Derived):
    """The centred matrix (I − 11ᵀ/n) A, where `means` is the row of A's column means."""

    means: Array

    @property
    def stored(self) -> Stored | None:
        if (found := self.source.stored) is None:
            return None
        return found._replace(
            shifts=(*found.shifts, self.means.T if found.transposed else self.means)
        )

    def matmat(self, X: Array) -> Array:
        Y = self.source.matmat(X)
        return Y - Y.mean(0)

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y - Y.mean(0))

    def band(self, first: Any, count: int, axis: int = 0) -> Array:
        M = self.source.band(first, count, axis)
        return M - (M.mean(1, keepdims=True) if axis else self.means)

    # Dense and out-of-core data has been shifted by nearly its means, so in the next two nothing
    # cancels.

    def gram(self, X: Array) -> Array:
        if not (self.is_dense or self.is_out_of_core):
            return super().gram(X)
        return self.source.gram(X) - self.shape[0] * self.means.conj().T * dot(self.means, X)

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        if not (self.is_dense or self.is_out_of_core):
            return super().gram_matrix(of_columns=of_columns)
        G = self.source.gram_matrix(of_columns=of_columns)
        if of_columns:
            return G - self.shape[0] * self.means.conj().T * self.means
        G = G - G.mean(0)
        return G - G.mean(1, keepdims=True)

    def todense(self) -> Array:
        M = self.source.todense()
        return M - M.mean(0)


def _column_means(A: Operator) -> Array:
    return A.rmatmat(jnp.full((A.shape[0], 1), 1 / A.shape[0], A.dtype))[:, 0].conj()


def shift_full_columns(A: Sparse, means: Array) -> tuple[Sparse, Array]:
    """Subtracts the mean from each column that stores all n entries. Returns A and the shifts.

    A column with an implicit zero has a spread of at least mean/√n, so centring it after a product
    cancels little.
    """
    n, m = A.shape

    def counts(chosen: Array) -> Array:
        return jnp.zeros(m, np.int32).at[A.cols].add(chosen.astype(np.int32), mode="drop")

    def distinct() -> Array:
        order = jnp.lexsort((A.rows, A.cols))
        rows, cols = jnp.asarray(A.rows)[order], jnp.asarray(A.cols)[order]
        first = jnp.append(True, (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1]))
        return stored & jnp.zeros_like(first).at[order].set(first)

    stored = A.rows < n
    once = cond((counts(stored) >= n).any(), distinct, lambda: stored)  # sorting is slow
    shift = jnp.where(counts(once) == n, means, 0)
    return A.with_values(A.values - jnp.where(once, shift.at[A.cols].get(mode="clip"), 0)), shift


def _rough_means(A: Operator) -> tuple[Sparse | None, Array]:
    """Returns sparse A minus a row near its means (None for other A), and that row.

    The row is exact for a constant column, and zero for a matrix-free A.
    """
    if isinstance(A, SparseOperator):
        means = _column_means(A)
        first = A.rows(jnp.zeros(1, np.int32))[0]
        rough = jnp.where(abs(means - first) <= 2.0**-12 * abs(first), first, means)
        return shift_full_columns(A.data, lax.stop_gradient(rough))
    if not _is_stored_dense(A):
        return None, jnp.zeros(A.shape[1], A.dtype)
    count = min(A.shape[0], max(16, 2**14 // A.shape[1]))
    spaced = np.linspace(0, A.shape[0] - 1, count).astype(np.int32)
    sample = A.rows(jnp.asarray(spaced)) if count < A.shape[0] else A.todense()
    return None, lax.stop_gradient(sample[0] + ((sample - sample[0]) / count).sum(0))


def _is_stored_dense(A: Operator) -> bool:
    return isinstance(A, DenseOperator) or isinstance(A.H, DenseOperator)


def _less(A: Operator, entries: Sparse | None, row: Array, column: Array) -> Operator:
    """Returns A minus its rough means, given as shifted sparse `entries`, a `row` or a `column`."""
    if entries is not None:
        return SparseOperator(entries)
    if isinstance(A, DenseOperator):
        return Shifted(A, row)
    return Shifted(A.H, column).H if isinstance(A.H, DenseOperator) else A


def shifted(A: Operator) -> Operator:
    """Returns A with rough column means subtracted from its entries, unless it is matrix-free.

    Subtracting the means from a product instead would cancel them only after rounding.
    """
    entries, shift = _rough_means(A)
    return _less(A, entries, shift[None], shift.conj()[:, None])


@compiled
def _centering(A: Operator) -> tuple[tuple[Sparse | None, Array, Array], Array, Array]:
    """Returns the arguments of `_less`, the means that remain after it, and A's column means.

    It does not return the operator, since returning dense data from `jit` would copy it.
    """
    entries, shift = _rough_means(A)
    parts = entries, shift[None], shift.conj()[:, None]
    means = _column_means(_less(A, *parts))
    return parts, means[None], shift + means


def centered(A: Operator) -> tuple[Operator, Array]:
    """Returns the centred operator, and the column means."""
    parts, rest, means = _centering(A)
    if isinstance(A, SparseOperator):
        means, rest = _summed_in_runs(means, rest, parts[0])
    return Centered(_less(A, *parts), rest), means


@compiled
def _summed_in_runs(mean: Array, rest: Array, A: Any) -> tuple[Array, Array]:
    """Corrects `mean` and its part `rest`, the column means of A, by summing in runs of rows.

    A sparse product adds a column's terms one by one, and loses digits if they repeat.
    """
    n, m = A.shape
    runs = max(1, min(n // 256, max(platform.WORK, len(A.values)) // m))
    terms = jnp.where(A.rows < n, A.values, 0) * (1 / n)
    sums = jnp.zeros((runs, m), A.dtype).at[A.rows // -(-n // runs), A.cols].add(terms, mode="drop")
    change = lax.stop_gradient(sums.sum(0) - rest[0])
    return mean + change, rest + change
