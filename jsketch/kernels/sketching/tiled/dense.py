"""The tiled sketch of dense data, and its adjoint, a piece of whole tiles at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, platform, vary, varying_axes
from jsketch.kernels.sketching.sketch_kernel import (
    SketchKernel,
    call_native,
    in_bands,
    resized,
    widened,
)
from jsketch.kernels.sketching.threefry import START
from jsketch.kernels.sketching.tiled import mixing
from jsketch.kernels.sketching.tiled.layout import TILE, Tiles, bin_counts

_LEAST_CHUNK = 512  # tiles


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The sizes and routines with which one call applies the tiled sketch.

    Attributes:
        bins: the number of bins, or None if t is traced. Tiles are then placed without summing.
        piece: the tiles taken at a time. A power of two, so a piece never crosses a chunk.
    """

    view: mixing.View
    t: int
    bins: int | None
    piece: int
    sum: Callable[..., Array]
    spread: Callable[..., Array]
    place: Callable[..., Array]

    def _layout(self, seed: Array, first: Any, count: int, dtype: Any) -> tuple[Array, Array]:
        """Returns the signs and bin rows of `count` tiles, from `first` past the seed's start."""
        index = blocks.span(first, count)
        bins = min(self.bins or count, count)
        tiles = Tiles.of(seed, jnp.stack([index << 7, index >> 25]))
        rows = Tiles(tiles.low[:bins], tiles.high[:bins]).rows(seed, self.t)
        return tiles.signs(seed, dtype), rows.ravel()

    def add(self, total: Array, take: mixing.Read, seed: Array, first: Any, count: int) -> Array:
        """Adds the sketch of `count` tiles to `total`. `take` counts from tile `first`."""
        (before, after), rows = self._layout(seed, first, count, total.dtype)
        sums = self.sum(self.view, take, before, after, len(rows) // TILE)
        return self.place(total, self.view.flat(sums), rows, self.view.precision)

    def unsketch(self, y: Array, seed: Array, first: Any, count: int) -> Array:
        signs, rows = self._layout(seed, first, count, y.dtype)
        zeros = vary(jnp.zeros(resized(y.shape, 1, len(rows)), y.dtype), varying_axes(y))
        _, pull = jax.vjp(lambda z: self.place(y, z, rows, self.view.precision), zeros)
        return self.spread(self.view, self.view.tiled(pull(y)[0]), *signs)

    # A start that may be anywhere is moved back to that of a piece, and the data then lies in two.

    def _moved_back(self, seed: Array) -> tuple[Array, Array]:
        lead = seed[START][0] % (self.piece * TILE)
        return seed.at[START.start].add(-lead), lead.astype(np.int32)

    def add_anywhere(
        self, total: Array, take: mixing.Read, seed: Array, first: Any, count: int
    ) -> Array:
        seed, lead = self._moved_back(seed)
        piece = self.piece
        data = self.view.flat(take(0, count))
        zeros = jnp.zeros(resized(data.shape, 1, 2 * piece * TILE), data.dtype)
        both = lax.dynamic_update_slice_in_dim(zeros, data, lead, 1)
        return blocks.fold(
            lambda total, at, _: self.add(
                total, self.view.reader(both, at), seed, first + at, piece
            ),
            total,
            2 * piece,
            piece,
        )

    def unsketch_anywhere(self, y: Array, seed: Array, first: Any, count: int) -> Array:
        seed, lead = self._moved_back(seed)
        length = self.piece * TILE
        both = blocks.fill(
            lambda at, _: self.unsketch(y, seed, first + at // TILE, self.piece),
            y,
            1,
            2 * length,
            length,
        )
        return lax.dynamic_slice_in_dim(both, lead, count * TILE, 1)


def _plan(view: mixing.View, t: int, d: int, on_units: bool, static: Any) -> _Plan:
    """Returns the plan for one call. `on_units` picks the forms that are cheapest on a TPU."""
    bins = None if static["padded"] else int(bin_counts(t)[-1])
    vectors = view.outer * view.inner
    sum, spread, place = mixing.sum_at_once, mixing.spread_at_once, mixing.scatter
    if on_units and bins and t <= 2**14:  # the product with ones costs t for each row of a bin
        place = mixing.multiply_into
    # Weights for each tile are as large as 128 vectors, and a loop's step must be worth taking.
    if on_units and bins and vectors >= TILE and bins * vectors >= 1024:
        convolves = view.inner == 1 and isinstance(view.precision, lax.Precision)
        sum = mixing.sum_by_convolution if convolves else mixing.sum_by_groups
        spread = mixing.spread_by_groups
    if platform.current().name == "gpu" and bins and vectors >= TILE:
        sum = mixing.sum_by_bins
    in_place = sum is mixing.sum_by_groups or (sum is mixing.sum_by_convolution and d % TILE == 0)
    copied = not in_place or static["start_step"] == 1
    fitting = min(platform.work() // (TILE * vectors), _LEAST_CHUNK) if copied else _LEAST_CHUNK
    # Each piece adds to the whole result, so it is several times as large.
    least = (4 if copied else 16) * bins if bins else min(_LEAST_CHUNK, t // TILE)
    piece = 2 ** (min(max(fitting, least, 1), -(-d // TILE)) - 1).bit_length()
    return _Plan(view, t, bins, piece, sum, spread, place)


def _forward(plan: _Plan, aligned: bool, x: Array, seed: Array) -> Array:
    add = plan.add if aligned else plan.add_anywhere
    whole, rest = divmod(x.shape[1], TILE)

    def piece(total: Array, at: Any, count: int) -> Array:
        return add(total, plan.view.reader(x, at), seed, at, count)

    total = jnp.zeros(resized(x.shape, 1, plan.t), widened(x.dtype))
    total = blocks.fold(piece, total, whole, plan.piece)
    if not rest:
        return total
    last = jnp.pad(x[:, whole * TILE :], ((0, 0), (0, TILE - rest), (0, 0)))
    if aligned:
        return plan.add(total, plan.view.reader(last, 0), seed, whole, 1)
    alone = dataclasses.replace(plan, piece=1)
    return alone.add_anywhere(total, plan.view.reader(last, 0), seed, whole, 1)


def _adjoint(plan: _Plan, aligned: bool, y: Array, seed: Array, d: int) -> Array:
    unsketch = plan.unsketch if aligned else plan.unsketch_anywhere

    def piece(at: Any, count: int) -> Array:
        return unsketch(y, seed, at // TILE, -(-count // TILE))[:, :count]

    return blocks.fill(piece, y, 1, d, plan.piece * TILE)


def _fallback(x: Array, seed: Array, *, axis: int, size: int, **static: Any) -> Array:
    on_tpu = platform.current().name == "tpu"
    outer = math.prod(x.shape[:axis])
    inner = math.prod(x.shape[axis + 1 :])
    t, d = (x.shape[axis], size) if static["adjoint"] else (size, x.shape[axis])
    if on_tpu and inner == 1 and d % TILE and outer % TILE == 0:  # a TPU stores its transpose
        out = _fallback(x.reshape(outer, -1).T, seed, axis=0, size=size, **static)
        return out.T.reshape(resized(x.shape, axis, size))
    view = mixing.View(outer, inner, static["precision"])
    plan = _plan(view, t, d, on_tpu and x.dtype != np.float64, static)
    aligned = static["start_step"] % (plan.piece * TILE) == 0
    flat = x.reshape(outer, -1, inner)
    if static["adjoint"]:
        out = _adjoint(plan, aligned, flat.astype(widened(x.dtype)) * TILE**-0.5, seed, d)
    else:
        out = _forward(plan, aligned, flat, seed) * TILE**-0.5
    return out.reshape(resized(x.shape, axis, size))


# Beside a sketch kernel's arguments: `padded`, whether the size is traced; `start_step`, a number
# of which the first column's position is a multiple; and `precision`.
tiled_sketch = SketchKernel(
    "tiled",
    fallback=in_bands(_fallback),
    native=functools.partial(call_native, "tiled"),
    widens=True,
)
