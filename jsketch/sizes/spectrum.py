"""Estimates a matrix's singular values cheaply, from a pilot sketch."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.execution import compiled, while_loop
from jsketch.linalg import (
    descending_eigh,
    dot,
    epsilon,
    inner,
    magnitude,
    project_out,
    range_basis,
    square,
    thin_svd,
)
from jsketch.norms import is_cheap_to_decompose
from jsketch.operators import DenseOperator, Operator
from jsketch.operators.bands import condensed, takes_bands
from jsketch.operators.derived import Scaled, normalized
from jsketch.sizes.traced import measured, namespace
from jsketch.sketches import sparse_sign

_HEAD = 32
_PILOT = 256


class Spectrum(NamedTuple):
    """A summary of the squared singular values, each divided by the largest.

    All fields are zero for a zero matrix.

    Attributes:
        head: the leading values, in descending order.
        mass: the sum of the remaining values.
        energy: the sum of the squares of the remaining values.
    """

    head: Any
    mass: Any = 0.0
    energy: Any = 0.0

    @property
    def stable_rank(self) -> Any:
        return self.head.sum() + self.mass


def spectrum(key: Array, name: str, A: Operator) -> Spectrum:
    """Returns the `Spectrum` of A: exact if A is small, and otherwise from a pilot sketch."""
    short = min(A.shape)
    cheap = isinstance(A, DenseOperator) and short * math.prod(A.shape) <= 2**31 and short <= 1024
    look = _all_values if cheap or short <= 4 * _HEAD else _from_pilot
    found = measured(name, look(key, _wide(A)))
    xp = namespace(found)
    head, mass, energy = (xp.maximum(x, 0) for x in found)
    top = xp.where(head[0] == 0, 1, head[0])
    return Spectrum(head / top, mass / top, energy / top**2)


def rank_bound(key: Array, name: str, A: Operator) -> Any:
    """Returns A's numerical rank if A is small or a pilot sketch shows it, else min(A.shape)."""
    exact = is_cheap_to_decompose(A)
    s = measured(name, _singular_values(key, _wide(A), exact=exact))
    xp = namespace(s)
    rank = (s > s[0] * epsilon(A) * (8 + math.sqrt(max(A.shape)))).sum()
    rank = xp.where(exact | (rank < 0.75 * len(s)), rank, min(A.shape))
    return xp.where(xp.isfinite(s).all(), rank, math.nan)


def _wide(A: Operator) -> Operator:
    return A if A.shape[0] <= A.shape[1] else A.H


@compiled
def _singular_values(key: Array, A: Operator, *, exact: bool) -> Array:
    M = condensed(A) if exact else A.sketched(sparse_sign(key, 2 * _PILOT, A.shape[1], nnz=8), 1)
    return thin_svd(M / magnitude(M))[1]


@compiled
def _all_values(key: Array, A: Operator) -> tuple[Array, float, float]:
    B = normalized(key, A.H)
    G = B.gram_matrix() if takes_bands(B) else B.gram(jnp.eye(A.shape[0], dtype=A.dtype))
    return descending_eigh(G)[0], 0.0, 0.0


class _Head(NamedTuple):
    steps: Array
    moving: Array
    Q: Array
    values: Array


@compiled
def _from_pilot(key: Array, A: Operator) -> tuple[Array, Array, Array]:
    """Estimates the head, mass and energy of a wide matrix's spectrum, up to a common scale.

    The head holds Ritz values, which can only be too low. That errs towards a larger sketch.
    """
    pilot = A.sketched(sparse_sign(key, 2 * _PILOT, A.shape[1], nnz=4), 1)
    scale = magnitude(pilot)
    # Each half holds two bands of the sketch, so the halves are independent sketches.
    fitted, held_out = jnp.split(pilot / scale * math.sqrt(2), 2, axis=1)
    Q = range_basis(dot(fitted, descending_eigh(inner(fitted, fitted))[1][:, :_HEAD]))
    B = Scaled(A, scale)

    def ritz_values(Q: Array) -> Array:
        image = B.rmatmat(Q)
        return descending_eigh(inner(image, image))[0]

    def refine(last: _Head) -> _Head:
        image = B.H.gram(last.Q)
        values = descending_eigh(inner(last.Q, image))[0]
        moving = (last.steps < 3) | (values[0] > 1.02 * last.values[0])
        return _Head(last.steps + 1, moving & (last.steps < 12), range_basis(image), values)

    # A pilot finds the top of the spectrum unless the rest drowns it.
    values = ritz_values(Q)
    drowned = square(held_out).sum() > _PILOT / 16 * values[0]
    head = while_loop(lambda s: s.moving, refine, _Head(jnp.int32(0), drowned, Q, values))
    rest = project_out(head.Q, held_out)
    gram = inner(rest, rest)
    return head.values, jnp.trace(gram).real, square(gram).sum() - square(jnp.diagonal(gram)).sum()
