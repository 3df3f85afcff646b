"""The check that the result of every route must pass."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch.linalg import dot, epsilon, norm, orthonormal, qr, square, thin_svd
from jsketch.operators import Operator
from jsketch.spectral.results import rounding_floor


class Triplets(NamedTuple):
    U: Array
    s: Array
    V: Array
    residuals: Array


class Outcome(NamedTuple):
    found: Triplets
    converged: Array


def residual_norms(image: Array, expected: Array, scale: Array) -> Array:
    """The lengths of the columns of their difference, for entries no larger than about `scale`."""
    return jnp.sqrt(square((image - expected) / scale).sum(0)) * scale


def measured(A: Operator, U: Array, s: Array, V: Array, image: Array) -> Triplets:
    """Triplets with their residuals, from fresh products. `image` is A V."""
    scale = jnp.where(s[0] > 0, s[0], 1)
    left, right = residual_norms(image, U * s, scale), residual_norms(A.rmatmat(U), V * s, scale)
    return Triplets(U, s, V, jnp.hypot(left, right))


def completed(key: Array, draw: int, A: Operator, V: Array, scale: Array) -> Triplets:
    """The triplets of orthonormal Ritz vectors V of AᴴA, for A of a norm near `scale`.

    A zero value gets a random left vector.
    """
    image = A.matmat(V)
    lengths = jnp.sqrt(square(image / scale).sum(0))
    U = orthonormal(key, draw, image, scale * jnp.where(lengths > 0, lengths, 1))
    # Rounding may leave tied values out of order.
    s = lax.cummin(jnp.maximum((U.conj() * image).real.sum(0), 0))
    return measured(A, U, s, V, image)


def rayleigh_ritz(A: Operator, X: Array) -> Triplets:
    """The best triplets with V in the span of any X. A V = U s holds by construction."""
    X, _ = qr(X)
    Q, R = qr(A.matmat(X))
    left, s, right = thin_svd(R)
    U, V = dot(Q, left), dot(X, right)
    return Triplets(U, s, V, norm(A.rmatmat(U) - V * s, 0))


def accurate(found: Triplets, tol: Any) -> Array:
    """Whether each value is within the tolerance of a singular value."""
    return found.residuals <= tol * found.s + rounding_floor(found.s)


def resolved(s: Array, top: Array, tol: Any) -> Array:
    """Whether values as small as the last of `s` can be told apart in a square of norm `top`².

    If not, a larger one may be lost in that rounding, whatever the residuals are.
    """
    scale = jnp.where(s[0] > 0, s[0], 1)
    last, floor = s[-1] / scale, rounding_floor(s)[0] / scale
    return 8 * epsilon(s) * (top / scale) ** 2 <= 2 * last * (tol * last + floor) + floor**2
