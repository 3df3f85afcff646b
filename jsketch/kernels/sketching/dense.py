"""Gaussian and Rademacher sketches, generated and applied a block of columns at a time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, platform
from jsketch.kernels.products import tall
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.sketching.sketch_kernel import SketchKernel, resized, widened
from jsketch.kernels.sketching.threefry import (
    FIRST_ROW,
    ROWS,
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


def _per_counter(gaussian: bool) -> int:
    return 4 if gaussian else 128


def _draws(columns: Array, seed: Array, groups: Array, gaussian: bool, dtype: Any) -> Array:
    """Returns entries of unit variance, of shape (groups, rows for each counter, columns)."""
    stream = Stream.GAUSSIAN if gaussian else Stream.RADEMACHER
    words = threefry(seed, *positions(seed, columns), groups[:, None], stream)
    if gaussian:
        normals = _box_muller(words[0], words[1], dtype) + _box_muller(words[2], words[3], dtype)
        return jnp.stack(normals).swapaxes(0, 1)
    bits = jnp.stack(words, 1)[:, :, None] >> blocks.span(0, 32)[:, None]
    return signs(bits, dtype).reshape(len(groups), 128, -1)


def _block_fallback(columns: Array, seed: Array, *, rows: int, gaussian: bool, dtype: Any) -> Array:
    first = seed[FIRST_ROW]
    each = _per_counter(gaussian)
    groups = blocks.span(first // each, (rows - 2) // each + 2)
    table = _draws(columns, seed, groups, gaussian, dtype).reshape(-1, columns.shape[-1])
    entries = lax.dynamic_slice_in_dim(table, first % each, rows)
    return entries * row_scales(seed, blocks.span(first, rows), 1, dtype)[:, None]


def _block_native(columns: Array, seed: Array, *, rows: int, gaussian: bool, dtype: Any) -> Array:
    shape = (rows, len(columns))
    columns = columns.astype(np.uint32)
    return library.call("dense_block", shape, dtype, columns, seed, gaussian=gaussian)


# (columns, seed, *, rows, gaussian, dtype): that many rows from the seed's first, at those columns.
dense_block = Kernel(
    "dense_block",
    shape=lambda columns, _, *, rows, **__: (rows, columns[-1]),
    fallback=_block_fallback,
    native=_block_native,
    takes=lambda columns, *_, **__: columns.ndim == 1,
)


def _in_blocks(
    product: Callable[..., Array], x: Array, axis: int, size: int, adjoint: bool, width: int
) -> Array:
    """Applies a sketch or its transpose by calling `product(first, count, data)` on each block."""
    if adjoint:
        return blocks.fill(lambda *at: product(*at, x), x, axis, size, width)

    def add(total: Array, first: Any, count: int) -> Array:
        return total + product(first, count, lax.dynamic_slice_in_dim(x, first, count, axis))

    zeros = jnp.zeros(resized(x.shape, axis, size), widened(x.dtype))
    return blocks.fold(add, zeros, x.shape[axis], width)


def _on_cpu(
    x: Array, seed: Array, *, axis: int, size: int, adjoint: bool, gaussian: bool, **_: Any
) -> Array:
    t = x.shape[axis] if adjoint else size
    x = x.astype(widened(x.dtype))
    # Each block adds to the whole output, so a narrow one would be bound by memory traffic.
    width = max(256 if t <= 2**16 else 1, platform.work() // max(t, x.size // x.shape[axis]))

    def product(first: Any, count: int, data: Array) -> Array:
        M = dense_block(blocks.span(first, count), seed, rows=t, gaussian=gaussian, dtype=x.dtype)
        return tall.along(M, data, axis, transposed=adjoint)

    return _in_blocks(product, x, axis, size, adjoint, width)


def _dealt(x: Array, axis: int, hands: int) -> Array:
    """Reorders an axis: entries 0, hands, 2 hands, ... come first, then 1, hands + 1, ..."""
    split = x.reshape(*x.shape[:axis], -1, hands, *x.shape[axis + 1 :])
    return split.swapaxes(axis, axis + 1).reshape(x.shape)


def takes_products(t: int, dtype: Any) -> bool:
    """Whether a dense product beats gathers and scatters, as it does on a TPU's matrix units."""
    return platform.current().name == "tpu" and t <= 2**14 and dtype != np.float64


def _width(t: int, vectors: int) -> int:
    """Returns the columns in a block. A GPU copies each block of data, and a TPU reads in place."""
    least = 2048 if platform.current().name == "tpu" else max(vectors, 128)
    return max(1, platform.work() // max(t, least))


def _held_in_loop(data: Array, columns: Array, seed: Array, axis: int, adjoint: bool) -> Array:
    """On a TPU, multiplies by ones, or the compiler would round a copy of all the data up front."""
    if adjoint or platform.current().name != "tpu":
        return data
    others = [i for i in range(data.ndim) if i != axis]
    return data * jnp.expand_dims((columns | seed[ROWS]) > 0, others)


def by_whole_numbers(
    block: Callable[[Array], Array],
    scale: Array,
    x: Array,
    seed: Array,
    *,
    axis: int,
    size: int,
    adjoint: bool,
    precision: Any,
) -> Array:
    """Applies a sketch that is `scale` times a matrix of small integers, as a dense product.

    `block(columns)` generates the integers. They are exact at any precision, which halves the cost
    of a product at full precision.
    """
    t = x.shape[axis] if adjoint else size
    summed = 0 if adjoint else 1
    exact = tall.with_exact_operand(precision)

    def product(first: Any, count: int, data: Array) -> Array:
        columns = blocks.span(first, count)
        M = block(columns)
        data = _held_in_loop(data.astype(M.dtype), columns, seed, axis, adjoint)
        if axis == x.ndim - 1:
            return jnp.tensordot(data, M, (axis, summed), precision=exact)
        flipped = exact[::-1] if isinstance(exact, tuple) else exact
        return jnp.moveaxis(jnp.tensordot(M, data, (summed, axis), precision=flipped), 0, axis)

    if adjoint:
        return _in_blocks(product, x * scale, axis, size, True, _width(t, x.size // x.shape[axis]))
    return _in_blocks(product, x, axis, size, False, _width(t, x.size // x.shape[axis])) * scale


def on_accelerator(
    x: Array, seed: Array, *, axis: int, size: int, adjoint: bool, gaussian: bool, precision: Any
) -> Array:
    """Applies a Gaussian or Rademacher sketch on a GPU or TPU, in wider blocks than on a CPU.

    Wide blocks make the products faster. The sketch's rows are scaled and put in order only once,
    outside the loop. So a lower precision rounds no sign, and no block is moved after it is made.
    """
    t = x.shape[axis] if adjoint else size
    dtype = widened(x.dtype)
    groups = blocks.span(0, -(-t // _per_counter(gaussian)))
    hands = 4 if gaussian else 1
    rows = -(-t // hands) * hands
    others = [i for i in range(x.ndim) if i != axis]
    scales = jnp.expand_dims(row_scales(seed, blocks.span(0, t), 1, dtype), others)

    def product(first: Any, count: int, data: Array) -> Array:
        columns = blocks.span(first, count)
        M = _draws(columns, seed, groups, gaussian, dtype)
        M = (M.swapaxes(0, 1) if gaussian else M).reshape(-1, count)[:rows]
        data = _held_in_loop(data.astype(dtype), columns, seed, axis, adjoint)
        return tall.along(M, data, axis, transposed=adjoint, precision=precision)

    width = _width(t, x.size // x.shape[axis])
    if adjoint:
        padded = jnp.pad(x * scales, [(0, (rows - t) * (i == axis)) for i in range(x.ndim)])
        return _in_blocks(product, _dealt(padded, axis, hands), axis, size, True, width)
    out = _dealt(_in_blocks(product, x, axis, rows, False, width), axis, rows // hands)
    return lax.slice_in_dim(out, 0, t, axis=axis) * scales


def _fallback(x: Array, seed: Array, **static: Any) -> Array:
    return (_on_cpu if platform.is_cpu() else on_accelerator)(x, seed, **static)


# On CPU the two paths differ only in the kernels that they call.
dense_sketch = SketchKernel("dense_sketch", fallback=_fallback, native=None, widens=True)
