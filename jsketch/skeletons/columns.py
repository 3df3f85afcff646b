"""Low-rank approximations made of a matrix's own columns and rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import compiled, entry_point, stop_gradient
from jsketch.linalg import epsilon
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.skeletons.selection import chosen, greedy
from jsketch.types import MatrixLike

_ROUNDING = 32  # in epsilons of its length, what a dependent column may seem to add


@summarized
class Interpolative(NamedTuple):
    """The result of `interpolative`: A ≈ A[:, columns] @ coefficients, for an (n, m) matrix A.

    Attributes:
        columns: the indices of the k distinct columns of A that were chosen, in order of choice.
        coefficients: the least-squares coefficients of every column of A in terms of the chosen
            columns, of shape (k, m). `coefficients[:, columns]` is the identity.
    """

    columns: Array
    coefficients: Array


@summarized
class CUR(NamedTuple):
    """The result of `cur`: the approximation A ≈ A[:, columns] @ core @ A[rows].

    Attributes:
        columns: the indices of the k distinct columns of A that were chosen.
        rows: the indices of the k distinct rows of A that were chosen.
        core: the (k, k) matrix C⁺ A R⁺, for C = A[:, columns] and R = A[rows]. It gives the least
            error in the Frobenius norm for those columns and rows.
    """

    columns: Array
    rows: Array
    core: Array


@entry_point
def interpolative(key: Array, A: MatrixLike, k: int) -> Interpolative:
    """Computes an interpolative decomposition, which expresses `A` through `k` of its own columns.

    Prefer this function to `svd` when the basis should be actual columns, which keep their meaning
    and their sparsity. To choose rows, pass `A.T`. To choose both, use `cur`.

    The columns are chosen greedily, by column-pivoted QR of a sketch of `A`. The error is about the
    same as for column-pivoted QR of `A` itself, though no bound is promised. The cost is one sketch
    of `A`, which is held dense with 3k + 32 rows, and one product with `k` vectors.

    Columns of large norm are preferred, so scale the columns first if their units differ. If `k` is
    above the rank of `A`, each surplus column is used only to represent itself. Derivatives hold
    the choice of columns fixed.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: the number of columns to choose, at most min(n, m).

    Returns:
        An `Interpolative`, which unpacks as indices `columns` of shape (k,) and `coefficients` of
        shape (k, m), with A ≈ A[:, columns] @ coefficients.

    References:
        Dong and Martinsson (2023), Simpler is better: a comparative study of randomized pivoting
            algorithms for CUR and interpolative decompositions.
            https://openreview.net/forum?id=iitoLtCvf0

    Example:
        >>> columns, coefficients = js.interpolative(key, jnp.array([[1.0, 4], [2, 8]]), 1)
        >>> columns.tolist(), coefficients.round(3).tolist()
        ([1], [[0.25, 1.0]])
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    return _interpolative(key, A, k=inputs.rank(k, A.shape))


@compiled
def _interpolative(key: Array, A: Operator, *, k: int) -> Interpolative:
    found = chosen(key, A, k, _ROUNDING * epsilon(A))
    X = found.solved(A.rows(found.places, 1).T, A, found.serves)
    identity = jnp.eye(k, dtype=X.dtype) + 0 * found.inverse  # NaN if A is
    return Interpolative(found.places, X.at[:, found.places].set(identity))


@entry_point
def cur(key: Array, A: MatrixLike, k: int) -> CUR:
    """Computes a CUR decomposition, which expresses `A` through `k` of its columns and `k` rows.

    Use `cur` when both factors should be actual data, which keeps its meaning and its sparsity. If
    columns alone will do, `interpolative` is more accurate.

    The columns are chosen greedily, by column-pivoted QR of a sketch of `A`. The rows are then
    chosen in the same way from the chosen columns. Columns of large norm are preferred, so scale
    the columns first if their units differ. Derivatives hold both choices fixed.

    The core holds the reciprocals of small singular values, so multiplying the three factors
    magnifies rounding errors. Unless the rank of `A` is at most `k`, the relative error therefore
    cannot go below about the square root of the machine epsilon: 5e-4 in float32, and 3e-8 in
    float64. Directions of `A` that are smaller than that are left out.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: the number of columns to choose, and also of rows. It is at most min(n, m).

    Returns:
        A `CUR`, which unpacks as indices `columns` and `rows`, each of shape (k,), and a `core` of
        shape (k, k), with A ≈ A[:, columns] @ core @ A[rows].

    References:
        Dong and Martinsson (2023), Simpler is better: a comparative study of randomized pivoting
            algorithms for CUR and interpolative decompositions.
            https://openreview.net/forum?id=iitoLtCvf0

    Example:
        >>> columns, rows, core = js.cur(key, jnp.array([[1.0, 4], [2, 8]]), 1)
        >>> columns.tolist(), rows.tolist(), core.round(3).tolist()
        ([1], [1], [[0.125]])
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    return _cur(key, A, k=inputs.rank(k, A.shape))


@compiled
def _cur(key: Array, A: Operator, *, k: int) -> CUR:
    floor = epsilon(A) ** 0.5
    columns = chosen(key, A, k, floor)
    C = A.rows(columns.places, 1).T
    rows = greedy(stop_gradient(C).T, k, floor).places
    R = A.rows(rows).conj().T
    # The rows span more than their part in C shows, so they get a factorisation of their own.
    again = greedy(stop_gradient(R), k, floor)
    core = again.solved(R[:, again.places], DenseOperator(columns.solved(C, A, columns.serves)).H)
    return CUR(columns.places, rows[again.places], core.conj().T)
