"""Products of a sparse matrix with a dense one, and with a sparse sign sketch.

One index of the matrix is `kept` and the other is `summed`. Entries with either out of
range are padding. The twins take the entries in blocks, so memory stays O(nnz + output).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.kernels import blocks, library
from jsketch.kernels.primitive import Kernel
from jsketch.kernels.sparse_sign import entries


def _pieces(first: Any, count: int, *arrays: Array) -> list[Array]:
    return [lax.dynamic_slice_in_dim(x, first, count, x.ndim - 1) for x in arrays]


def _product_twin(values: Array, X: Array, kept: Array, summed: Array, *, size: int) -> Array:
    def add(total: Array, first: Any, count: int) -> Array:
        v, i, j = _pieces(first, count, values, kept, summed)
        return total.at[i].add(v[:, None] * X.at[j].get(mode="fill", fill_value=0), mode="drop")

    zeros = jnp.zeros((size, X.shape[1]), X.dtype)
    return blocks.fold(add, zeros, len(values), blocks.WORK // X.shape[1])


def _widen_product(at: int, values: Array, X: Array, *index: Array, size: int) -> tuple[Array, int]:
    X = jnp.moveaxis(X, at, 1)
    wide = coo_product(values, X.reshape(len(X), -1), *index, size=size)
    return wide.reshape(size, *X.shape[1:]), 1


# (values, X, kept, summed, *, size): the (size, len(X)) sparse matrix times X.
coo_product: Kernel = Kernel(
    "coo_product",
    shape=lambda _, X, *__, size: (size, X[1]),
    twin=_product_twin,
    native=lambda values, X, *index, size: library.call(
        "coo_product", (size, X.shape[1]), X.dtype, values, X, *index
    ),
    transposes={
        1: lambda Y, values, X, kept, summed, **_: coo_product(
            values, Y, summed, kept, size=X.shape[0]
        )
    },
    widen=_widen_product,
    widens=1,
)


def _sketch_shape(*_: Any, t: int, size: int, kept_first: bool, **__: Any) -> tuple[int, int]:
    return (size, t) if kept_first else (t, size)


def _sketch_twin(values: Array, seed: Array, kept: Array, summed: Array, **static: Any) -> Array:
    def add(total: Array, first: Any, count: int) -> Array:
        v, i, j = _pieces(first, count, values, kept, summed)
        rows, signs = entries(seed, j, static["terms"], v.dtype)
        v = jnp.where(j < static["d"], v, 0) if j.ndim == 1 else v
        return total.at[(i, rows) if static["kept_first"] else (rows, i)].add(
            signs * v, mode="drop"
        )

    zeros = jnp.zeros(_sketch_shape(**static), values.dtype)
    return blocks.fold(add, zeros, len(values), blocks.WORK // (4 * static["terms"]))


def _sketch_native(values: Array, seed: Array, kept: Array, summed: Array, **static: Any) -> Array:
    if summed.dtype != np.int32:
        return _sketch_twin(values, seed, kept, summed, **static)
    attributes = {name: static[name] for name in ("terms", "d", "kept_first")}
    shape = _sketch_shape(**static)
    return library.call(
        "coo_sparse_sign", shape, values.dtype, values, seed, kept, summed, **attributes
    )


# (values, seed, kept, summed, *, t, d, size, terms, kept_first): the summed axis, sketched.
coo_sparse_sign = Kernel(
    "coo_sparse_sign", shape=_sketch_shape, twin=_sketch_twin, native=_sketch_native
)
