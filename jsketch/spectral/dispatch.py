"""Takes the chosen route, and the next one if its result fails the check."""

from typing import Any

from jax import Array

from jsketch.operators import Operator
from jsketch.operators.derived import frozen
from jsketch.spectral import gram, routes
from jsketch.spectral.check import Outcome
from jsketch.spectral.costs import Route
from jsketch.tracing import unless


def by_routes(
    key: Array,
    A: Operator,
    tol: Any,
    start: Array | None,
    chosen: tuple[Route, ...],
    k: int,
    max_iters: int,
    G: Array | None = None,
) -> Outcome:
    """The triplets of A or, if it is wide, of its adjoint.

    G is the Gram matrix of that one. `start` has the right vectors of either.
    """
    B, start = frozen((A, start))
    if A.shape[0] < A.shape[1]:
        B, start = B.H, start if start is None or len(start) == A.shape[0] else B @ start

    def take(route: Route) -> Outcome:
        if route.name == "gram":
            return gram.triplets(key, B, G, tol, k, route, max_iters)
        if route.name == "ritz" and start is not None:
            return routes.in_span(B, start, tol)
        if route.plan is None:
            return routes.direct(B, k=k)
        return routes.iterative(key, B, tol, start, plan=route.plan, max_iters=max_iters)

    first = take(chosen[0])
    return unless(first.converged, first, lambda: take(chosen[1])) if chosen[1:] else first
