"""Ways to mix tiles and sum them into bins, and to add the bins to their rows, and back.

Data is held as (outer, tiles, 128, inner). When the last axis is the one sketched, it is held as
(outer / 8, tiles, 8, 128) instead, which is how a TPU stores a matrix and so costs no copy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks
from jsketch.kernels.products.tall import with_exact_operand
from jsketch.kernels.sketching.hadamard import sylvester
from jsketch.kernels.sketching.tiled.layout import TILE

Read = Callable[[Any, int], Array]  # (first, count): those tiles of the data


class View(NamedTuple):
    """How an array of shape (outer, length, inner) is cut into tiles and multiplied."""

    outer: int
    inner: int
    precision: Any

    def tiled(self, x: Array) -> Array:
        if self.inner > 1:
            return x.reshape(self.outer, -1, TILE, self.inner)
        rows = math.gcd(self.outer, 8)
        return x.reshape(self.outer // rows, rows, -1, TILE).swapaxes(1, 2)

    def flat(self, x: Array) -> Array:
        return (x if self.inner > 1 else x.swapaxes(1, 2)).reshape(self.outer, -1, self.inner)

    def reader(self, x: Array, start: Any) -> Read:
        """Returns a function that takes whole tiles from flat data, counted from tile `start`."""
        tiles = None if x.shape[1] % TILE else self.tiled(x)
        length = np.int32(TILE) if x.shape[1] < 2**31 else np.int64(TILE)

        def take(first: Any, count: int) -> Array:
            if tiles is not None:  # cut before it is sliced, it is not copied
                return lax.dynamic_slice_in_dim(tiles, start + first, count, 1)
            at = (start + first) * length
            return self.tiled(lax.dynamic_slice_in_dim(x, at, count * TILE, 1))

        return take

    def signed(self, x: Array, signs: Array) -> Array:
        """Multiplies each tile by its row of `signs`, which has shape (tiles, 128)."""
        return x.astype(signs.dtype) * jnp.expand_dims(signs, (0, 3 if self.inner > 1 else 2))

    def mixed(self, x: Array, signs: Array) -> Array:
        """Multiplies each tile by a matrix of signs, either one for all tiles or one for each."""
        weights = "tio"[-signs.ndim :]
        form = f"atib,{weights}->atob" if self.inner > 1 else f"atbi,{weights}->atbo"
        return jnp.einsum(form, x, signs, precision=with_exact_operand(self.precision))


def _padded(x: Array, tiles: int) -> Array:
    return jnp.pad(x, ((0, 0), (0, tiles - x.shape[1]), (0, 0), (0, 0)))


def _weights(after: Array) -> Array:
    return sylvester(TILE, after.dtype) * after[:, None]


def sum_at_once(view: View, take: Read, before: Array, after: Array, bins: int) -> Array:
    """Sums tiles into bins after one Hadamard product, which suits any device and any width."""
    count = len(after)
    x = view.signed(
        view.mixed(view.signed(take(0, count), before), sylvester(TILE, after.dtype)), after
    )
    return _padded(x, count + -count % bins).reshape(len(x), -1, bins, *x.shape[2:]).sum(1)


def sum_by_bins(view: View, take: Read, before: Array, after: Array, bins: int) -> Array:
    """Sums tiles into bins by one product for each bin, after a copy that groups the bin's tiles.

    A GPU then passes over the data three times. The weights hold both signs.
    """
    count = len(after)
    x = view.flat(take(0, count)).reshape(view.outer, count, TILE, view.inner)
    x = _padded(x, count + -count % bins).reshape(view.outer, -1, bins, TILE, view.inner)
    weights = jnp.pad(_weights(after) * before[..., None], ((0, -count % bins), (0, 0), (0, 0)))
    sums = jnp.einsum(
        "agpib,gpio->apob",
        x,
        weights.reshape(-1, bins, TILE, TILE).astype(x.dtype),
        precision=view.precision,
        preferred_element_type=after.dtype,
    )
    return view.tiled(sums.reshape(view.outer, -1, view.inner))


def sum_by_groups(view: View, take: Read, before: Array, after: Array, bins: int) -> Array:
    """Sums tiles into bins, a group of `bins` tiles at a time, with no array of the data's size."""

    def add(sums: Array, first: Any, count: int) -> Array:
        weights = _weights(lax.dynamic_slice_in_dim(after, first, count))
        # With these signs in the weights, a TPU would round a copy of all the data first.
        x = view.signed(take(first, count), lax.dynamic_slice_in_dim(before, first, count))
        return sums + _padded(view.mixed(x, weights), bins)

    zeros = jnp.zeros((view.outer, bins * TILE, view.inner), after.dtype)
    return blocks.fold(add, view.tiled(zeros), len(after), bins)


def sum_by_convolution(view: View, take: Read, before: Array, after: Array, bins: int) -> Array:
    """Sums a last axis's tiles into bins by a dilated convolution, whose zeros only a TPU skips.

    With the tiles P + 1 apart and the weights P apart, bin b meets tile gP + b with weight
    g(P + 1) + b, and otherwise meets only the gaps. So no weight is shared, and a count of tiles
    that P does not divide needs no padding, which would copy the data.
    """
    count = len(after)
    groups = jnp.pad(after, ((0, -count % bins), (0, 0))).reshape(-1, bins, TILE)
    weights = _weights(jnp.pad(groups, ((0, 0), (0, 1), (0, 0))).reshape(-1, TILE)[:-1])
    return lax.conv_general_dilated(
        view.signed(take(0, count), before),
        weights[None],
        window_strides=(1, 1),
        padding=((0, 0), (0, len(weights) * bins - (count - 1) * (bins + 1) - 1)),
        lhs_dilation=(1, bins + 1),
        rhs_dilation=(1, bins),
        dimension_numbers=("HWNC", "HWIO", "HWNC"),
        precision=with_exact_operand(view.precision),
    )


def spread_at_once(view: View, sums: Array, before: Array, after: Array) -> Array:
    """Applies the adjoint of the sum into bins, and returns flat data."""
    x = jnp.tile(sums, (1, -(-len(after) // sums.shape[1]), 1, 1))[:, : len(after)]
    x = view.mixed(view.signed(x, after), sylvester(TILE, after.dtype))
    return view.flat(view.signed(x, before))


def spread_by_groups(view: View, sums: Array, before: Array, after: Array) -> Array:
    def group(at: Any, length: int) -> Array:
        count = length // TILE
        first, second = (lax.dynamic_slice_in_dim(s, at // TILE, count) for s in (before, after))
        return view.flat(view.mixed(sums[:, :count], _weights(first) * second[..., None]))

    return blocks.fill(group, view.flat(sums), 1, after.size, sums.shape[1] * TILE)


def scatter(total: Array, sums: Array, rows: Array, precision: Any) -> Array:
    return total.at[:, rows].add(sums, mode="promise_in_bounds")


def multiply_into(total: Array, sums: Array, rows: Array, precision: Any) -> Array:
    """Does the work of `scatter` by a product with zeros and ones, since a TPU scatters slowly."""
    ones = (rows[:, None] == jnp.arange(total.shape[1], dtype=np.int32)).astype(sums.dtype)
    return total + jnp.einsum("aqb,qr->arb", sums, ones, precision=with_exact_operand(precision))
