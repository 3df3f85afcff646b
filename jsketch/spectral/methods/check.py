"""What every method is given and returns, and the check that its result must pass.

docs/derivations.md#residuals derives the two tests.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.execution import compiled
from jsketch.linalg import dot, epsilon, inner, norm, orthonormal, thin_svd
from jsketch.operators import Operator
from jsketch.spectral.results import rounding_floor
from jsketch.stats import Stats, charged

LEFT, RIGHT, STEPS = 1, 2, 3  # draws of the key: for the two sides, and the first of Lanczos


class Request(NamedTuple):
    """The tolerance that a method must meet, and whatever is already known of A.

    Attributes:
        start: singular vectors to begin from, either left or right.
        values: the singular values that go with `start`, if both are known to meet `tol`.
        norm: the Frobenius norm of A, which the first pass over out-of-core data finds.
        G: the Gram matrix of A, on the side that the Gram method uses.
        R: the triangular factor of a QR factorisation of out-of-core data.
    """

    tol: Any
    start: Array | None = None
    values: Array | None = None
    norm: Any = None
    G: Array | None = None
    R: Array | None = None


class Triplets(NamedTuple):
    """Singular triplets. `U` and `residuals` may be None if only right vectors are wanted."""

    U: Any
    s: Array
    V: Array
    residuals: Any


class Decomposition(NamedTuple):
    """What every method returns: its triplets, whether they passed the check, and their cost."""

    triplets: Triplets
    converged: Array
    stats: Stats


def with_residuals(U: Array, s: Array, V: Array, image: Array, back: Array) -> Triplets:
    """Returns the triplets with their residuals, from products `image` = A V, `back` = Aᴴ U."""
    sides = jnp.stack([norm(image - U * s, 0), norm(back - V * s, 0)])
    return Triplets(U, s, V, norm(sides, 0))


def from_right_vectors(key: Array, A: Operator, V: Array, image: Array | None = None) -> Triplets:
    """Completes orthonormal Ritz vectors V of AᴴA to triplets. `image` is A V, if known.

    A zero value gets a random left vector.
    """
    image = A.matmat(V) if image is None else image
    U = orthonormal(key, LEFT, image, None)
    # Rounding may leave repeated values out of order.
    s = jnp.maximum((U.conj() * image).real.sum(0), 0)
    # A running minimum, which compiles sooner than `lax.cummin`.
    s = jnp.where(jnp.tri(len(s), dtype=bool), s[None], jnp.inf).min(1)
    return with_residuals(U, s, V, image, A.rmatmat(U))


@compiled
def with_left_vectors(key: Array, A: Operator, found: Decomposition, tol: Any) -> Decomposition:
    """Returns the decomposition with left vectors, and checked on A itself."""
    _, s, V, _ = found.triplets
    triplets = from_right_vectors(key, A, V)
    converged = found.converged & accurate(triplets, tol).all()
    return Decomposition(triplets, converged, charged(found.stats, 2 * len(s)))


def rayleigh_ritz(key: Array, A: Operator, X: Array) -> tuple[Triplets, Array]:
    """Returns the best triplets with right vectors in the span of X, and the product Aᴴ U.

    X need not be orthonormal. Aᴴ U spans the next space of subspace iteration.
    """
    X = orthonormal(key, RIGHT, X, None)
    image = A.matmat(X)
    Q = orthonormal(key, LEFT, image, None)
    left, s, right = thin_svd(inner(Q, image))
    U, V = dot(Q, left), dot(X, right)
    back = A.rmatmat(U)
    return with_residuals(U, s, V, dot(image, right), back), back


def accurate(found: Triplets, tol: Any) -> Array:
    """Returns, for each triplet, whether its residual puts it within `tol` of a singular value."""
    return found.residuals <= tol * found.s + rounding_floor(found.s)


def resolved(s: Array, top: Array, tol: Any, at: Any = -1) -> Array:
    """Returns whether `s[at]` stands clear of the rounding in a Gram matrix of norm `top`².

    If it does not, a larger singular value may be lost in that rounding, whatever the residuals
    are.
    """
    scale = jnp.where(s[0] > 0, s[0], 1)
    last = s[at] / scale
    floor = rounding_floor(s)[0] / scale
    return 8 * epsilon(s) * (top / scale) ** 2 <= 2 * last * (tol * last + floor) + floor**2
