"""Iterations on the normal equations of min ‖Ax − b‖² + ridge ‖x‖², in the shorter side of A.

For tall A they are G x = Aᴴ b, with G = AᴴA + ridge · I. For wide A they are G y = b, with
G = AAᴴ + ridge · I, and then x = Aᴴ y is the minimum-norm solution.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import linalg
from jsketch.execution import cond, unless
from jsketch.kernels.products import small
from jsketch.least_squares.preconditioner import Factor
from jsketch.least_squares.sketching import is_wide, tall_side
from jsketch.linalg import Correction, Iterate, dot, epsilon, inner, norm, refine, square
from jsketch.linalg.cg import CGResult, conjugate_gradient
from jsketch.operators import Operator
from jsketch.operators.derived import Scaled
from jsketch.sketches import normal

_ROUNDS = 8  # of preconditioned refinement
_STEPS = 100  # in each round
_NEAR_NOISE = 30  # empirical: a gradient within this factor of its rounding is forward stable


class _Unknowns(NamedTuple):
    x: Array
    y: Array | None  # for wide A


def _zero_unknowns(A: Operator, b: Array) -> _Unknowns:
    x = jnp.zeros((A.shape[1], b.shape[1]), b.dtype)
    return _Unknowns(x, jnp.zeros_like(b) if is_wide(A) else None)


def normal_product(A: Operator, ridge: Array, X: Array) -> Array:
    """Returns G X."""
    return tall_side(A).gram(X) + ridge * X


def _normal_residual(A: Operator, ridge: Array, r: Array, at: _Unknowns) -> Array:
    """Returns the residual of the normal equations, from r = b − A x."""
    return A.rmatmat(r) - ridge * at.x if at.y is None else r - ridge * at.y


def _as_change(A: Operator, step: Array) -> _Unknowns:
    """Returns what a step in the normal equations adds to the unknowns."""
    return _Unknowns(A.rmatmat(step), step) if is_wide(A) else _Unknowns(step, None)


def preconditioned_solve(
    A: Operator, ridge: Array, P: Array, g: Array, goal: Array, steps: int
) -> CGResult:
    """Solves for P (Pᴴ G P)⁻¹ g, where the middle matrix is close to the identity."""
    run = conjugate_gradient(
        lambda Z: inner(P, normal_product(A, ridge, dot(P, Z))), g, goal, steps
    )
    return run._replace(X=dot(P, run.X))


class _Round(NamedTuple):
    converged: Array
    large_step: Array


def preconditioned_cg(
    A: Operator, b: Array, ridge: Array, factor: Factor
) -> tuple[Array, Array, Array]:
    """Returns the solution, whether it converged, and the number of products.

    In SPIR (Epperly, Meier and Nakatsukasa, 2024), one preconditioned solve from the sketched
    solution is forward stable, and a second is backward stable. This variant repeats the first
    until the gradient g is at the level of its own rounding, and then solves once more, tightly.
    That test replaces the paper's estimate of the backward error, so its theorem does not cover
    the variant, whose stability is measured. docs/derivations.md#when-lstsq-stops has the goals.
    """
    P = factor.inverse
    eps = epsilon(b)
    scales = factor.scales[:, None]
    condition = norm(scales * P)  # at least that of A with its columns scaled alike

    def correct(last: Iterate) -> Correction:
        r = b - A.matmat(last.solution.x)
        g = inner(P, _normal_residual(A, ridge, r, last.solution))
        g_norm = norm(g, 0)
        if is_wide(A):
            x_norm = norm(last.solution.x, 0) + g_norm
            r_norm = norm(last.solution.x, 0) + norm(b / scales, 0)
        else:
            x_norm = norm(scales * last.solution.x, 0)
            r_norm = norm(r, 0)
        g_noise = eps * (x_norm + condition * r_norm)  # the rounding error in g itself
        final = g_norm <= _NEAR_NOISE * g_noise  # whether this round is the tight, last one
        if is_wide(A):  # the rounding of Aᴴ step, on a large column, takes a further step to remove
            final &= (last.rounds > 2) | (eps * condition**2 < 1)
            needs_damping = final.all() & (eps * condition**2 >= 1)
            g = unless(~needs_damping, g, functools.partial(_damped, scales * P, g))
        goal = jnp.where(final, eps * (x_norm + r_norm), g_noise + eps * condition * g_norm)
        goal = jnp.minimum(goal, 0.1 * g_norm + eps * x_norm)
        run = preconditioned_solve(A, ridge, P, g, goal, _STEPS)
        change = _as_change(A, run.X)
        x = last.solution.x + change.x
        state = _Round((final & run.met).all(), (norm(run.X, 0) > 0.01 * norm(x, 0)).any())
        done = state.converged | ~jnp.isfinite(x).all()
        return Correction(change, done, 2 * (b.shape[1] + run.products), state)

    start = _zero_unknowns(A, b) if is_wide(A) else _Unknowns(factor.solution, None)
    end = refine(correct, start, _ROUNDS, state=_Round(jnp.bool(False), jnp.bool(False)))
    x, products = end.solution.x, end.products
    if not is_wide(A):
        smoothed = functools.partial(_smoothed, A, b, ridge, factor.null, end)
        x, products = cond(end.state.large_step, smoothed, lambda: (end.solution.x, end.products))
    return x, end.state.converged, products


def _damped(P: Array, g: Array) -> Array:
    """Returns g with its part along each singular value σ times σ² / (σ² + eps), for a wide A.

    The rows of A are scaled alike. Below √eps, that part is the rounding of the residual. A step
    along it is so long that its own rounding would leave a residual of eps² κ², where a stable
    method leaves eps.
    """
    R = small.cholesky_factor(jnp.eye(len(P), dtype=P.dtype) + linalg.gram(P * epsilon(P) ** 0.5))
    damped = small.substitute(R, small.substitute(R, g, adjoint=True), adjoint=False)
    return jnp.where(jnp.isfinite(damped).all(), damped, g)


def _smoothed(
    A: Operator, b: Array, ridge: Array, null: Array, end: Iterate
) -> tuple[Array, Array]:
    """Removes the rounding of a large last step, from the directions that A magnifies most.

    A few unpreconditioned steps reach those, and leave the ill-determined ones alone.
    """
    g = _normal_residual(A, ridge, b - A.matmat(end.solution.x), end.solution)
    run = conjugate_gradient(lambda X: normal_product(A, ridge, X), g, 0.0, 8)
    x = end.solution.x + linalg.project_out(null, run.X)
    return x, end.products + 2 * (b.shape[1] + run.products)


def _normal_map(A: Scaled, ridge: Array) -> linalg.Map:
    """Returns the product with G, by a formed Gram matrix where that is cheap."""
    if not A.source.has_cheap_gram_matrix:
        return lambda X: normal_product(A, ridge, X)
    # Should the squares overflow or underflow, the iteration fails, and another method takes over.
    G = linalg.divided(A.source.gram_matrix(of_columns=not is_wide(A)), A.scale, A.scale)
    G = jnp.where(A.scale * epsilon(G) > jnp.finfo(G.dtype).tiny ** 0.5, G, np.nan)
    return lambda X: dot(G, X) + ridge * X


class _PlainRound(NamedTuple):
    converged: Array
    first_norms: Array  # of the first round's right-hand sides


def plain_cg(
    key: Array, A: Scaled, b: Array, ridge: Array, steps: int
) -> tuple[Array, Array, Array]:
    """Returns the solution, whether it converged within `steps`, and the number of products.

    With no preconditioner, all but well-conditioned problems soon fall behind the required rate.
    The first round also solves for a random probe. That it converges as fast shows that no singular
    value is small, except once in 100,000 (docs/derivations.md#the-probe-of-lstsq). So the rank is
    full, and the second round refines the solution to working precision.
    """
    d = min(A.shape)
    eps = epsilon(b)
    matvec = _normal_map(A, ridge)
    formed = A.source.has_cheap_gram_matrix
    probe = normal(key, (d, 1), b.dtype, 1)

    def correct(last: Iterate) -> Correction:
        second = last.rounds > 0
        r = cond(second, lambda: b - A.matmat(last.solution.x), lambda: b)
        g = jnp.hstack([_normal_residual(A, ridge, r, last.solution), jnp.where(second, 0, probe)])
        norms = jnp.where(second, last.state.first_norms, jnp.sqrt(square(g).sum(0)))
        goal = norms * jnp.where(second, eps / 8, 1e-5 / math.sqrt(d)).astype(norms.dtype)
        run = conjugate_gradient(matvec, g, goal, steps, max_factor=eps ** (1 / steps))
        products = (1 + last.rounds) * b.shape[1] + (0 if formed else 2 * run.products)
        met = run.met.all()
        gives_up = ~met  # otherwise both rounds are taken
        return Correction(_as_change(A, run.X[:, :-1]), gives_up, products, _PlainRound(met, norms))

    state = _PlainRound(jnp.bool(False), jnp.zeros(b.shape[1] + 1, ridge.dtype))
    end = refine(correct, _zero_unknowns(A, b), 2, state=state)
    return end.solution.x, end.state.converged, end.products + 2 * d * formed


def refined_directly(M: Array, b: Array, ridge: Array, factor: Factor) -> Array:
    """Returns x from the corrected seminormal equations, which gain digits on QR alone."""
    P = factor.inverse
    scales = factor.scales[:, None]
    M = M / scales.T

    def correct(last: Iterate) -> Correction:
        r = _residual(M, scales * last.solution, b)
        gradient = scales * _residual(M.conj().T, r, 0.0) + ridge * last.solution
        step = -dot(P, inner(P, gradient))
        large = square(scales * step).sum(0) > epsilon(b) * square(scales * last.solution).sum(0)
        return Correction(step, ~large.any())

    return refine(correct, factor.solution, 4).solution


def _residual(M: Array, X: Array, B: Array | float) -> Array:
    """Returns B − M X, with extra digits where the terms cancel (Ozaki et al., 2012).

    The high bits of each factor are so few that their product has no rounding error.
    """
    unit = 2.0 ** -max(0, (jnp.finfo(M.dtype).nmant - 2 - len(X).bit_length()) // 2)

    def high_bits(Z: Array, axis: int) -> Array:
        step = linalg.magnitude(Z, axis, keepdims=True)
        return jnp.round(Z / step * (1 / unit)) * unit * step

    M1, X1 = high_bits(M, 1), high_bits(X, 0)
    return (B - dot(M1, X1)) - (dot(M1, X - X1) + dot(M - M1, X))
