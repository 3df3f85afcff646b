"""Measures what some triplets leave of A, until that settles the rank. It can be traced.

For orthonormal U and V, the triplet j lowers the squared error by sⱼ (2 Re uⱼᴴAvⱼ − sⱼ), whether or
not it has converged. So the error at each rank follows from those gains and the remainder
‖A − U diag(s) Vᴴ‖². That is ‖A‖² less the gains, where this difference is known and keeps enough
digits. Otherwise products with probes measure it, and nothing cancels after it is squared.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, while_loop
from jsketch.linalg import dot, epsilon, inner, norm
from jsketch.operators import Operator
from jsketch.sketches import normal
from jsketch.spectral.methods.check import Triplets
from jsketch.spectral.rank import probes, rule


class Remainder(NamedTuple):
    """Bounds `low` and `high` on the squared remainder, and a `rank` that surely suffices."""

    low: Array
    high: Array
    rank: Array
    products: Array


class _Sums(NamedTuple):
    """The squared norms of the remainder's products with the blocks of vectors so far."""

    at: Array  # the next block
    samples: Array  # of the probes, a block in each row
    columns: Array  # the sum over the columns of the identity


class _Measurement(NamedTuple):
    going: Array
    target: Array  # the blocks that the next bound rests on
    exact: Array  # whether those are columns of the identity, and not probes
    sums: _Sums
    found: Remainder


def remainder(
    key: Array,
    first_draw: Array,
    A: Operator,
    found: Triplets,
    gains: Array,
    total: Array | None,
    count: Array,
    error: Array,
    tol: Array,
) -> Remainder:
    """Returns bounds on ‖A − U diag(s) Vᴴ‖² for the triplets `found`, and a rank that suffices.

    `gains` holds the amount by which each triplet lowers the squared error, and `total` is ‖A‖², if
    that is known. A rank above `count` is of no use to the caller, so the bounds are not refined
    once the rank is sure to be that high.
    """
    m = A.shape[1]
    eps = epsilon(A)
    most = probes.most_blocks(m)

    def add_block(sums: _Sums, exact: Array) -> _Sums:
        index = sums.at * probes.BLOCK + np.arange(probes.BLOCK, dtype=np.int32)
        random = normal(key, (m, probes.BLOCK), A.dtype, first_draw + sums.at)
        Z = jnp.where(exact, blocks.unit_vectors(index, m, A.dtype), random)
        kept = dot(found.U, found.s[:, None].astype(A.dtype) * inner(found.V, Z))
        squares = norm(A.matmat(Z) - kept, 0) ** 2
        samples = lax.dynamic_update_index_in_dim(sums.samples, squares, sums.at, 0)
        return _Sums(sums.at + 1, samples, sums.columns + jnp.where(exact, squares.sum(), 0))

    def measure(last: _Measurement) -> _Measurement:
        _, target, exact, before, _ = last
        sums = while_loop(lambda s: s.at < target, lambda s: add_block(s, exact), before)
        used = np.arange(most, dtype=np.int32)[:, None] < jnp.maximum(target, 1)
        low, high = (jnp.where(exact, sums.columns, x) for x in probes.bounds(sums.samples, used))
        rounding = rule.rounding_of_svd(eps, 0, error) + rule.ROUNDING * eps * error**2
        if total is not None:
            difference = jnp.maximum(total - gains.sum(), 0)
            low, high = (jnp.where(target == 0, difference, x) for x in (low, high))
            rounding = jnp.where(target == 0, rule.rounding_of_squares(eps, tol), rounding)
        ranks = rule.rank_bounds(rule.RitzValues(gains, 0, low, high), error, rounding)
        settled = (ranks.tight() & (ranks.upper <= count)) | (ranks.lower > count)
        by_columns = probes.columns_are_few(m, target)
        more = ~exact & (by_columns | (2 * target <= most))
        products = last.found.products + (sums.at - before.at) * probes.BLOCK
        return _Measurement(
            going=~settled & more & jnp.isfinite(high),
            target=jnp.where(by_columns, -(-m // probes.BLOCK), jnp.maximum(2 * target, 1)),
            exact=by_columns,
            sums=sums._replace(at=jnp.where(by_columns, 0, sums.at)),
            found=Remainder(low, high, ranks.upper, products),
        )

    none = jnp.int32(0)
    zero: Any = jnp.zeros((), gains.dtype)
    start = _Measurement(
        going=jnp.bool(True),
        target=jnp.int32(total is None),
        exact=jnp.bool(False),
        sums=_Sums(none, jnp.zeros((most, probes.BLOCK), gains.dtype), zero),
        found=Remainder(zero, zero, none, none),
    )
    return while_loop(lambda last: last.going, measure, start).found
