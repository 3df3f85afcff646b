"""The singular triplets of a tall A by Lanczos on AᴴA, which orthogonalises only the short side.

Squaring hides values far below the largest. So each round ends with the check on A itself, and the
next round, if any, deflates the large values that have converged.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import compiled, is_eager, itemwise, unless, while_loop
from jsketch.linalg import epsilon, orthonormal
from jsketch.linalg.lanczos import LanczosResult, lanczos
from jsketch.operators import Operator, item_data
from jsketch.operators.derived import Deflated, Scaled, normalized
from jsketch.spectral.methods.check import (
    RIGHT,
    STEPS,
    Decomposition,
    Request,
    Triplets,
    accurate,
    from_right_vectors,
    resolved,
)
from jsketch.spectral.methods.choice import Method, step_budget
from jsketch.spectral.methods.warm import Warm, warm_start
from jsketch.stats import charged, tally

ROUNDS = 24


class _Round(NamedTuple):
    """The state between two rounds, each of which is a run of Lanczos and a check on A."""

    going: Array
    rounds: Array
    steps: Array
    deflated: Array  # how many leading triplets
    stalls: Array  # rounds that deflated nothing new, each of which tightens the tolerance
    found: Decomposition


@compiled(in_stages=True)
def by_lanczos(key: Array, A: Operator, request: Request, *, method: Method) -> Decomposition:
    """Returns the triplets of the first round that passes the check, or else of the last."""

    def rounds() -> Decomposition:
        # One round is the rule. Without the deflation it compiles a fifth sooner, but a traced
        # program would then hold Lanczos twice.
        scale, warm, first = _initial_state(
            key, A, request.tol, request.start, method=method, first_round=is_eager()
        )
        step = functools.partial(_round, key, Scaled(A, scale), request.tol, warm, method=method)
        return while_loop(lambda last: last.going, step, first).found

    return itemwise(item_data(A, key), rounds)


@compiled
def _initial_state(
    key: Array, A: Operator, tol: Any, start: Array | None, *, method: Method, first_round: bool
) -> tuple[Array, Warm | None, _Round]:
    """Returns the scale of A, the warm start if any, and the state for the loop over rounds.

    With `first_round`, that state is the one after a first round with no deflation.
    """
    B = normalized(key, A.linearized())
    k = method.k
    warm = None if start is None else warm_start(key, B, tol, start, k)
    known = warm.known if warm else None
    U, V = (jnp.zeros((n, k), A.dtype) for n in A.shape)
    s = jnp.zeros(k, B.scale.dtype)
    stats = tally("lanczos", 1 + (warm.products if warm else 0))
    nothing = Decomposition(Triplets(U, s, V, s), jnp.bool(False), stats)
    zero = jnp.int32(0)
    state = _Round(jnp.bool(True), zero, zero, zero, zero, nothing)
    if first_round:
        budget = step_budget(method.plan, method.max_iters)
        pairs = lanczos(
            key, B.gram, B, method.plan, 0.9 * tol, budget, known=known, first_draw=STEPS
        )
        state = _end_of_round(key, B, tol, pairs, warm, state, method)
    return B.scale, warm, state


@compiled
def _round(
    key: Array, B: Scaled, tol: Any, warm: Warm | None, last: _Round, *, method: Method
) -> _Round:
    """Runs one round of Lanczos on B with its converged leading triplets deflated."""
    B = Scaled(B.source.linearized(), B.scale)
    before = last.found.triplets
    s = before.s

    deflated = deflatable(before, tol, last.deflated, s[-1])
    stalls = last.stalls + ((deflated <= last.deflated) & (last.rounds > 0))
    index = np.arange(method.k, dtype=np.int32)
    locked = jnp.where(index < deflated, before.V, 0)

    pairs = lanczos(
        key,
        Deflated(B, locked).gram,
        B,
        method.plan,
        0.9 * tol / (1 + 3 * stalls).astype(s.dtype),
        step_budget(method.plan, method.max_iters) - last.steps,
        wanted=method.k - deflated,
        known=warm.known._replace(good=warm.good & (last.rounds == 0)) if warm else None,
        deflated_norm=(s[0] / B.scale) ** 2,
        first_draw=STEPS + last.steps,
    )
    V = joined(key, locked, deflated, pairs.vectors)
    state = last._replace(deflated=deflated, stalls=stalls)
    return _end_of_round(key, B, tol, pairs._replace(vectors=V), warm, state, method)


def deflatable(found: Triplets, tol: Any, deflated: Array, least: Array) -> Array:
    """Counts the leading triplets that are accurate, far above `least` and clear of rounding."""
    s = found.s
    visible = s > epsilon(s) ** 0.25 * s[deflated]
    return jnp.argmin(accurate(found, tol) & (s > 2 * least) & visible).astype(np.int32)


def joined(key: Array, locked: Array, deflated: Array, vectors: Array) -> Array:
    """Returns the first `deflated` columns of `locked`, then `vectors`, made orthonormal."""
    index = np.arange(locked.shape[1], dtype=np.int32)
    V = jnp.where(index < deflated, locked, vectors[:, index - deflated])
    return orthonormal(key, RIGHT, V)


def _end_of_round(
    key: Array,
    B: Scaled,
    tol: Any,
    pairs: LanczosResult,
    warm: Warm | None,
    state: _Round,
    method: Method,
) -> _Round:
    """Returns the state after a round, whose Ritz vectors are checked here on A itself."""
    fresh = functools.partial(from_right_vectors, key, B.source, pairs.vectors)
    checked: Any = np.int32(method.k)
    if warm and len(warm.good) == method.k:  # if nothing better turned up, the check is at hand
        unchanged = warm.good.all() & pairs.converged & ~pairs.changed & (state.rounds == 0)
        U, s, V, residuals = warm.triplets
        found = unless(unchanged, Triplets(U, s * B.scale, V, residuals * B.scale), fresh)
        checked = jnp.where(unchanged, 0, checked)
    else:
        found = fresh()
    converged = (
        pairs.converged
        & accurate(found, tol).all()
        & resolved(found.s, found.s[state.deflated], tol)
    )
    stats = charged(state.found.stats, 2 * (pairs.steps * method.plan.block + checked))
    rounds = state.rounds + 1
    steps = state.steps + pairs.steps
    within = (
        (rounds < ROUNDS)
        & (steps < step_budget(method.plan, method.max_iters))
        & (state.stalls < 2)
    )
    going = ~converged & within & jnp.isfinite(found.s[0])
    return state._replace(
        going=going, rounds=rounds, steps=steps, found=Decomposition(found, converged, stats)
    )
