"""Least squares by sketching."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.least_squares.derivative import differentiable
from jsketch.least_squares.easy import affordable_steps, unpreconditioned
from jsketch.least_squares.heavy_rows import Cap, holds_for_columns, holds_for_rows
from jsketch.least_squares.preconditioner import Factor, factorize, no_factor
from jsketch.least_squares.sketching import require_room, sketch_rows
from jsketch.least_squares.system import corrected, is_wide, refine
from jsketch.linalg import divided, magnitude, norm
from jsketch.operators import Operator, as_operator, in_place
from jsketch.operators.derived import Scaled, Weighted, frozen, probed_size
from jsketch.operators.on_disk import OnDisk
from jsketch.settings import isolated
from jsketch.tracing import compiled, has_tracer, in_haste, staged, stepwise, unless


class Solution(NamedTuple):
    """A least-squares solution.

    Attributes:
        x: of shape (d,) or (d, p), as `b` is (n,) or (n, p).
        residual_norm: ‖Ax − b‖ for each right-hand side, without the penalty.
        rank: the numerical rank, whatever the units of rows and columns. A ridge makes it full.
        converged: whether the solve reached working precision, in all `rank` directions. With
            `eps`, that refers to the sketched problem.
    """

    x: Array
    residual_norm: Array
    rank: Array
    converged: Array


@isolated
def lstsq(
    key: Array,
    A: Any,
    b: Any,
    *,
    ridge: Any = 0.0,
    eps: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimises ‖Ax − b‖² + ridge ‖x‖². Of several minimisers, it returns the shortest.

    It is as accurate as Householder QR. A well-conditioned problem takes only a few steps of
    conjugate gradients. Any other shows itself within a step or two, and then a sketch of `A`
    preconditions the iteration, for O(d³) work and O(d²) memory in the shorter side d, and a few
    dozen passes over `A`. Small problems are solved directly. Derivatives in `A`, `b` and
    `ridge` are implicit, and reuse the preconditioner.

    Args:
        key: a PRNG key.
        A: an (n, d) dense or sparse matrix, or an operator, of any shape and rank. Data on disk
            is read in blocks.
        b: one right-hand side of shape (n,), or several of shape (n, p).
        ridge: a non-negative penalty, which may be traced.
        eps: solve only the sketched problem, from one sketch. The residual is then within
            1 + eps of the least, about 999 times in 1000.
        progress: as in `svd`.

    Example:
        >>> A = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> js.lstsq(key, A, jnp.array([1.0, 3.0, 5.0])).x.round(3).tolist()
        [1.0, 2.0]
    """
    key, A = inputs.key(key), as_operator("A", inputs.in_blocks("A", A, (key, b, ridge), progress))
    b = inputs.right_side(b, A.shape)
    t = None if eps is None else _one_pass_rows(A.shape[1], inputs.fraction("eps", eps))
    if t is None or 2 * t >= A.shape[0]:
        t = None
        require_room(_tall(A))
    ridge = inputs.penalty("ridge", ridge)
    with stepwise(isinstance(A, OnDisk)):
        return in_place(_lstsq, key, A, b, ridge, own_work=b.size + min(A.shape), t=t)


def _one_pass_rows(d: int, eps: float) -> int:
    """With a Gaussian sketch, the squared residual grows by a factor 1 + χ²_d / χ²_{t−d+1}."""
    excess = d + 2 * math.sqrt(7 * d) + 2 * 7  # χ²_d stays below this but for exp(−7)
    return max(64, 2 * d + 16) + math.ceil(min(2.0**62, 1.2 * excess / (eps * (2 + eps))))


class _Problem(NamedTuple):
    """At unit scale, where the normal matrix and the derivatives cannot overflow."""

    A: Operator
    scale: Array  # what A is to be divided by
    b: Array
    size: Array  # what b was divided by
    ridge: Array


class _Found(NamedTuple):
    """The solution `x` of a problem whose heavy rows may have been cut down."""

    x: Array
    converged: Array
    factor: Factor | None


def _tall(A: Operator) -> Operator:
    return A.H if is_wide(A) else A


@staged
def _lstsq(key: Array, A: Operator, b: Array, ridge: Any, *, t: int | None) -> Solution:
    problem = _Problem(A, *_normalized(key, A, b, ridge))
    fixed, tall = frozen(problem), _tall(A)
    steps = 0 if t else affordable_steps(tall)
    if not steps:
        found = _factored(key, fixed, t)
    else:
        x, converged = _easy(key, fixed, steps=steps)
        found = _Found(x, converged, no_factor(tall.shape, x) if has_tracer(x) else None)
        found = unless(converged, found, lambda: _factored(key, fixed, t))
    return _finished(problem, found, b, attach=has_tracer(problem))


@compiled
def _normalized(key: Array, A: Operator, b: Array, ridge: Any) -> tuple[Array, ...]:
    dtype = np.promote_types(A.dtype, b.dtype)
    b, ridge = b.reshape(len(b), -1).astype(dtype), jnp.asarray(ridge, jnp.finfo(dtype).dtype)
    scale = magnitude(jnp.maximum(probed_size(key, A), jnp.sqrt(lax.stop_gradient(ridge))))
    size = magnitude(b, 0)
    return scale, b / size, size, divided(ridge, scale, scale)


@compiled
def _easy(key: Array, problem: _Problem, *, steps: int) -> tuple[Array, Array]:
    return unpreconditioned(key, Scaled(problem.A, problem.scale), problem.b, problem.ridge, steps)


@in_haste(False)
def _factored(key: Array, problem: _Problem, one_pass: int | None) -> _Found:
    tall = _tall(problem.A)
    t = one_pass or sketch_rows(tall)
    exact = bool(one_pass) or t == tall.shape[0]  # then the factor's own solution is wanted
    b = np.zeros((tall.shape[0], 0), problem.b.dtype) if is_wide(problem.A) else problem.b
    factor = factorize(
        key, Scaled(tall, problem.scale), b, problem.ridge, t, rough=not exact, alone=bool(one_pass)
    )
    how = "keep" if one_pass else "correct" if exact and not is_wide(problem.A) else "refine"
    return _Found(*_solved(problem, factor, how=how), factor)


def _weighted(problem: _Problem, cap: Cap | None) -> tuple[Operator, Array]:
    A, b = Scaled(problem.A, problem.scale), problem.b
    if cap is None:
        return A, b
    if is_wide(A):
        return Weighted(A.H, cap.weights).H, b
    return Weighted(A, cap.weights), b * cap.weights[:, None]


@compiled
def _solved(problem: _Problem, factor: Factor, *, how: str) -> tuple[Array, Array]:
    (A, b), x, converged = _weighted(problem, factor.cap), factor.solution, factor.sound
    if how == "correct":
        x = corrected(A.todense(), b, problem.ridge, factor)
    elif how == "refine":
        x, settled = refine(A, b, problem.ridge, factor)
        converged &= settled
    if (cap := factor.cap) is not None:
        converged &= unless(
            (cap.weights == 1).all(),
            jnp.bool(True),
            lambda: (
                holds_for_columns(cap, x, b)
                if is_wide(A)
                else holds_for_rows(cap, x, b - A.matmat(x))
            ),
        )
    return x, converged


@compiled
def _finished(problem: _Problem, found: _Found, b: Array, *, attach: bool) -> Solution:
    x, factor = found.x, found.factor
    if attach and factor:
        x = differentiable(
            *_weighted(problem, factor.cap), problem.ridge, factor.inverse, factor.null, x
        )
    if factor and factor.cap is not None and is_wide(problem.A):
        x = x * factor.cap.weights[:, None]
    x = x * (problem.size / problem.scale)
    residual = norm(problem.A.matmat(x) - b.reshape(len(b), -1), 0).reshape(b.shape[1:])
    converged = found.converged & jnp.isfinite(x).all()
    rank = factor.rank if factor else jnp.int32(min(problem.A.shape))
    return Solution(x.reshape(-1, *b.shape[1:]), residual, rank, converged)
