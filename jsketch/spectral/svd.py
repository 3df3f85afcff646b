"""The truncated singular value decomposition, to a tolerance."""

from typing import Any

from jax import Array

from jsketch import inputs
from jsketch.linalg import thin_svd
from jsketch.operators import DenseOperator, Operator, as_operator, in_place
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.spectral import gram, routes
from jsketch.spectral.check import Outcome, Triplets
from jsketch.spectral.costs import Route, svd_routes
from jsketch.spectral.derivatives import low_rank
from jsketch.spectral.results import SVD, LowRank
from jsketch.tracing import compiled, staged, unless

DEFAULT_TOL = 1e-3
MAX_ITERS = 500
METHODS = ("auto", "direct", "gram", "lanczos")


@isolated
def svd(
    key: Array,
    A: Any,
    k: int,
    *,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    start: Any = None,
    method: str = "auto",
) -> SVD:
    """The `k` leading singular triplets of `A`.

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
        A: an (n, m) dense or sparse matrix, or an operator.
        k: how many triplets.
        tol: the relative error allowed in each value, down to the rounding error of the
            largest. The default is 1e-3.
        max_iters: when to give up, with `converged` false. An iteration multiplies a little
            over `k` vectors by `A` and by its adjoint.
        start: an earlier result, or right singular vectors as the columns of an array. Lanczos
            keeps those that still meet `tol`, and only looks for better ones.
        method: one of the routes above, in place of the choice by cost.

    Example:
        >>> result = js.svd(key, jnp.diag(1 / jnp.arange(1.0, 201.0)), 2)
        >>> U, s, Vh = result
        >>> [round(float(x), 3) for x in s], bool(result.converged)
        ([1.0, 0.5], True)
    """
    key, A = inputs.key(key), as_operator("A", A)
    k, max_iters = inputs.rank(k, A.shape), inputs.integer("max_iters", max_iters)
    method = inputs.choice("method", method, METHODS)
    start = inputs.start(start.Vh.conj().T if isinstance(start, LowRank) else start, A, k)
    return in_place(
        truncated_svd,
        key,
        A,
        tolerance(tol),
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


def by_routes(
    key: Array,
    A: Operator,
    tol: Any,
    start: Array | None,
    chosen: tuple[Route, ...],
    k: int,
    max_iters: int,
) -> Outcome:
    """The triplets of A or, if it is wide, of its adjoint."""
    B, start = frozen((A, start))
    if A.shape[0] < A.shape[1]:
        B, start = B.H, None if start is None else B @ start

    def take(route: Route) -> Outcome:
        if route.name == "gram":
            return gram.triplets(key, B, tol, k, route, max_iters)
        if route.plan is None:
            return routes.direct(B, k=k)
        return routes.iterative(key, B, tol, start, plan=route.plan, max_iters=max_iters)

    first = take(chosen[0])
    return unless(first.converged, first, lambda: take(chosen[1])) if chosen[1:] else first


@compiled
def as_result(A: Operator, found: Triplets, converged: Array) -> SVD:
    U, V = (found.V, found.U) if A.shape[0] < A.shape[1] else (found.U, found.V)
    factors = low_rank(A, U, found.s, V)
    return SVD(factors.U, factors.s, factors.Vh, factors.coupling, found.residuals, converged)


def exact_svd(M: Array, k: int) -> LowRank:
    """The leading triplets of a small dense matrix, with the safe derivatives."""
    A = DenseOperator(M)
    return low_rank(A, *(x[..., :k] for x in thin_svd(frozen(A).todense())))
