"""Where the tiles of a `tiled` sketch lie. docs/random-stream.md gives the definition.

Each tile of 128 columns is mixed by signs, a Hadamard matrix and signs, and is added to one of P
bins in turn. P is an odd prime, so data that repeats at any stride but a multiple of 128 P fills
every bin. The bins are wound round the t rows, and each lap is turned by a random amount. A new
chunk of tiles draws new turns, which spreads the remaining strides too.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks
from jsketch.kernels.sketching.threefry import ROWS, Stream, positions, signs, threefry

TILE = 128
_TURNS = 2  # their group in the stream, after the two of the signs


@functools.cache
def bin_counts(t: int) -> np.ndarray:
    """Returns the possible numbers of bins, 1 and the odd primes, up to the number for `t` rows."""
    least = -(-t // TILE)
    kept = np.arange(2 * least + 1) % 2 == 1  # there is a prime below twice any number
    for factor in range(3, math.isqrt(len(kept)) + 1, 2):
        kept[factor * factor :: factor] = False
    counts = np.flatnonzero(kept).astype(np.uint32)
    return counts[: np.searchsorted(counts, least) + 1]


def chunk_bits(bins: int) -> int:
    """Returns log₂ of the tiles in a chunk, so many that placing its bins is a small cost."""
    return max(9, (16 * bins - 1).bit_length())


class Tiles(NamedTuple):
    """The indices of tiles in the random stream, as low and high 32-bit words."""

    low: Array
    high: Array

    @staticmethod
    def of(seed: Array, columns: Array) -> "Tiles":
        low, high = positions(seed, columns)
        return Tiles((low >> 7) | (high << 25), high >> 7)

    def signs(self, seed: Array, dtype: Any) -> Array:
        """Returns the signs applied before and after the mixing, each of shape (tiles, 128)."""
        words = jnp.stack(threefry(seed, *self, blocks.span(0, 2)[:, None], Stream.TILES), -1)
        return signs(words[..., None] >> blocks.span(0, 32), dtype).reshape(2, -1, TILE)

    def rows(self, seed: Array, t: int) -> Array:
        """Returns the row that each mixed coordinate is added to, for a size of at most `t`."""
        counts = bin_counts(t)
        size = seed[ROWS]
        bins = jnp.where(counts * TILE >= size, counts, counts[-1]).min()
        bits = jnp.maximum(9, 32 - lax.clz(16 * bins - 1))
        chunk = (self.low >> bits) | (self.high << (32 - bits))
        within = self.low - (self.low >> bits << bits)
        place = (within % bins)[:, None] * TILE + blocks.span(0, TILE)
        turn = threefry(seed, chunk[:, None] * TILE + place // size, 0, _TURNS, Stream.TILES)[0]
        return ((place % size + turn % size) % size).astype(np.int32)


def entries(seed: Array, columns: Array, dtype: Any, *, t: int, **_: Any) -> tuple[Array, Array]:
    """Returns the rows and the values of the entries in these columns, each of shape (128, n)."""
    tiles = Tiles.of(seed, columns)
    within = positions(seed, columns)[0][:, None] % TILE
    index = blocks.span(0, TILE)
    before, after = tiles.signs(seed, dtype)
    own = jnp.where(index == within, before, 0).sum(1, keepdims=True)
    mixed = signs(lax.population_count(index & within), dtype) * after
    return tiles.rows(seed, t).T, (own * mixed).T * TILE**-0.5
