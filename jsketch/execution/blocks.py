"""Loops over blocks of a long axis, which keep work buffers bounded."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import platform
from jsketch.execution.control import cond, repeat
from jsketch.execution.entry import at_top_level

T = TypeVar("T")


def span(first: Any, count: int) -> Array:
    """Returns `count` consecutive uint32 indices from `first` on."""
    return jnp.asarray(first).astype(np.uint32) + jnp.arange(count, dtype=np.uint32)


def fold(step: Callable[[Array, Any, int], Array], total: Array, length: int, block: int) -> Array:
    """Runs `total = step(total, first, count)` over consecutive blocks that cover `length`."""
    block = max(1, min(block, length))
    if at_top_level():
        for first in range(0, length, block):
            total = step(total, first, min(block, length - first))
        return total
    whole, rest = divmod(length, block)
    stride = np.int32(block) if length < 2**31 else np.int64(block)
    # A derivative recomputes each block instead of storing them all.
    body = jax.checkpoint(lambda i, total: step(total, i * stride, block), prevent_cse=False)
    total = repeat(whole, body, total)
    return step(total, whole * block, rest) if rest else total


def fill(make: Callable[[Any, int], Array], like: Array, axis: int, size: int, block: int) -> Array:
    """Joins the blocks `make(first, count)` into an array like `like`, `size` long on `axis`."""
    if block >= size:
        return make(0, size)

    def place(out: Array, first: Any, count: int) -> Array:
        return lax.dynamic_update_slice_in_dim(out, make(first, count), first, axis)

    shape = (*like.shape[:axis], size, *like.shape[axis + 1 :])
    return fold(place, jnp.zeros(shape, like.dtype), size, block)


def unit_vectors(index: Array, length: int, dtype: Any) -> Array:
    """Returns the columns at `index` of the identity matrix of order `length`."""
    return jax.nn.one_hot(index, length, dtype=dtype).T


def matrix_of(
    linear: Callable[[Array], Array], shape: tuple[int, int], dtype: Any, longest: int
) -> Array:
    """Returns the matrix of a linear map, from its products with blocks of the identity.

    `longest` is the greatest length of a vector within one product.
    """

    def columns(first: Any, count: int) -> Array:
        return linear(unit_vectors(first + jnp.arange(count, dtype=np.int32), shape[1], dtype))

    width = max(8, platform.work() // longest)
    return fill(columns, jnp.empty((shape[0], 0), dtype), 1, shape[1], width)


def on_prefix(fn: Callable[[int], T], used: Array, counts: Sequence[int]) -> T:
    """Returns `fn(count)` for the first of `counts` that reaches the traced `used`, or the last.

    An accelerator always takes the last count, so that it need not wait for the value of `used`.
    """
    if len(counts) == 1 or not platform.is_cpu():
        return fn(counts[-1])
    return cond(used <= counts[0], lambda: fn(counts[0]), lambda: on_prefix(fn, used, counts[1:]))


def quarters(size: int) -> list[int]:
    """Returns counts for `on_prefix`: four steps, or one if `size` is too small to repay four."""
    return [size * i // 4 for i in range(1, 5)] if size >= 512 else [size]
