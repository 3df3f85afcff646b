"""Lanczos for as many triplets as an error takes, up to a static k. It can be traced.

At each test of convergence, the rule for the rank says how many pairs must pass. That only steers
the run: each round ends by measuring the error on A itself. As in `methods/lanczos.py`, the next
round, if any, deflates the large values, whose squares would hide the small ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import cond, while_loop
from jsketch.linalg import epsilon, orthonormal
from jsketch.linalg.lanczos import KrylovDecomposition, LanczosResult, Plan, lanczos
from jsketch.linalg.products import column_dots
from jsketch.operators.derived import Deflated, Scaled
from jsketch.spectral.methods.check import (
    RIGHT,
    STEPS,
    Decomposition,
    Triplets,
    accurate,
    from_right_vectors,
    resolved,
)
from jsketch.spectral.methods.lanczos import ROUNDS, deflatable, joined
from jsketch.spectral.rank import probes, rule
from jsketch.spectral.rank.remainder import remainder
from jsketch.stats import charged, tally

_FAINT = 100  # a Ritz value below this many epsilons of the largest waits for a deflation


class Task(NamedTuple):
    """The problem of a search: a tall matrix with entries of order one, and the `error` to meet.

    `total` is the squared Frobenius norm of A, or None if that is unknown.
    """

    A: Scaled
    total: Array | None
    error: Array
    tol: Array


class Ranked(NamedTuple):
    """Triplets, and a `rank` that surely meets the error.

    If all the triplets together do not meet the error, `rank` is greater than their number.
    """

    found: Decomposition
    rank: Array


class _Round(NamedTuple):
    going: Array
    rounds: Array
    steps: Array
    stalls: Array  # rounds that made no progress, each of which tightens the tolerance
    deflated: Array  # how many leading triplets
    least: Array  # a rank that an earlier round has shown to be needed
    trace: Array  # a lower and an upper bound on what the deflated triplets leave of ‖A‖²
    result: Ranked


def ranked_by_lanczos(key: Array, task: Task, plan: Plan, budget: int, *, gives_up: bool) -> Ranked:
    """Returns `plan.k` triplets and the rank that meets the error, in at most `budget` steps.

    With `gives_up`, the search stops as soon as `plan.k` triplets look too few.
    """
    U, V = (jnp.zeros((n, plan.k), task.A.dtype) for n in task.A.shape)
    s = jnp.zeros(plan.k, task.error.dtype)
    nothing = Decomposition(Triplets(U, s, V, s), jnp.bool(False), tally("lanczos", 0))
    zero = jnp.int32(0)
    trace = jnp.full(2, 0 if task.total is None else task.total, s.dtype)
    start = _Round(jnp.bool(True), zero, zero, zero, zero, zero, trace, Ranked(nothing, zero))

    def one_round(last: _Round) -> _Round:
        pairs = _pairs(key, task, last, plan, budget, gives_up)
        return _end_of_round(key, task, last, pairs, plan, budget)

    return while_loop(lambda last: last.going, one_round, start).result


def _first_probe(last: _Round) -> Array:
    """Returns the number of the key's first draw for this round's probes.

    It lies beyond any draw that the steps of Lanczos can reach within `step_budget`.
    """
    return 3 * 2**29 + 2**10 * last.rounds


def _locked(key: Array, A: Scaled, found: Triplets, deflated: Array) -> Array:
    """Returns the right vectors to deflate, padded with zeros, after a step of subspace iteration.

    Without that step, a residual of tol · sᵢ would pass on to each later triplet j, which is
    allowed only tol · sⱼ. The step multiplies that part of the residual by (sⱼ / sᵢ)².
    """
    V = cond(
        deflated > 0, lambda: orthonormal(key, RIGHT, A.rmatmat(found.U), None), lambda: found.V
    )
    return jnp.where(np.arange(V.shape[1], dtype=np.int32) < deflated, V, 0)


def _pairs(
    key: Array, task: Task, last: _Round, plan: Plan, budget: int, gives_up: bool
) -> LanczosResult:
    """Runs one round of Lanczos on the deflated matrix.

    The result's vectors are the deflated ones and then the new ones. Its `wanted` counts the
    vectors of both kinds that had to converge, or is zero if the round gave up.
    """
    before = last.result.found.triplets
    s = before.s
    eps = epsilon(s)
    locked = _locked(key, task.A, before, last.deflated)
    captured = jnp.where(np.arange(plan.k, dtype=np.int32) < last.deflated, s**2, 0).sum()
    rest = Deflated(task.A, locked)
    most_new = plan.k - last.deflated
    probed = probes.probed(key, rest, _first_probe(last)) if task.total is None else None

    def wanted(space: KrylovDecomposition, values: Array) -> Array:
        """Returns how many new pairs must converge to meet the error, or zero to give up."""
        values = jnp.maximum(values, 0)
        if probed is None:
            low, high = jnp.maximum(last.trace - values.sum(), 0)
        else:
            low, high = probes.bounds(probes.outside(space, *probed))
        rounding = rule.rounding_of_squares(eps, task.tol)
        spectrum = rule.RitzValues(values, 0, low, high)
        ranks = rule.rank_bounds(spectrum, task.error, rounding, captured)
        faint = _FAINT * eps * values[0]
        visible = rule.first(values <= faint)
        # Copies of a large value may be missing from the space, and then too much is outside it.
        outside = low if probed is None else (low + high) / 2
        only_faint = (visible < space.size) & (outside <= task.A.shape[1] * faint)
        count = jnp.maximum(ranks.upper, last.least - last.deflated)
        count = jnp.where(only_faint, jnp.minimum(count, visible), count)
        # In a basis so large, the leading k Ritz values hold most of what they ever will.
        is_large = space.size >= min(2 * plan.k, plan.size)
        hopeless = gives_up & is_large & (jnp.minimum(count, ranks.lower) > most_new)
        return jnp.where(hopeless, 0, jnp.clip(count, 1, most_new))

    pairs = lanczos(
        key,
        rest.gram,
        task.A,
        plan,
        0.9 * task.tol / (1 + 3 * last.stalls).astype(s.dtype),
        budget - last.steps,
        wanted=wanted,
        deflated_norm=s[0] ** 2,
        first_draw=STEPS + last.steps,
    )
    return pairs._replace(
        vectors=joined(key, locked, last.deflated, pairs.vectors),
        wanted=jnp.where(pairs.wanted == 0, 0, last.deflated + pairs.wanted),
    )


def _end_of_round(
    key: Array, task: Task, last: _Round, pairs: LanczosResult, plan: Plan, budget: int
) -> _Round:
    """Checks the triplets and the error on A itself, and prepares the next round."""
    A, total, error, tol = task
    k = plan.k
    index = np.arange(k, dtype=np.int32)
    count = pairs.wanted
    image = A.matmat(pairs.vectors)
    found = from_right_vectors(key, A, pairs.vectors, image)
    s = found.s
    gains = s * (2 * column_dots(found.U, image) - s)
    left = remainder(key, _first_probe(last) + 1, A, found, gains, total, count, error, tol)

    size = jnp.clip(left.rank, 1, k)
    converged = (
        pairs.converged
        & (size <= count)
        & (accurate(found, tol) | (index >= size)).all()
        & resolved(s, s[last.deflated], tol, size - 1)
    )
    products = 2 * (pairs.steps * plan.block + k + probes.BLOCK * (total is None)) + left.products
    stats = charged(last.result.found.stats, products + (last.deflated > 0).astype(np.int32) * k)

    deflated = jnp.minimum(deflatable(found, tol, last.deflated, s[count.clip(max=k - 1)]), count)
    least = jnp.maximum(last.least, jnp.minimum(size, count + 2 + count // 8))
    stalls = last.stalls + ((deflated <= last.deflated) & (least <= last.least))
    trace = jnp.stack([left.low, left.high]) + jnp.where(index < deflated, 0, gains).sum()
    rounds = last.rounds + 1
    steps = last.steps + pairs.steps
    within = (rounds < ROUNDS) & (steps < budget) & (stalls < 3)
    going = ~converged & (count > 0) & within & jnp.isfinite(s[0])
    result = Ranked(Decomposition(found, converged, stats), left.rank)
    return _Round(going, rounds, steps, stalls, deflated, least, trace, result)
