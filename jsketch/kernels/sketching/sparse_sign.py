"""The sparse sign sketch of dense and of sparse data.

The t rows are cut into `terms` bands of nearly equal height, and each column has one
entry in each band (Kane and Nelson, 2014). Its rows are then distinct with no rejection.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, platform
from jsketch.kernels.sketching.columns import coo_kernel
from jsketch.kernels.sketching.dense import by_whole_numbers, takes_products
from jsketch.kernels.sketching.sketch_kernel import SketchKernel, call_native, widened
from jsketch.kernels.sketching.threefry import ROWS, Stream, positions, signs, threefry


def _high_product(a: Array, b: Array) -> Array:
    """Returns the high word of a 32-bit product, without 64-bit types, which need x64 mode."""
    a0 = a & 0xFFFF
    a1 = a >> 16
    b0 = b & 0xFFFF
    b1 = b >> 16
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)


def entries(
    seed: Array, columns: Array, dtype: Any, *, terms: int, **_: Any
) -> tuple[Array, Array]:
    """Returns the rows and the values of the entries in these columns, each of shape (terms, n)."""
    groups = blocks.span(0, -(-terms // 4))[:, None]
    words = jnp.stack(threefry(seed, *positions(seed, columns), groups, Stream.SPARSE_SIGN), 1)
    words = words.reshape(-1, columns.shape[-1])[:terms]
    bands = jnp.minimum(seed[ROWS], terms)
    band = blocks.span(0, terms)[:, None]
    height = seed[ROWS] // bands
    taller = seed[ROWS] % bands
    top = band * height + jnp.minimum(band, taller)
    rows = top + _high_product(words >> 1 << 1, height + (band < taller).astype(np.uint32))
    values = signs(words, dtype) * lax.rsqrt(bands.astype(dtype))
    return jnp.where(band < bands, rows, 0).astype(np.int32), jnp.where(band < bands, values, 0)


def _by_products(x: Array, seed: Array, *, t: int, terms: int, **static: Any) -> Array:
    def block(columns: Array) -> Array:
        rows, values = entries(seed, columns, np.float32, terms=terms)
        index = lax.broadcasted_iota(np.int32, (t, 1), 0)
        ones = [jnp.where(index == i, v, 0) for i, v in zip(rows, jnp.sign(values), strict=True)]
        return functools.reduce(jnp.add, ones)

    scale = lax.rsqrt(jnp.minimum(seed[ROWS], terms).astype(np.float32))
    return by_whole_numbers(block, scale, x, seed, **static)


def _fallback(
    x: Array, seed: Array, *, axis: int, size: int, adjoint: bool, terms: int, precision: Any
) -> Array:
    t = x.shape[axis] if adjoint else size
    if takes_products(t, x.dtype) and terms <= 32:
        static = {"axis": axis, "size": size, "adjoint": adjoint, "precision": precision}
        return _by_products(x, seed, t=t, terms=terms, **static)
    vectors = x.size // x.shape[axis]
    dtype = widened(x.dtype)
    # An accelerator makes each term as it adds it. But under `xla_gpu_deterministic_ops`, which a
    # program cannot see, a scatter stores and sorts them all.
    fused = adjoint and not platform.is_cpu()
    width = max(1, platform.work() // (max(vectors, terms) if fused else terms * vectors))
    # A block is transposed, and a power-of-two stride would defeat a CPU's caches.
    if axis and width >= 128 and platform.is_cpu():
        width = width // 128 * 32 + 16

    def block(first: Any, count: int) -> tuple[Array, Array]:
        rows, values = entries(seed, blocks.span(first, count), dtype, terms=terms)
        return rows, values.reshape(values.shape + (1,) * (x.ndim - 1))

    # The sketched side is small, so it is the one kept with the mapped axis first.
    if adjoint:
        y = jnp.moveaxis(x, axis, 0)

        def gather(first: Any, count: int) -> Array:
            rows, values = block(first, count)
            return jnp.moveaxis((values * y.at[rows].get(mode="promise_in_bounds")).sum(0), 0, axis)

        return blocks.fill(gather, x.astype(dtype), axis, size, width)

    def scatter(total: Array, first: Any, count: int) -> Array:
        rows, values = block(first, count)
        # The barrier keeps XLA from fusing the transposition into the scatter, once per term.
        piece = jnp.moveaxis(lax.dynamic_slice_in_dim(x, first, count, axis), axis, 0)
        piece = lax.optimization_barrier(piece) if platform.is_cpu() else piece
        return total.at[rows].add(values * piece, mode="promise_in_bounds")

    zeros = jnp.zeros((size, *x.shape[:axis], *x.shape[axis + 1 :]), dtype)
    return jnp.moveaxis(blocks.fold(scatter, zeros, x.shape[axis], width), 0, axis)


sparse_sign = SketchKernel(
    "sparse_sign",
    fallback=_fallback,
    native=functools.partial(call_native, "sparse_sign"),
    widens=True,
)
coo_sparse_sign = coo_kernel("coo_sparse_sign", entries)
