"""Orthonormal bases of tall matrices of any rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.floats import magnitude
from jsketch.kernels.products import small
from jsketch.linalg.factorizations import scaled_cholesky
from jsketch.linalg.products import dot, inner, project_out
from jsketch.linalg.scaling import epsilon, unit_columns
from jsketch.sketches import normal
from jsketch.tracing import cond, repeat


def qr_pass(Y: Array) -> tuple[Array, Array, Array]:
    """Q, R and R⁻¹, with Q orthonormal within 1%, or to rounding if Y is well conditioned.

    Cholesky QR is all matrix products. Householder QR takes over where it would fail.
    """

    def householder() -> tuple[Array, Array, Array]:
        scales = magnitude(Y, 0)
        Q, R, inverse = small.qr(Y / scales)
        return Q, R * scales, inverse / scales[:, None]

    R, inverse, safe = scaled_cholesky(inner(Y, Y), 0.01)
    return cond(safe, lambda: (dot(Y, inverse), R, inverse), householder)


class _Factors(NamedTuple):
    Q: Array
    R: Array


def qr(Y: Array) -> tuple[Array, Array]:
    """Thin QR of a tall matrix. Q is orthonormal whatever the rank. Not differentiable."""

    def again(_: Array, last: _Factors) -> _Factors:
        Q, R, _ = qr_pass(last.Q)
        return _Factors(Q, dot(R, last.R))

    return repeat(2, again, _Factors(Y, jnp.eye(Y.shape[1], dtype=Y.dtype)))


def full_rank(key: Array, Y: Array, level: float) -> Array:
    """Unit columns plus noise, `level` times rounding, which a dependent column can be made of."""
    noise = normal(key, (len(Y), Y.shape[1]), Y.dtype)
    return unit_columns(Y) + noise * (level * epsilon(Y) / len(Y) ** 0.5)


def extend_basis(key: Array, basis: Array, Y: Array) -> Array:
    """Orthonormal columns for what `Y` adds to `basis`, filled up with random directions."""
    # Normalising magnifies what the first projection left behind, so there is a second.
    return repeat(2, lambda _, Y: qr_pass(project_out(basis, Y))[0], full_rank(key, Y, 30))
