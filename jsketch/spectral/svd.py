"""The truncated singular value decomposition, to a tolerance."""

from typing import Any

from jax import Array

from jsketch import inputs
from jsketch.linalg import thin_svd
from jsketch.operators import DenseOperator, Operator, as_operator, in_place
from jsketch.operators.derived import frozen
from jsketch.operators.on_disk import OnDisk
from jsketch.settings import isolated
from jsketch.spectral import on_disk
from jsketch.spectral.check import Triplets
from jsketch.spectral.costs import MAX_ITERS, svd_routes
from jsketch.spectral.derivatives import low_rank
from jsketch.spectral.dispatch import by_routes
from jsketch.spectral.rank import Search
from jsketch.spectral.results import SVD, LowRank
from jsketch.tracing import compiled, staged, stepwise

DEFAULT_TOL = 1e-3
METHODS = ("auto", "direct", "gram", "lanczos")


@isolated
def svd(
    key: Array,
    A: Any,
    k: int | None = None,
    *,
    error: float | None = None,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    start: Any = None,
    method: str = "auto",
    progress: bool | None = None,
) -> SVD:
    """The `k` leading singular triplets of `A`, or as many as an `error` takes.

    It takes the route that a cost model finds cheapest for the shape. All share one promise, one
    check and one derivative, which is that of the exact truncated SVD and is finite on ties.

    | `method` | Chosen for | Cost, with m the shorter side |
    |---|---|---|
    | `"direct"` | tiny matrices, and others with m near k or below 50 | LAPACK's SVD |
    | `"gram"` | dense data with m up to several hundred, or large k | one pass, and m² memory |
    | `"lanczos"` | everything else | ten passes or more, and memory for 3 k + 50 vectors |

    The Gram matrix cannot resolve values far below the largest. If it fails the check, another
    route takes over. `"lanczos"` is `"direct"` when its basis would fill the space.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. Data on disk is read in blocks.
        k: how many triplets.
        error: in place of `k`, the most ‖A − U diag(s) Vh‖ as a share of ‖A‖, in the Frobenius
            norm. The rank is then within 5%, plus one, of the least. This cannot run under `jit`.
        tol: the relative error allowed in each value, down to the rounding error of the
            largest. The default is 1e-3.
        max_iters: when to give up, with `converged` false. An iteration multiplies a little
            over `k` vectors by `A` and by its adjoint.
        start: an earlier result, or right singular vectors as the columns of an array. Lanczos
            keeps those that still meet `tol`, and only looks for better ones.
        method: one of the routes above, in place of the choice by cost.
        progress: whether passes over data on disk show a progress bar. The default shows one on
            a terminal, after two seconds, if tqdm is installed.

    Example:
        >>> result = js.svd(key, jnp.diag(1 / jnp.arange(1.0, 201.0)), 2)
        >>> U, s, Vh = result
        >>> [round(float(x), 3) for x in s], bool(result.converged)
        ([1.0, 0.5], True)
    """
    key, max_iters = inputs.key(key), inputs.integer("max_iters", max_iters)
    A = as_operator("A", inputs.in_blocks("A", A, (key, start), progress))
    k, error = inputs.rank_or_error(key, A, k, error=error)
    method, tol = inputs.choice("method", method, METHODS), tolerance(tol)
    start = inputs.start(start.Vh.conj().T if isinstance(start, LowRank) else start, A, k)
    if isinstance(A, OnDisk):
        return _from_disk(key, A, tol, start, k, error, max_iters, method)
    if error is not None:
        return in_place(_to_error, key, A, tol, start, error, max_iters, method)
    return in_place(
        truncated_svd,
        key,
        A,
        tol,
        start,
        own_work=sum(A.shape) * k,
        k=k,
        max_iters=max_iters,
        method=method,
    )


def tolerance(tol: float | None) -> float:
    return DEFAULT_TOL if tol is None else inputs.fraction("tol", tol)


@staged
def truncated_svd(
    key: Array,
    A: Operator,
    tol: Any,
    start: Array | None = None,
    *,
    k: int,
    max_iters: int = MAX_ITERS,
    method: str = "auto",
) -> SVD:
    chosen = svd_routes(A, k, method, max_iters, start is not None)
    return as_result(A, *by_routes(key, A, tol, start, chosen, k, max_iters))


def _to_error(
    key: Array, A: Operator, tol: float, start: Any, error: float, max_iters: int, method: str
) -> SVD:
    guess = Search(key, A, error, tol, method).guess()
    start = guess.start_or(start)
    chosen = svd_routes(A, guess.k, guess.method, max_iters, start is not None)
    found, converged = by_routes(key, A, guess.tol, start, chosen, guess.k, max_iters, guess.G)
    return as_result(A, found, converged, k=guess.least(found.s))


def _from_disk(
    key: Array, A: OnDisk, tol: float, start: Any, k: int, error: Any, max_iters: int, method: str
) -> SVD:
    seen = on_disk.survey(A, 1 if error else k, method, centre=False)
    work = on_disk.Decomposition(key, seen, tol, start, k, method, max_iters)
    work, guess = work.to_error(error) if error else (work, None)
    found, converged = work.triplets()
    with stepwise(True):
        return as_result(A, found, converged, k=guess and guess.least(found.s))


@compiled
def as_result(A: Operator, found: Triplets, converged: Array, *, k: int | None = None) -> SVD:
    found = Triplets(*(x[..., :k] for x in found))
    U, V = (found.V, found.U) if A.shape[0] < A.shape[1] else (found.U, found.V)
    factors = low_rank(A, U, found.s, V)
    return SVD(factors.U, factors.s, factors.Vh, factors.coupling, found.residuals, converged)


def exact_svd(M: Array, k: int) -> LowRank:
    """The leading triplets of a small dense matrix, with the safe derivatives."""
    A = DenseOperator(M)
    return low_rank(A, *(x[..., :k] for x in thin_svd(frozen(A).todense())))
