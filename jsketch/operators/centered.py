"""Data with its column means removed, accurate even when they dwarf the spread."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.inputs import Sparse
from jsketch.kernels.runtime import blocks
from jsketch.kernels.runtime.primitive import on_one_device
from jsketch.operators.base import Operator
from jsketch.operators.derived import Derived
from jsketch.operators.stored import DenseOperator, SparseOperator
from jsketch.tracing import cond, pytree


@pytree
class Centered(Derived):
    """(I − 11ᵀ/n) A."""

    def matmat(self, X: Array) -> Array:
        Y = self.source.matmat(X)
        return Y - Y.mean(0)

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y - Y.mean(0))


@pytree
class Shifted(Derived):
    """A dense matrix minus a row, subtracted a block at a time before each product."""

    source: DenseOperator
    shift: Array

    def _block(self, first: Any, count: int) -> DenseOperator:
        return DenseOperator(lax.dynamic_slice_in_dim(self.source.data, first, count) - self.shift)

    @property
    def _height(self) -> int:
        return max(64, blocks.WORK // (4 * self.shape[1]))

    def matmat(self, X: Array) -> Array:
        like = X.astype(jnp.result_type(X, self.dtype))
        return blocks.fill(
            lambda *at: self._block(*at).matmat(X), like, 0, self.shape[0], self._height
        )

    def rmatmat(self, Y: Array) -> Array:
        def add(total: Array, first: Any, count: int) -> Array:
            return total + self._block(first, count).rmatmat(
                lax.dynamic_slice_in_dim(Y, first, count)
            )

        zeros = jnp.zeros((self.shape[1], Y.shape[1]), jnp.result_type(Y, self.dtype))
        return blocks.fold(add, zeros, self.shape[0], self._height)


def _column_means(A: Operator) -> Array:
    return A.rmatmat(jnp.full((A.shape[0], 1), 1 / A.shape[0], A.dtype))[:, 0].conj()


def shift_full_columns(A: Sparse, means: Array) -> tuple[Sparse, Array]:
    """Subtracts the mean from the stored entries of each column that has no gap.

    A column with a gap has a spread of at least mean/√n, and needs no such help.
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


def shifted(A: Operator) -> tuple[Operator, Array]:
    """A with a rough mean taken from its stored entries, and the row that was taken.

    Centring a product would cancel only after rounding. A matrix-free A has no entries.
    A constant column becomes exactly zero.
    """
    if not isinstance(A, DenseOperator | SparseOperator):
        return A, jnp.zeros(A.shape[1], A.dtype)
    if isinstance(A, SparseOperator):
        means, first = _column_means(A), A.rows(np.zeros(1, np.int32))[0]
        rough = jnp.where(abs(means - first) <= 2.0**-12 * abs(first), first, means)
        data, shift = shift_full_columns(A.data, lax.stop_gradient(rough))
        return SparseOperator(data), shift
    sample = A.rows(np.linspace(0, A.shape[0] - 1, min(A.shape[0], 256)).astype(np.int32))
    shift = lax.stop_gradient(sample[0] + ((sample - sample[0]) / len(sample)).sum(0))
    if A.data.size <= blocks.WORK or not on_one_device():  # blocks would cut across shards
        return DenseOperator(A.data - shift), shift
    return Shifted(A, shift), shift


def centered(A: Operator) -> tuple[Operator, Array]:
    """The centred operator, and the column means."""
    A, shift = shifted(A)
    return Centered(A), shift + _column_means(A)
