"""What the leave-one-out estimators share (Epperly, Tropp and Webber, 2024b).

Each probe in turn is left out of the basis and used to sample what the basis misses. With
[y₁ … y_k] = QR, leaving out yᵢ removes one direction from Q: column i of R⁻ᴴ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.linalg import (
    Map,
    dot,
    epsilon,
    full_rank_qr,
    inner,
    magnitude,
    norm,
    orthonormal,
    square,
    unit_columns,
)
from jsketch.sketches import normal, subkey

_NOISE = 2  # times rounding; more would hide the smaller singular values


def _full_rank(key: Array, Y: Array) -> Array:
    """Returns the unit columns of Y plus rounding-level noise, which makes them independent."""
    noise = normal(key, (len(Y), Y.shape[1]), Y.dtype)
    return unit_columns(Y) + noise * (_NOISE * epsilon(Y) / len(Y) ** 0.5)


def basis(key: Array, Y: Array) -> tuple[Array, Array]:
    """Returns a basis Q of Y and, in Q's coordinates, the direction that each column alone adds."""
    Q, inverse = full_rank_qr(_full_rank(key, Y))
    return Q, unit_columns(inverse.conj().T)


class ProbeBasis(NamedTuple):
    """An orthonormal basis [probes, rest] of [Ω, MΩ], and what each probe brings to it.

    Attributes:
        rest: the second half of the basis.
        own: in basis coordinates, the direction lost when column i of MΩ is left out.
        fresh: the direction then also lost with column i of Ω. It is uniform over what the
            other columns do not span, so it samples that space without bias.
    """

    rest: Array
    own: Array
    fresh: Array


def probes(key: Array, length: int, count: int, dtype: Any) -> Array:
    """Returns `count` orthonormal probes as columns, uniformly distributed."""
    return orthonormal(key, 0, normal(subkey(key, 0), (length, count), dtype), None)


def krylov(key: Array, Omega: Array, image: Array, then: Map | None = None) -> ProbeBasis:
    """Returns the basis of [Ω, MΩ]. Including Ω is free, since its products are already known.

    MΩ is `image`, or `then(image)` for a linear `then`. `then` is given orthonormal columns,
    since the square of a condition number would hide the smaller singular values.
    """
    identity = jnp.eye(image.shape[1], dtype=image.dtype)
    if then:
        Q, mixing = full_rank_qr(_full_rank(subkey(key, 2), image))
        image = then(Q)
        lengths = norm(image, 0)
        mixing /= jnp.maximum(lengths / magnitude(lengths), epsilon(Q) ** 2)
    Y = _full_rank(subkey(key, 1), image)
    rest, inverse = full_rank_qr(Y, Omega)
    brought = dot(unit_columns(mixing.T).T, inverse) if then else inverse
    own = unit_columns(jnp.vstack([0 * identity, brought.conj().T]))
    fresh = unit_columns(jnp.vstack([identity, -dot(inner(Omega, Y), inverse).conj().T]))
    for _ in range(2):  # the two can be nearly parallel
        fresh = unit_columns(fresh - own * (own.conj() * fresh).sum(0))
    return ProbeBasis(rest, own, fresh)


def sharing(own: Array) -> Array:
    """Returns about how many samples leave out one direction: 1, or up to k at a rank near k."""
    return square(inner(own, own)).sum() / own.shape[1]
