"""What the leave-one-out estimators share (Epperly, Tropp and Webber, 2024).

Each probe in turn is left out of the basis and used to sample what the basis misses. With
[y₁ … y_k] = QR, leaving out yᵢ removes one direction from Q: column i of R⁻ᴴ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import linalg
from jsketch.linalg import dot, full_rank, inner, project_out, unit_columns, upper_inverse
from jsketch.sketches import normal, subkey


@jax.custom_jvp
def _qr(Y: Array) -> tuple[Array, Array]:
    """Q and R⁻¹, for Y of full rank."""
    Q, R = linalg.qr(Y)
    return Q, upper_inverse(R)


@_qr.defjvp
def _qr_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Qᴴ dY R⁻¹ splits into a skew part, Qᴴ dQ, and an upper triangular one, dR R⁻¹."""
    Q, inverse = _qr(*primals)
    change = dot(tangents[0], inverse)
    inside = inner(Q, change)
    upper = jnp.triu(inside) + jnp.tril(inside, -1).conj().T
    upper -= jnp.diag(jnp.diagonal(inside) - jnp.diagonal(inside).real)
    return (Q, inverse), (change - dot(Q, upper), -dot(inverse, upper))


def basis(key: Array, Y: Array) -> tuple[Array, Array]:
    """Q, and in its coordinates the unit direction that each column of Y alone brings."""
    Q, inverse = _qr(full_rank(key, Y))
    return Q, unit_columns(inverse.conj().T)


class Krylov(NamedTuple):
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
    """Orthonormal probes, uniformly distributed."""
    return linalg.qr(normal(subkey(key, 0), (length, count), dtype))[0]


def krylov(key: Array, Omega: Array, image: Array) -> Krylov:
    """Keeps the probes in the basis too, which their products have already paid for."""
    Y = full_rank(subkey(key, 1), image)
    rest, first = _qr(project_out(Omega, Y))
    rest, second = _qr(project_out(Omega, rest))  # the first QR magnified what was left of Ω
    inverse = dot(first, second)
    identity = jnp.eye(Y.shape[1], dtype=Y.dtype)
    own = unit_columns(jnp.vstack([0 * identity, inverse.conj().T]))
    fresh = unit_columns(jnp.vstack([identity, -dot(inner(Omega, Y), inverse).conj().T]))
    for _ in range(2):  # the two can be nearly parallel
        fresh = unit_columns(fresh - own * (own.conj() * fresh).sum(0))
    return Krylov(rest, own, fresh)
