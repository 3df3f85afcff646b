"""The solution of a scaled positive definite system by iterative refinement, and its derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jsketch.execution import (
    compiled,
    derivative_rule,
    first_success,
    per_platform,
    stop_gradient,
    unless,
)
from jsketch.floats import by_parts
from jsketch.functions.preconditioners import Cholesky, Given, Preconditioner, preconditioner
from jsketch.functions.system import SolvePlan, SolvePlans, System, each_alone
from jsketch.linalg import (
    Correction,
    Iterate,
    conjugate_gradient,
    epsilon,
    implicit_solve,
    norm,
    refine,
    tangent_of,
)
from jsketch.linalg.implicit import perturbed
from jsketch.linalg.products import column_dots
from jsketch.operators import Operator
from jsketch.stats import Stats, charged, tally

_ROUNDS = 8  # of iterative refinement


class Equations(NamedTuple):
    """The system M X = B, with the relative residuals `tol` to aim at and `accepted` at worst.

    Attributes:
        inverse: the caller's approximation of M⁻¹, up to a factor.
    """

    key: Array
    system: System
    B: Array
    tol: Array
    accepted: Array
    inverse: Operator | None


class Found(NamedTuple):
    """The solution of the scaled system, with its residual norms and how the iteration ended.

    Attributes:
        finished: whether the iteration ended by its goal or by rounding, and not by its budget.
    """

    X: Array
    residuals: Array
    finished: Array
    definite: Array
    stats: Stats

    def settles(self, plan: SolvePlan) -> Array:
        """Whether no later plan is needed. A caller's preconditioner may cause a breakdown."""
        return self.definite if plan.kind == "given" else self.finished


class _Start(NamedTuple):
    X: Array
    R: Array  # its residual
    suffices: Array


def solution(problem: Equations, start: Array | None, plans: SolvePlans) -> Found:
    """Returns the solution of M X = B, from any `start`. Only its X is differentiable."""
    if start is None:
        return _iterated(plans, problem, None)
    found = _unless_solved(plans, problem, _examined(*stop_gradient((problem, start))))
    return found._replace(stats=charged(found.stats, 2 * start.shape[1]))  # type: ignore[no-any-return]


def _examined(problem: Equations, X: Array) -> _Start:
    """Returns the start's useful columns, their residual, and whether they already suffice.

    A column is kept if its error is less than that of zero, in the norm that CG lowers.

    A second product, with a multiple of X, differs by rounding alone. No step would get far below
    that difference.
    """
    B = problem.B
    image, again = jnp.hsplit(problem.system.M.matmat(jnp.hstack([X, 0.7 * X])), 2)
    kept = column_dots(X, 2 * B - image) > 0
    rounding = jnp.where(kept, norm(again - 0.7 * image, 0) / 0.7, 0)
    R = jnp.where(kept, B - image, B)
    lengths = norm(B, 0)
    goal = jnp.clip(2 * rounding, problem.tol * lengths, problem.accepted * lengths)
    suffices = (norm(R, 0) <= goal).all() & jnp.isfinite(problem.system.scale)
    return _Start(jnp.where(kept, X, 0), R, suffices)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unless_solved(plans: SolvePlans, problem: Equations, start: _Start) -> Found:
    """Returns the start if it suffices, with no preconditioner built, and otherwise iterates."""
    stats = tally(plans[0].method, 0)
    found = Found(start.X, norm(start.R, 0), jnp.bool(True), jnp.bool(True), stats)
    return unless(start.suffices, found, lambda: _iterated(plans, problem, start))


@derivative_rule(_unless_solved)
def _unless_solved_jvp(plans: SolvePlans, primals: Any, tangents: Any) -> Any:
    """A derivative needs the preconditioner whatever the start."""
    problem, start = primals
    moving, change, rebuilt = perturbed(problem, tangents[0])
    return jax.jvp(lambda moving: _iterated(plans, rebuilt(moving), start), (moving,), (change,))


def _iterated(plans: SolvePlans, problem: Equations, start: _Start | None) -> Found:
    """Builds the first plan's preconditioner, and returns the solution with its derivative."""
    key, system, B, tol, _, inverse = stop_gradient(problem)
    log_reduction = jnp.log(2 / tol).astype(system.scale.dtype)

    def solve() -> tuple[Preconditioner, Found]:
        if plans[0].kind == "given":
            P, products = Given.of(key, system, inverse)
        else:
            P, products = preconditioner(key, system, log_reduction, plan=plans[0])
        found = _solved(key, system, P, B, tol, plans, start)
        return P, found._replace(stats=charged(found.stats, products))

    P, found = each_alone(system, plans, solve)
    return found._replace(X=differentiable(plans, key, problem.system, P, problem.B, tol, found.X))


def _solved(
    key: Array,
    system: System,
    P: Preconditioner,
    B: Array,
    tol: Any,
    plans: SolvePlans,
    start: _Start | None = None,
) -> Found:
    """Returns M⁻¹ B by the first plan with its preconditioner P, or by the second if that fails."""

    def second(failed: Any) -> Found:
        other, products = preconditioner(key, system, np.float32(0), plan=plans[1])
        found = _refined(system, other, B, tol, start, plan=plans[1])
        return found._replace(stats=charged(found.stats, failed.stats.products + products))

    attempts = [lambda _: _refined(system, P, B, tol, start, plan=plans[0]), second]
    return first_success(attempts[: len(plans)], lambda found: found.settles(plans[0]))


class _Round(NamedTuple):
    R: Array
    residuals: Array
    met: Array  # whether the last solve reached its goal
    definite: Array


@compiled
@per_platform
def _refined(
    system: System, P: Preconditioner, B: Array, tol: Any, start: _Start | None, *, plan: SolvePlan
) -> Found:
    """Returns M⁻¹ B by rounds of refinement, each a solve with P or a run of conjugate gradients.

    The recurrence's residual drifts from the true one, so rounds go on while they halve that.
    """
    M = system.M.linearized()
    B = B.astype(jnp.promote_types(B.dtype, M.dtype))
    lengths = norm(B, 0)
    goal = (tol * lengths).astype(lengths.dtype)

    def inverse(R: Array) -> Array:
        """P has the dtype of M, and B may be wider."""
        narrow = R.astype(
            jnp.promote_types(M.dtype, np.complex64) if R.dtype.kind == "c" else M.dtype
        )
        return (P.solve(narrow) if M.dtype.kind == "c" else by_parts(P.solve, narrow)).astype(
            R.dtype
        )

    def solve(last: _Round) -> tuple[Array, Any, Array, Array]:
        """The correction, its products, whether it met its goal, and whether M seemed definite."""
        if isinstance(P, Cholesky):
            return inverse(last.R), 0, jnp.bool(True), jnp.isfinite(P.R[-1, -1])
        aim = jnp.maximum(0.7 * goal, epsilon(B) * last.residuals)
        run = conjugate_gradient(
            M.matmat, last.R, aim, plan.steps, precondition=inverse, min_curvature=2
        )
        return run.X, run.products, run.met.all(), run.definite.all()

    def correct(last: Iterate) -> Correction:
        change, products, met, definite = solve(last.state)
        R = B - M.matmat(last.solution + change)
        residuals = norm(R, 0)
        gaining = ((residuals > goal) & (residuals < last.state.residuals / 2)).any()
        state = _Round(R, residuals, met, definite)
        return Correction(change, ~(gaining & met & definite), products + B.shape[1], state)

    X, R = (start.X, start.R) if start else (jnp.zeros_like(B), B)
    state = _Round(R, norm(R, 0) if start else lengths, jnp.bool(True), jnp.bool(True))
    end = refine(correct, X, _ROUNDS, state=state)
    _, residuals, met, definite = end.state
    return Found(
        end.solution, residuals, met | ~definite, definite, tally(plan.method, end.products)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    plans: SolvePlans, key: Array, system: System, P: Preconditioner, B: Any, tol: Any, X: Array
) -> Array:
    """Returns X = M⁻¹ B, with its derivatives. B may be None if it is constant."""
    return X


@derivative_rule(differentiable)
def _differentiable_jvp(plans: SolvePlans, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """M dX = dB − dM X. A solve that runs out of steps gives NaN."""
    key, system, P, _, tol, _ = primals
    dB = tangents[3]
    X = differentiable(plans, *primals)

    def solve(B: Array) -> Array:
        found = _solved(key, system, P, B, tol, plans)
        return jnp.where(found.finished & found.definite, found.X, np.nan)

    change = -tangent_of(lambda system: system.M.matmat(X), system, tangents[1])
    if dB is not None and not isinstance(dB, SymbolicZero):
        change += dB
    return X, implicit_solve(system.M.matmat, change, solve)
