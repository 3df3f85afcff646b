"""Gaussian and Rademacher sketches, generated and applied a block of columns at a time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.kernels.products import tall
from jsketch.kernels.runtime import blocks, library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.sketching.sketch_kernel import SketchKernel, resized
from jsketch.kernels.sketching.threefry import (
    FIRST_ROW,
    Stream,
    positions,
    row_scales,
    signs,
    threefry,
)


def _box_muller(first: Array, second: Array, dtype: Any) -> list[Array]:
    # 24 bits are exact in float32, so both precisions start from the same uniforms.
    radius = jnp.sqrt(-2 * jnp.log(((first >> 8) | 1).astype(dtype) * 2.0**-24))
    angle = (lax.bitcast_convert_type(second, np.int32) >> 8).astype(dtype) * (np.pi * 2.0**-23)
    return [radius * jnp.cos(angle), radius * jnp.sin(angle)]


def _block_twin(columns: Array, seed: Array, *, rows: int, gaussian: bool, dtype: Any) -> Array:
    per_counter = 4 if gaussian else 128
    row = blocks.span(seed[FIRST_ROW], rows)
    first = seed[FIRST_ROW] // per_counter
    groups = blocks.span(first, (rows - 2) // per_counter + 2)[:, None]
    stream = Stream.GAUSSIAN if gaussian else Stream.RADEMACHER
    words = threefry(seed, *positions(seed, columns), groups, stream)
    if gaussian:
        words = _box_muller(words[0], words[1], dtype) + _box_muller(words[2], words[3], dtype)
    table = jnp.stack(words, 1).reshape(-1, columns.shape[-1])
    at = row - first * per_counter
    entries = table[at] if gaussian else signs(table[at // 32] >> (at % 32)[:, None], dtype)
    return entries * row_scales(seed, row, 1, dtype)[:, None]


def _block_native(columns: Array, seed: Array, *, rows: int, gaussian: bool, dtype: Any) -> Array:
    if columns.ndim == 2:
        return _block_twin(columns, seed, rows=rows, gaussian=gaussian, dtype=dtype)
    shape, columns = (rows, len(columns)), columns.astype(np.uint32)
    return library.call("dense_block", shape, dtype, columns, seed, gaussian=gaussian)


# (columns, seed, *, rows, gaussian, dtype): that many rows from the seed's first, at those columns.
dense_block = Kernel(
    "dense_block",
    shape=lambda columns, _, *, rows, **__: (rows, columns[-1]),
    twin=_block_twin,
    native=_block_native,
)


def _apply(x: Array, seed: Array, *, axis: int, size: int, adjoint: bool, gaussian: bool) -> Array:
    t, d = (x.shape[axis], size) if adjoint else (size, x.shape[axis])
    # Each block adds to the whole output, so a narrow one would be bound by memory traffic.
    width = max(256 if t <= 2**16 else 1, blocks.WORK // max(t, x.size // x.shape[axis]))

    def block(first: Any, count: int) -> Array:
        return dense_block(
            blocks.span(first, count), seed, rows=t, gaussian=gaussian, dtype=x.dtype
        )

    if adjoint:
        return blocks.fill(
            lambda *at: tall.along(block(*at), x, axis, transposed=True), x, axis, d, width
        )

    def add(total: Array, first: Any, count: int) -> Array:
        piece = lax.dynamic_slice_in_dim(x, first, count, axis)
        return total + tall.along(block(first, count), piece, axis)

    return blocks.fold(add, jnp.zeros(resized(x.shape, axis, t), x.dtype), d, width)


# The two paths differ only in the kernels that this calls.
dense_sketch = SketchKernel("dense_sketch", twin=_apply, native=_apply)
