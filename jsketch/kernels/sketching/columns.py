"""Sketches of sparse data, from the columns of the sketch that its entries meet."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import blocks, platform
from jsketch.kernels.products.coo import coo_product, pieces
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel

# (seed, columns, dtype, *, t, terms): the entries' rows and values, each of shape (terms, n).
Entries = Callable[..., tuple[Array, Array]]


def by_bands(
    block: Callable[..., Array],
    values: Array,
    kept: Array,
    summed: Array,
    *,
    t: int,
    d: int,
    size: int,
) -> Array:
    """Applies a dense sketch to sparse data, one band of the sketch's rows at a time.

    `block(first_row, rows, columns, dtype)` generates a band.
    """
    count = len(values)
    columns = blocks.span(0, min(d, len(values)))
    if count < d or summed.ndim == 2:  # make only the columns that meet an entry
        columns = summed
        order = jnp.arange(count, dtype=np.int32)
        summed = jnp.where(summed < d, order, count) if summed.ndim == 1 else order

    def band(first_row: Any, rows: int) -> Array:
        made = block(first_row, rows, columns, values.dtype).T
        return coo_product(values, made, kept, summed, size=size)

    height = 4 * max(2, platform.work() // (4 * columns.shape[-1]))
    return blocks.fill(band, jnp.empty((size, 0), values.dtype), 1, t, height)


def _shape(*_: Any, t: int, size: int, kept_first: bool, **__: Any) -> tuple[int, int]:
    return (size, t) if kept_first else (t, size)


def has_short_axes(*operands: Any, **_: Any) -> bool:
    """Whether the summed index, which comes last, is of the type that the kernels take."""
    return operands[-1].dtype == np.int32


def coo_kernel(name: str, entries: Entries) -> Kernel:
    """Returns the primitive that applies a sparse sketch to the summed axis of sparse data.

    Its arguments are `(values, seed, kept, summed, *, t, d, size, terms, kept_first)`.
    """

    def fallback(values: Array, seed: Array, kept: Array, summed: Array, **static: Any) -> Array:
        def add(total: Array, first: Any, count: int) -> Array:
            v, i, j = pieces(first, count, values, kept, summed)
            rows, signs = entries(seed, j, v.dtype, t=static["t"], terms=static["terms"])
            v = jnp.where(j < static["d"], v, 0) if j.ndim == 1 else v
            places = (i, rows) if static["kept_first"] else (rows, i)
            return total.at[places].add(signs * v, mode="drop")

        zeros = jnp.zeros(_shape(**static), values.dtype)
        return blocks.fold(add, zeros, len(values), platform.work() // (4 * static["terms"]))

    def native(values: Array, seed: Array, kept: Array, summed: Array, **static: Any) -> Array:
        attributes = {name: static[name] for name in ("terms", "d", "kept_first")}
        operands = values, seed, kept, summed
        return library.call(name, _shape(**static), values.dtype, *operands, **attributes)

    return Kernel(name, shape=_shape, fallback=fallback, native=native, takes=has_short_axes)
