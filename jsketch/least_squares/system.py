"""A preconditioned least-squares problem, its refinement and its derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.least_squares.preconditioner import Factor
from jsketch.linalg import (
    conjugate_gradient,
    dot,
    epsilon,
    implicit_solve,
    inner,
    magnitude,
    norm,
    tangent_of,
)
from jsketch.operators import Operator
from jsketch.settings import isolated
from jsketch.tracing import cond, while_loop

_ROUNDS, _STEPS = 8, 100


def is_wide(A: Operator) -> bool:
    return A.shape[0] < A.shape[1]


def _normal_matrix(A: Operator, ridge: Array, X: Array) -> Array:
    """G X, where G is the smaller of AᴴA + ridge and AAᴴ + ridge."""
    return (A.H if is_wide(A) else A).gram(X) + ridge * X


def _solve(A: Operator, ridge: Array, P: Array, g: Array, goal: Array) -> tuple[Array, Array]:
    """P (Pᴴ G P)⁻¹ g, where the middle matrix is close to the identity."""
    z, met = conjugate_gradient(
        lambda Z: inner(P, _normal_matrix(A, ridge, dot(P, Z))), g, goal, _STEPS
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


def corrected(M: Array, b: Array, ridge: Array, factor: Factor) -> Array:
    """A direct solution after a step of refinement, which gains digits on Householder QR."""
    P, x, scales = factor.inverse, factor.solution, factor.scales[:, None]
    M = M / scales.T
    slope = scales * _residual(M.conj().T, _residual(M, scales * x, b), 0.0)
    return x - dot(P, inner(P, slope + ridge * x))


def _smoothed(A: Operator, b: Array, ridge: Array, x: Array) -> Array:
    """Removes the rounding of a large last step, from the directions that A magnifies most.

    A few unpreconditioned steps reach those, and leave the ill-determined ones alone.
    """
    slope = A.rmatmat(b - A.matmat(x)) - ridge * x
    return x + conjugate_gradient(lambda X: _normal_matrix(A, ridge, X), slope, 0.0, 8)[0]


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
        goal = jnp.where(last, eps * (size + unexplained), noise + eps * condition * norm(g, 0))
        step, met = _solve(A, ridge, P, g, jnp.minimum(goal, 0.1 * norm(g, 0) + eps * size))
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


@jax.custom_jvp
def differentiable(A: Operator, b: Array, ridge: Array, P: Array, null: Array, x: Array) -> Array:
    """The solution `x`, with its derivatives in `A`, `b` and `ridge`."""
    return x


@differentiable.defjvp
@isolated
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative of the pseudo-inverse at constant rank (Golub and Pereyra, 1973).

    For tall A, differentiate G x = Aᴴ b. For wide A, differentiate x = Aᴴ y with G y = b.
    On deficient rank the null space of G also turns, which gives each its last term.
    """
    (A, b, ridge, P, null, _), (dA, db, dridge) = primals, tangents[:3]
    x = differentiable(*primals)

    def solve(B: Array) -> Array:
        def preconditioned(B: Array) -> Array:
            g = inner(P, B)
            return _solve(A, ridge, P, g, epsilon(g) * norm(g, 0))[0]

        return implicit_solve(lambda X: _normal_matrix(A, ridge, X), B, preconditioned)

    def d_adjoint(Y: Array) -> Array:
        return tangent_of(lambda A: A.rmatmat(Y), A, dA)

    def in_null(X: Array) -> Array:
        return dot(null, inner(null, X))

    moved = db - tangent_of(lambda A: A.matmat(x), A, dA)
    if is_wide(A):
        y = solve(b)
        turned = solve(A.matmat(d_adjoint(in_null(b))))
        return x, d_adjoint(y) + A.rmatmat(
            solve(moved - A.matmat(d_adjoint(y)) - dridge * y + turned)
        )
    dx = solve(d_adjoint(b - A.matmat(x)) + A.rmatmat(moved) - dridge * x)
    needed = jnp.where((null != 0).any(), x, 0)  # a zero right-hand side costs no iteration
    return x, dx + in_null(d_adjoint(A.matmat(solve(needed))))
