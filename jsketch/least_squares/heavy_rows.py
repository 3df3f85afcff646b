"""Rows so much longer than the others that, in working precision, they would drown them.

Such a row acts as a constraint. Once it is 1/√eps times the rest, more weight moves the solution
only by rounding, so it can be down-weighted to that. The result then says
whether the rows did act as constraints: they do not if they contradict each other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch.least_squares.rank import Rank
from jsketch.linalg import dot, epsilon, inner, magnitude, norm, reciprocal

_SLACK = 300  # covers the condition of the heavy rows among themselves


class HeavyRows(NamedTuple):
    weights: Array  # (n,), powers of two, which are 1 but for the rows that were down-weighted
    units: Array  # (d,), the units of the columns, in which the next two are measured
    level: Array  # the length that rows were scaled down to
    light: Array  # a typical singular value of the other rows, or zero if there are none


def no_heavy_rows(shape: tuple[int, int], like: Array) -> HeavyRows:
    one = jnp.ones((), like.dtype)
    return HeavyRows(jnp.ones(shape[0], like.dtype), jnp.ones(shape[1], like.dtype), one, one)


def weigh_rows(found: Rank, ridge: Array, *, one_pass: bool) -> HeavyRows:
    """Returns the weights. No more rows than the rank can be independent constraints."""
    lengths = found.lengths
    d = len(found.units)
    longest = lax.top_k(jnp.append(lengths, 0), d + 1)[0]
    rest = norm(jnp.where(lengths <= longest[found.rank], lengths, 0))
    light = jnp.hypot(rest, jnp.sqrt(ridge) * norm(1 / found.units)) / d**0.5
    # With no other rows, all are met exactly whatever their weights. But a sketched
    # problem meets them only to its noise, which a low weight magnifies.
    ratio = epsilon(light) ** -0.5  # a row this many times the rest is a constraint
    level = jnp.where(
        light > 0, light * ratio, longest[found.rank - 1] * (ratio if one_pass else 1)
    )
    share = jnp.where(lengths > 2 * level, level * reciprocal(lengths), 1)
    return HeavyRows(magnitude(share[None], 0), found.units, level, light)


def holds_for_rows(heavy: HeavyRows, x: Array, residual: Array) -> Array:
    """Whether the down-weighted rows are met to rounding. `residual` is weighted.

    Such a row has the length `level`, so computing it errs by eps · level · ‖x‖. And its residual
    balances the pull light · ‖r‖ of the other rows, so it is light · ‖r‖ / level, which by the
    choice of the level is eps · level · ‖r‖ / light.
    """
    cut = (heavy.weights < 1)[:, None]
    rest = norm(jnp.where(cut, 0, residual), 0) * reciprocal(heavy.light)
    size = heavy.level * (norm(heavy.units[:, None] * x, 0) + rest)
    return ((abs(residual) <= _SLACK * epsilon(size) * size) | ~cut | (heavy.light == 0)).all()


def unmet(heavy: HeavyRows, x: Array, residual: Array) -> Array:
    """Returns the residual of the down-weighted rows where it is above their rounding, or zero."""
    rounding = 8 * epsilon(x) * heavy.level * norm(heavy.units[:, None] * x, 0)
    return jnp.where((heavy.weights < 1)[:, None] & (abs(residual) > rounding), residual, 0)


def barely_moved(heavy: HeavyRows, x: Array, P: Array, pull: Array) -> Array:
    """Whether down-weighting moved x by less than 1%. `pull` is Aᴴ times what is `unmet`.

    At their full weight the rows would be met, which would move x by (AᴴA)⁻¹ pull ≈ P Pᴴ pull. That
    is large if they are nearly dependent, or if the other rows' residual dwarfs those rows.
    """
    shift = heavy.units[:, None] * dot(P, inner(P, pull))
    return ~(norm(shift, 0) > 0.01 * norm(heavy.units[:, None] * x, 0)).any()


def holds_for_columns(heavy: HeavyRows, x: Array, b: Array) -> Array:
    """For the adjoint's minimum-norm solution: whether its down-weighted unknowns do not cancel.

    Each adds level · |x| to A x. Unless they cancel, that is no more than ‖b‖ plus what the other
    unknowns add.
    """
    cut = (heavy.weights < 1)[:, None]
    size = norm(b / heavy.units[:, None], 0) + heavy.light * norm(jnp.where(cut, 0, x), 0)
    return ((heavy.level * abs(x) <= _SLACK * size) | ~cut | (heavy.light == 0)).all()
