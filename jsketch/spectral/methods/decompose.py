"""Runs the chosen methods in order, until the result of one passes the check."""

import functools
from collections.abc import Callable

from jax import Array

from jsketch.execution import first_success, per_platform, stop_gradient
from jsketch.operators import DenseOperator, Operator
from jsketch.operators.bands import r_factor
from jsketch.spectral.methods import direct, gram, lanczos
from jsketch.spectral.methods.check import Decomposition, Request, Triplets, with_left_vectors
from jsketch.spectral.methods.choice import Method, choose
from jsketch.stats import charged, tally


@per_platform
def decompose(
    key: Array, A: Operator, request: Request, *, name: str, k: int, max_iters: int, triplets: bool
) -> Decomposition:
    """Returns the `k` leading singular triplets of A, or only the values and right vectors.

    `name` is a `method=` argument. The result has no derivative.
    """
    A, request = stop_gradient((A, request))
    methods = choose(A, request, name, k, max_iters, triplets=triplets)
    attempts = [functools.partial(_attempt, key, A, request, method) for method in methods]
    return first_success(attempts, lambda found: found.converged)


def _attempt(
    key: Array, A: Operator, request: Request, method: Method, failed: Decomposition | None
) -> Decomposition:
    """Runs one method. Its `Stats` include the products of any earlier attempt that `failed`."""
    B = A.H if method.adjoint else A
    spent = [failed.stats.products] if failed else []
    # Where passes are the cost, even vectors that failed the check are worth starting from.
    start = failed.triplets.V if failed and A.is_out_of_core else request.start
    if start is not None and len(start) != B.shape[1] and method.name == "lanczos":
        start = B.H @ start
        spent.append(start.shape[1])

    found = METHODS[method.name](key, B, request._replace(start=start), method=method)

    U, s, V, residuals = found.triplets
    if method.adjoint:
        U, V = V, U
    triplets = Triplets(U, s, V, residuals) if method.triplets else Triplets(None, s, V, None)
    return Decomposition(triplets, found.converged, functools.reduce(charged, spent, found.stats))


def _by_qr(key: Array, A: Operator, request: Request, *, method: Method) -> Decomposition:
    """Decomposes tall out-of-core data through the R factor of its QR factorisation.

    R takes one pass to compute, and has the singular values and right vectors of A.
    """
    R = DenseOperator(r_factor(A) if request.R is None else request.R)
    name = "auto" if method.plan else "direct"
    found = decompose(
        key,
        R,
        Request(0.5 * request.tol),
        name=name,
        k=method.k,
        max_iters=method.max_iters,
        triplets=False,
    )
    found = found._replace(stats=tally("direct", A.shape[1] * (request.R is None)))
    return with_left_vectors(key, A, found, request.tol) if method.triplets else found


METHODS: dict[str, Callable[..., Decomposition]] = {
    "direct": direct.directly,
    "rayleigh_ritz": direct.in_span,
    "not_finite": direct.not_finite,
    "gram": gram.by_gram,
    "implicit_gram": gram.by_implicit_gram,
    "lanczos": lanczos.by_lanczos,
    "qr": _by_qr,
}
