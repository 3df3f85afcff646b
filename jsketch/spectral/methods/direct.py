"""The methods that do not iterate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import compiled
from jsketch.kernels.products.leading import singular_pairs
from jsketch.linalg import epsilon, orthonormal, thin_svd
from jsketch.operators import Operator
from jsketch.operators.bands import r_factor, takes_bands
from jsketch.spectral.methods.check import (
    LEFT,
    Decomposition,
    Request,
    Triplets,
    accurate,
    rayleigh_ritz,
    with_residuals,
)
from jsketch.spectral.methods.choice import Method, is_extended
from jsketch.stats import tally


def leading_triplets(key: Array, A: Operator, k: int) -> tuple[Array, Array, Array]:
    """Returns the k leading U, s and V of A, as accurate as LAPACK's, with no derivative."""
    if not (is_extended(A) or takes_bands(A)):
        U, s, V = (x[..., :k] for x in thin_svd(A.todense()))
        return U, s, V
    if A.shape[0] < A.shape[1]:
        return leading_triplets(key, A.H, k)[::-1]
    if stored := A.stored:
        s, V = singular_pairs(stored.data, *stored.shifts, k=k, of_columns=not stored.transposed)
    else:
        _, s, V = (x[..., :k] for x in thin_svd(r_factor(A)))
    return orthonormal(key, LEFT, A.matmat(V), None, fixed=True), s, V


def consistent(found: Triplets, tol: Any) -> Array:
    """Returns, for each triplet of the direct method, whether its residual is small.

    The method is stable, so the test is loose. It catches an operator whose adjoint does not match
    its forward product.
    """
    s = found.s
    return found.residuals <= tol * s + epsilon(s) ** 0.5 * s[0]


@compiled
def directly(key: Array, A: Operator, request: Request, *, method: Method) -> Decomposition:
    """Returns the decomposition from a factorisation of the whole matrix."""
    U, s, V = leading_triplets(key, A, method.k)
    converged = jnp.isfinite(s).all()
    if method.triplets:
        triplets = with_residuals(U, s, V, A.matmat(V), A.rmatmat(U))
        converged &= consistent(triplets, request.tol).all()
    else:
        triplets = Triplets(U if method.adjoint else None, s, V, None)
    products = A.shape[1] + 2 * method.k * method.triplets
    return Decomposition(triplets, converged, tally("direct", products))


@compiled
def in_span(key: Array, A: Operator, request: Request, *, method: Method) -> Decomposition:
    """Returns the best triplets in the span of `request.start`.

    That start comes from the search for a rank, which found it by Lanczos.
    """
    assert request.start is not None
    if request.values is not None and not method.triplets:
        known = Triplets(None, request.values, request.start, None)
        return Decomposition(known, jnp.bool(True), tally("lanczos", 0))
    triplets = rayleigh_ritz(key, A, request.start)[0]
    return Decomposition(
        triplets, accurate(triplets, request.tol).all(), tally("lanczos", 2 * method.k)
    )


def not_finite(_: Array, A: Operator, request: Request, *, method: Method) -> Decomposition:
    """Returns a decomposition of NaNs, for data in which the first pass met NaN or infinity."""
    U, V = (
        jnp.full((n, method.k), np.nan, A.dtype) for n in (A.shape[0] * method.triplets, A.shape[1])
    )
    return Decomposition(Triplets(U, V[0].real, V, V[0].real), jnp.bool(False), tally("direct", 0))
