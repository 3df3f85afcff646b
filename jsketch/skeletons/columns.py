"""Low-rank approximations made of a matrix's own columns and rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.linalg import epsilon
from jsketch.operators import DenseOperator, Operator, as_operator, in_place
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.skeletons.selection import chosen, greedy
from jsketch.tracing import compiled

_ROUNDING = 32  # in epsilons of its length, what a dependent column may seem to add


class Interpolative(NamedTuple):
    """A ≈ A[:, columns] @ coefficients.

    Attributes:
        columns: (k,), distinct, in the order in which they were chosen.
        coefficients: (k, m), the best for those columns, and the identity on them.
    """

    columns: Array
    coefficients: Array


class CUR(NamedTuple):
    """A ≈ A[:, columns] @ core @ A[rows].

    Attributes:
        columns: (k,), distinct.
        rows: (k,), distinct.
        core: (k, k), the best for those columns and rows.
    """

    columns: Array
    rows: Array
    core: Array


@isolated
def interpolative(key: Array, A: Any, k: int) -> Interpolative:
    """`k` columns of `A`, and how to make all the others from them.

    The error is about that of column-pivoted QR, for one sketch of `A` and one product with `k`
    vectors. Columns beyond the rank are used only for themselves. Derivatives hold the choice
    fixed.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: how many columns.

    Example:
        >>> columns, coefficients = js.interpolative(key, jnp.array([[1.0, 4], [2, 8]]), 1)
        >>> columns.tolist(), coefficients.round(3).tolist()
        ([1], [[0.25, 1.0]])
    """
    key, A = inputs.key(key), as_operator("A", A)
    return in_place(_interpolative, key, A, k=inputs.rank(k, A.shape))


@compiled
def _interpolative(key: Array, A: Operator, *, k: int) -> Interpolative:
    found = chosen(key, A, k, _ROUNDING * epsilon(A))
    X = found.solved(A.rows(found.places, 1).T, A, found.serves)
    identity = jnp.eye(k, dtype=X.dtype) + 0 * found.inverse  # NaN if A is
    return Interpolative(found.places, X.at[:, found.places].set(identity))


@isolated
def cur(key: Array, A: Any, k: int) -> CUR:
    """`k` columns and `k` rows of `A`, and the small matrix that joins them.

    The columns are chosen as in `interpolative`, and the rows from those columns. The core holds
    the reciprocals of small singular values, so the product is rounded far more than its factors.
    That limits the error to about the square root of the precision, and directions below that
    are left out. Derivatives hold the choices fixed.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: how many columns, and how many rows.

    Example:
        >>> columns, rows, core = js.cur(key, jnp.array([[1.0, 4], [2, 8]]), 1)
        >>> columns.tolist(), rows.tolist(), core.round(3).tolist()
        ([1], [1], [[0.125]])
    """
    key, A = inputs.key(key), as_operator("A", A)
    return in_place(_cur, key, A, k=inputs.rank(k, A.shape))


@compiled
def _cur(key: Array, A: Operator, *, k: int) -> CUR:
    floor = epsilon(A) ** 0.5
    columns = chosen(key, A, k, floor)
    C = A.rows(columns.places, 1).T
    rows = greedy(frozen(C).T, k, floor).places
    R = A.rows(rows).conj().T
    # The rows span more than their part in C shows, so they get a factorisation of their own.
    again = greedy(frozen(R), k, floor)
    core = again.solved(R[:, again.places], DenseOperator(columns.solved(C, A, columns.serves)).H)
    return CUR(columns.places, rows[again.places], core.conj().T)
