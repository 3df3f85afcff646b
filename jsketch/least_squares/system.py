"""A preconditioned least-squares problem and its refinement."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.least_squares.preconditioner import Factor
from jsketch.linalg import (
    conjugate_gradient,
    dot,
    epsilon,
    inner,
    magnitude,
    norm,
    square,
)
from jsketch.operators import Operator
from jsketch.tracing import cond, while_loop

_ROUNDS, _STEPS = 8, 100


def is_wide(A: Operator) -> bool:
    return A.shape[0] < A.shape[1]


def normal_matrix(A: Operator, ridge: Array, X: Array) -> Array:
    """G X, where G is the smaller of AᴴA + ridge and AAᴴ + ridge."""
    return (A.H if is_wide(A) else A).gram(X) + ridge * X


def preconditioned_solve(
    A: Operator, ridge: Array, P: Array, g: Array, goal: Array, steps: int = _STEPS
) -> tuple[Array, Array]:
    """P (Pᴴ G P)⁻¹ g, where the middle matrix is close to the identity."""
    z, met, *_ = conjugate_gradient(
        lambda Z: inner(P, normal_matrix(A, ridge, dot(P, Z))), g, goal, steps
    )
    return dot(P, z), met


def _residual(M: Array, X: Array, B: Array | float) -> Array:
    """B − M X, with extra digits where the terms cancel (Ozaki et al., 2012).

    The leading bits of each factor are so few that their product has no rounding error.
    """
    unit = 2.0 ** -max(0, (jnp.finfo(M.dtype).nmant - 2 - len(X).bit_length()) // 2)

    def leading(Z: Array, axis: int) -> Array:
        step = jnp.expand_dims(magnitude(Z, axis), axis)
        return jnp.round(Z / step * (1 / unit)) * unit * step

    M1, X1 = leading(M, 1), leading(X, 0)
    return (B - dot(M1, X1)) - (dot(M1, X - X1) + dot(M - M1, X))


class _Correction(NamedTuple):
    rounds: Array
    large: Array
    x: Array


def corrected(M: Array, b: Array, ridge: Array, factor: Factor) -> Array:
    """A direct solution after refinement, which gains digits on Householder QR."""
    P, scales = factor.inverse, factor.scales[:, None]
    M = M / scales.T

    def correct(last: _Correction) -> _Correction:
        slope = scales * _residual(M.conj().T, _residual(M, scales * last.x, b), 0.0)
        step = dot(P, inner(P, slope + ridge * last.x))
        large = square(scales * step).sum(0) > epsilon(b) * square(scales * last.x).sum(0)
        return _Correction(last.rounds + 1, large.any(), last.x - step)

    start = _Correction(jnp.int32(0), jnp.bool(True), factor.solution)
    return while_loop(lambda last: last.large & (last.rounds < 4), correct, start).x


def _smoothed(A: Operator, b: Array, ridge: Array, x: Array) -> Array:
    """Removes the rounding of a large last step, from the directions that A magnifies most.

    A few unpreconditioned steps reach those, and leave the ill-determined ones alone.
    """
    slope = A.rmatmat(b - A.matmat(x)) - ridge * x
    return x + conjugate_gradient(lambda X: normal_matrix(A, ridge, X), slope, 0.0, 8).X


class _Round(NamedTuple):
    rounds: Array
    converged: Array
    x: Array
    y: Array  # for wide A, x = Aᴴ y
    jumped: Array  # whether the last step was large


def refine(A: Operator, b: Array, ridge: Array, factor: Factor) -> tuple[Array, Array]:
    """The solution, by sketch-and-precondition with iterative refinement, and whether it settled.

    One preconditioned solve is only forward stable. A further one, started from a forward
    stable answer, is backward stable (Epperly, Meier and Nakatsukasa, 2024).
    """
    P, eps, scales = factor.inverse, epsilon(b), factor.scales[:, None]
    condition = norm(scales * P)

    def one_round(state: _Round) -> _Round:
        x, y = state.x, state.y
        r = b - A.matmat(x)
        if is_wide(A):  # x = Aᴴ y has the minimum norm
            g = inner(P, r - ridge * y)
            size, unexplained = norm(x, 0) + norm(g, 0), norm(x, 0) + norm(b / scales, 0)
        else:
            g = inner(P, A.rmatmat(r) - ridge * x)
            size, unexplained = norm(scales * x, 0), norm(r, 0)
        noise = eps * (size + condition * unexplained)  # the rounding error in g itself
        last = norm(g, 0) <= 30 * noise
        if is_wide(A):  # the rounding of Aᴴ step, on a large column, takes a further step to remove
            last &= (state.rounds > 2) | (eps * condition**2 < 1)
        goal = jnp.where(last, eps * (size + unexplained), noise + eps * condition * norm(g, 0))
        step, met = preconditioned_solve(
            A, ridge, P, g, jnp.minimum(goal, 0.1 * norm(g, 0) + eps * size)
        )
        x, y = (x + A.rmatmat(step), y + step) if is_wide(A) else (x + step, y)
        jumped = (norm(step, 0) > 0.01 * norm(x, 0)).any()
        return _Round(state.rounds + 1, (last & met).all(), x, y, jumped)

    x = jnp.zeros((A.shape[1], b.shape[1]), b.dtype) if is_wide(A) else factor.solution
    y = jnp.zeros((len(P), b.shape[1]), b.dtype)
    end = while_loop(
        lambda s: ~s.converged & (s.rounds < _ROUNDS) & jnp.isfinite(s.x).all(),
        one_round,
        _Round(jnp.int32(0), jnp.bool(False), x, y, jnp.bool(False)),
    )
    if is_wide(A):
        return end.x, end.converged
    return cond(end.jumped, lambda: _smoothed(A, b, ridge, end.x), lambda: end.x), end.converged
