"""The direct and the iterative route to a tall matrix's singular triplets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.linalg import epsilon, magnitude, orthonormal, thin_svd
from jsketch.linalg.lanczos import Known, Plan, lanczos
from jsketch.operators import Operator
from jsketch.operators.derived import Deflated, Scaled, probed_size
from jsketch.spectral.check import (
    Outcome,
    Triplets,
    accurate,
    completed,
    measured,
    rayleigh_ritz,
    resolved,
)
from jsketch.spectral.costs import step_budget
from jsketch.tracing import compiled, has_tracer, staged, while_loop

_ROUNDS = 24
LEFT, _RIGHT, STEPS = 1, 2, 3  # draws of the key


@compiled
def direct(A: Operator, *, k: int) -> Outcome:
    U, s, V = (x[..., :k] for x in thin_svd(A.todense()))
    return Outcome(measured(A, U, s, V, A.matmat(V)), jnp.isfinite(s).all())


@compiled
def in_span(A: Operator, X: Array, tol: Any) -> Outcome:
    found = rayleigh_ritz(A, X)
    return Outcome(found, accurate(found, tol).all())


class _Round(NamedTuple):
    scale: Array  # what A is divided by before it is squared
    rounds: Array
    steps: Array
    locks: Array  # how many leading triplets are deflated
    stuck: Array  # rounds that locked nothing new
    outcome: Outcome


@staged
def iterative(
    key: Array, A: Operator, tol: Any, start: Array | None, *, plan: Plan, max_iters: int
) -> Outcome:
    """By Lanczos on AᴴA, which needs to orthogonalise only the short side.

    Squaring hides values far below the largest. So each round ends with the check on A itself,
    and the next one, if any, deflates the large values that have converged.
    """
    budget, first = step_budget(plan, max_iters), None
    if not has_tracer((key, A, tol, start)):  # one round is the rule, and compiles faster alone
        first = _first_round(key, A, tol, start, plan=plan, budget=budget)
        if not has_tracer(first) and first.outcome.converged:
            return first.outcome
    return _rounds(key, A, tol, start, first, plan=plan, budget=budget)


def _scale(key: Array, A: Operator) -> Array:
    return magnitude(probed_size(key, A))


def known_pairs(A: Scaled, tol: Any, start: Array | None) -> Known | None:
    if start is None:
        return None
    earlier = rayleigh_ritz(A, jnp.where(jnp.isfinite(start), start, 0))
    return Known(earlier.s**2, earlier.V, accurate(earlier, 0.7 * tol))


def _checked(key: Array, A: Scaled, V: Array, tol: Any, settled: Array, locks: Any) -> Outcome:
    found = completed(key, LEFT, A.source, V, A.scale)
    return Outcome(
        found, settled & accurate(found, tol).all() & resolved(found.s, found.s[locks], tol)
    )


@compiled
def _first_round(
    key: Array, A: Operator, tol: Any, start: Array | None, *, plan: Plan, budget: int
) -> _Round:
    B, zero = Scaled(A, _scale(key, A)), jnp.int32(0)
    pairs = lanczos(
        key, B.gram, B, plan, 0.9 * tol, budget, known=known_pairs(B, tol, start), first_draw=STEPS
    )
    return _Round(
        B.scale,
        zero + 1,
        pairs.steps,
        zero,
        zero,
        _checked(key, B, pairs.vectors, tol, pairs.settled, 0),
    )


@compiled
def _rounds(
    key: Array,
    A: Operator,
    tol: Any,
    start: Array | None,
    first: _Round | None,
    *,
    plan: Plan,
    budget: int,
) -> Outcome:
    B, (n, m), k = Scaled(A, first.scale if first else _scale(key, A)), A.shape, plan.k
    index, known = np.arange(k, dtype=np.int32), None if first else known_pairs(B, tol, start)

    def one_round(last: _Round) -> _Round:
        # Of the values that the last round could see, those far above the rest are deflated.
        before, s = last.outcome.found, last.outcome.found.s
        visible = s > epsilon(s) ** 0.25 * s[last.locks]
        locks = jnp.argmin(accurate(before, tol) & (s > 2 * s[-1]) & visible).astype(np.int32)
        locked, stuck = index < locks, last.stuck + ((locks <= last.locks) & (last.rounds > 0))
        pairs = lanczos(
            key,
            Deflated(B, jnp.where(locked, before.V, 0)).gram,
            B,
            plan,
            0.9 * tol / (1 + 3 * stuck).astype(s.dtype),
            budget - last.steps,
            wanted=k - locks,
            known=known and known._replace(good=known.good & (last.rounds == 0)),
            noise=(s[0] / B.scale) ** 2,
            first_draw=STEPS + last.steps,
        )
        V = orthonormal(key, _RIGHT, jnp.where(locked, before.V, pairs.vectors[:, index - locks]))
        outcome = _checked(key, B, V, tol, pairs.settled, locks)
        return _Round(B.scale, last.rounds + 1, last.steps + pairs.steps, locks, stuck, outcome)

    def keep_going(last: _Round) -> Array:
        found, converged = last.outcome
        within = (last.rounds < _ROUNDS) & (last.steps < budget) & (last.stuck < 2)
        return ~converged & within & jnp.isfinite(found.s[0])

    s, zero = jnp.zeros(k, B.scale.dtype), jnp.int32(0)
    nothing = Triplets(jnp.zeros((n, k), A.dtype), s, jnp.zeros((m, k), A.dtype), s)
    first = first or _Round(B.scale, zero, zero, zero, zero, Outcome(nothing, jnp.bool(False)))
    return while_loop(keep_going, one_round, first).outcome
