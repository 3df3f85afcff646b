"""When Lanczos may stop. docs/derivations.md#when-lanczos-stops derives each test.

Small residuals show that Ritz values are near eigenvalues, but not that they are the wanted ones.
So the test also bounds the overlap that a missed eigenvector could have with the random start, and
passes only when that is less than a random start has, but for a chance of `_RISK`.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, compiled
from jsketch.linalg.factorizations import descending_eigh
from jsketch.linalg.products import dot, inner
from jsketch.linalg.scaling import epsilon, square

_RISK = 1e-3


class RitzPairs(NamedTuple):
    """
    Attributes:
        values: the wanted end first. `Y` has their vectors, in the coordinates of the basis.
        norm: the largest magnitude of any.
        repeated: whether the whole block has found one wanted value, which may have more copies.
    """

    values: Array
    Y: Array
    norm: Array
    converged: Array
    repeated: Array
    finite: Array


def product_rounding(norm: Array, deflated_norm: Any) -> Array:
    """The rounding error of a product with a unit vector."""
    return epsilon(norm) * jnp.sqrt(jnp.maximum(norm, deflated_norm)) * jnp.sqrt(norm)


@compiled
def ritz_test(
    space: Any,
    wanted: Any,
    tol: Any,
    deflated_norm: Any,
    floor: Any,
    pairs: Any = None,
    *,
    by_magnitude: bool,
) -> RitzPairs:
    """Tests the Ritz pairs of a `KrylovDecomposition`. The arguments are those of `lanczos`.

    `pairs` is the result of `pairs_in_use`, if that is at hand.
    """
    n, b = space.W.shape
    index = np.arange(len(space.H), dtype=np.int32)
    used = index < space.size
    is_wanted = index < wanted
    values, Y, top, bottom = pairs or _ritz_pairs(space, used, by_magnitude)
    norm = jnp.maximum(top, -bottom)

    # From here on, all is in units of the space's scale.
    theta = values / space.scale
    scores = abs(theta) if by_magnitude else theta
    floor = floor * product_rounding(norm, deflated_norm) / space.scale
    allowed = tol * abs(theta) + floor
    threshold = (scores + allowed)[wanted - 1]  # an eigenvalue beyond this must not be missed

    # 1. The residual of pair j is W times its vector's last block.
    ends = lax.dynamic_slice_in_dim(Y, space.size - b, b, allow_negative_indices=False)
    G = inner(space.W, space.W)
    residuals = jnp.sqrt(abs((ends.conj() * dot(G, ends)).sum(0)))
    inexact = used & (residuals > floor)

    # 2. A missed eigenvector u with the value μ has ‖uᴴ start‖ ≤ ‖Σ residualⱼ overlapⱼ / (μ − θⱼ)‖.
    # The wanted pairs' terms are taken one by one, and the others' together, where they cancel.
    overlaps = inner(Y, space.start_coordinates)
    least = max(_least_overlap(b) / math.sqrt(n), 8 * epsilon(values))
    none_nearby = residuals * jnp.sqrt(square(overlaps).sum(1)) <= least * allowed
    sides = np.array([[1], [-1]] if by_magnitude else [[1]], theta.dtype)
    weights = jnp.where(inexact & ~is_wanted, 1 / (sides * threshold - theta), 0)
    T = dot(ends * weights[:, None], overlaps)
    none_beyond = abs((T.conj() * dot(G, T)).sum((1, 2))).max() <= least**2

    # 3. In a continuum of values those bounds fall slowly. But this many steps are twice what finds
    # the end of any spectrum (Kuczyński and Woźniakowski, 1992).
    inverse_gap = (top - bottom) / space.scale / allowed[wanted - 1]
    enough_steps = space.age > 2 * wanted / b + 4 - math.log(least) * jnp.sqrt(inverse_gap)

    # 4. b Ritz values may stand for more eigenvalues if they are closer than their residuals.
    ahead = np.minimum(index + b - 1, len(index) - 1)
    resolution = max(2, 1 / _least_overlap(b)) * (residuals + residuals[ahead])
    clustered = abs(scores - scores[ahead]) <= jnp.minimum(resolution, 2 * allowed) + 4 * floor

    failing = is_wanted & ~((residuals <= allowed) & (none_nearby | ~inexact | enough_steps))
    unfinished, repeated = jnp.stack([failing, used & clustered & (scores > threshold)]).any(1)
    converged = ~unfinished & (none_beyond | enough_steps) & (space.size >= wanted)
    return RitzPairs(values, Y, norm, converged, repeated, jnp.isfinite(norm))


def pairs_in_use(space: Any) -> tuple[Array, Array, Array, Array]:
    """The descending `_ritz_pairs`, at a cost that follows the columns in use."""
    max_size = len(space.H)
    counts = [count for count in (192, 384, 768, 1536) if 1.3 * count < max_size]

    def eigh(H: Array) -> tuple[Array, Array]:
        def of_first(count: int) -> Array:
            values, Y = descending_eigh(H[:count, :count])
            return jnp.pad(jnp.vstack([values.astype(Y.dtype), Y]), (0, max_size - count))

        both = blocks.leading(of_first, space.size, [*counts, max_size])
        return both[0].real, both[1:]

    used = np.arange(max_size, dtype=np.int32) < space.size
    return _ritz_pairs(space, used, False, eigh if counts else descending_eigh)


def _ritz_pairs(
    space: Any, used: Array, by_magnitude: bool, eigh: Any = descending_eigh
) -> tuple[Array, Array, Array, Array]:
    """The values and vectors in order, and the largest and smallest value."""
    H = space.projected()
    # The unused columns get a value below all others, so that they come last.
    bound = abs(H).sum(0).max()
    values, Y = eigh(H + jnp.diag(jnp.where(used, 0, jnp.where(bound > 0, -2 * bound, -1))))
    top = values[0]
    bottom = values[space.size - 1]
    values = jnp.where(used, values, 0)
    order = jnp.argsort(-abs(values)) if by_magnitude else slice(None)
    return values[order], Y[:, order], top, bottom


def _least_overlap(b: int) -> float:
    """A standard normal vector of length b is shorter than this with probability below `_RISK`."""
    return math.sqrt(2) * math.exp((math.log(_RISK) + math.lgamma(b / 2 + 1)) / b)
