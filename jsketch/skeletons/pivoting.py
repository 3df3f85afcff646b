"""Randomly pivoted Cholesky, a block at a time (Epperly, Tropp and Webber, 2024a).

It works on the matrix scaled to a unit diagonal, so no entry is too large or small to square.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jsketch.execution import blocks, platform, unless, while_loop
from jsketch.linalg import dot, epsilon, inner, reciprocal, square
from jsketch.operators import Operator
from jsketch.sketches import normal


class Partial(NamedTuple):
    """A partial factorisation: the scaled matrix is F Fᴴ, plus a remainder.

    Attributes:
        F: the factor, which is zero beyond its first `used` columns. `F` and `pivots` both have
            space for one block beyond the k columns.
        residual: the diagonal of the remainder.
        spoiled: whether the remainder has proved indefinite, even if only by rounding.
        going: whether another round is to follow.
    """

    F: Array
    pivots: Array
    used: Array
    residual: Array
    rounds: Array
    spoiled: Array
    going: Array


class _Thinning(NamedTuple):
    """The state of the rejection sampling that thins one block of drawn pivots."""

    taken: Array
    chosen: Array
    candidates: Array  # which of the draws may yet be accepted
    diagonal: Array
    rows: Array  # of [R, R⁻ᴴ], for the Cholesky factor R of the chosen draws


def _thinned(H: Array, bars: Array, width: int, free_columns: Array) -> _Thinning:
    """Accepts and eliminates, in turn, each drawn pivot whose residual is above its threshold.

    H is the remainder on the drawn rows and columns, and `bars` holds the thresholds. No more than
    `width` pivots are accepted, and no more than `free_columns`.
    """
    draws = jnp.arange(len(H))
    slots = jnp.arange(width)

    def accept(last: _Thinning) -> _Thinning:
        j = last.candidates.argmax()
        here = slots == last.taken
        row = jnp.append(H[j], here) - (last.rows[:, j, None].conj() * last.rows).sum(0)
        row *= lax.rsqrt(last.diagonal[j])
        diagonal = last.diagonal - square(row[: len(H)])
        candidates = (draws > j) & (diagonal > bars)
        chosen = jnp.where(here, j.astype(np.int32), last.chosen)
        return _Thinning(
            last.taken + 1, chosen, candidates, diagonal, last.rows.at[last.taken].set(row)
        )

    diagonal = jnp.diagonal(H).real
    rows = jnp.zeros((width, len(H) + width), H.dtype)
    start = _Thinning(jnp.int32(0), jnp.zeros(width, np.int32), diagonal > bars, diagonal, rows)
    return while_loop(
        lambda s: s.candidates.any() & (s.taken < jnp.minimum(width, free_columns)),
        accept,
        start,
        stride=width,
    )


def block_width(n: int, k: int) -> int:
    """Returns the most pivots that one round may accept, for a matrix of order n and rank k."""
    return min(k, max(8, min(128, platform.WORK // n)))


def pivoted(
    key: Array,
    A: Operator,
    diagonal: Array,
    importance: Array,
    k: int,
    pays: Callable[[Partial, Array], Array] | None = None,
) -> Partial:
    """Returns a partial Cholesky factor with up to `k` columns, of A scaled to a unit diagonal.

    Each pivot is drawn in proportion to `importance` times the diagonal of the scaled remainder.
    After each round, the optional `pays` is called with the state and the squared entries of the
    newest columns, and returns whether to go on.
    """
    n = len(diagonal)
    dtype = A.dtype
    floor = 16 * epsilon(diagonal)
    width = block_width(n, k)
    units = reciprocal(jnp.sqrt(abs(diagonal)))
    slots = jnp.arange(width)
    search = "scan" if platform.is_cpu() else "compare_all"  # which is one launch

    def mass(residuals: Array) -> Array:
        return (importance[:, None] * abs(residuals)).sum(0)

    def one_round(last: Partial) -> Partial:
        weights = jnp.cumsum(jnp.where(last.residual > floor, last.residual * importance, 0))
        u, v = ndtr(normal(key, (2, 2 * width), weights.dtype, last.rounds))
        drawn = jnp.minimum(
            jnp.searchsorted(weights, u * weights[-1], method=search), n - 1
        ).astype(np.int32)
        rows = A.rows(drawn)
        known = last.F[drawn].conj().T
        H = units[drawn, None] * rows[:, drawn] * units[drawn] - inner(known, known)
        # A draw is kept with the share of its residual that the earlier ones have left it.
        bars = jnp.maximum(jnp.maximum(v, 1e-3) * jnp.diagonal(H).real, floor)
        usable = last.residual[drawn] > floor
        kept = _thinned(H, jnp.where(usable, bars, np.inf), width, k - last.used)
        pivots = drawn[kept.chosen]
        inverse = kept.rows[:, len(H) :].conj().T
        overlap = dot(known[:, kept.chosen], inverse)
        new = units[:, None] * inner(rows[kept.chosen], units[pivots, None] * inverse)
        new -= blocks.on_prefix(
            lambda m: dot(last.F[:, :m], overlap[:m]), last.used, blocks.quarters(k + width)
        )

        def best_count() -> Array:
            """Returns how many of the new columns to keep, for the least error.

            On an indefinite remainder, the last columns add more error than they remove.
            """
            partial = dot(square(new), jnp.tri(width + 1, width, -1, weights.dtype).T)
            errors = jnp.nan_to_num(mass(last.residual[:, None] - partial), nan=np.inf)
            return jnp.minimum(errors.argmin(), kept.taken).astype(np.int32)

        def left(count: Array) -> Array:
            """Returns the diagonal of the remainder after `count` new columns.

            Entries at the level of rounding become zero, or the rounding in a large entry could
            outweigh all that remains of small ones.
            """
            residual = last.residual - jnp.where(slots < count, square(new), 0).sum(1)
            residual = residual.at[jnp.where(slots < count, pivots, n)].set(0, mode="drop")
            return jnp.where(abs(residual) <= floor, 0, residual)

        residual = left(kept.taken)
        sound = mass(residual[:, None])[0] <= 1.5 * (importance * residual).sum()
        count = unless(sound, kept.taken, best_count)
        new = jnp.where(slots < count, new, 0)
        # Draws that proved to be rounding are struck off, so that every round makes progress.
        spent = jnp.where(jnp.diagonal(H).real > floor, n, drawn)
        residual = left(count).at[spent].min(0, mode="drop")
        state = Partial(
            lax.dynamic_update_slice_in_dim(last.F, new, last.used, 1),
            lax.dynamic_update_slice_in_dim(last.pivots, pivots, last.used, 0),
            last.used + count,
            residual,
            last.rounds + 1,
            ~sound,
            sound & (last.used + count < k) & (last.rounds < k + 8) & (residual > floor).any(),
        )
        return state._replace(going=state.going & pays(state, square(new))) if pays else state

    F = jnp.zeros((n, k + width), dtype)
    pivots = jnp.zeros(k + width, np.int32)
    zero = jnp.int32(0)
    start = Partial(F, pivots, zero, jnp.sign(diagonal), zero, jnp.bool(False), jnp.bool(True))
    return while_loop(lambda state: state.going, one_round, start)
