"""Products of a sparse matrix with a dense one.

One index of the matrix is `kept` and the other is `summed`. Entries with either out of
range are padding. The twin takes the entries in blocks, so memory stays O(nnz + output).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jsketch.kernels.runtime import blocks, library
from jsketch.kernels.runtime.primitive import Kernel


def pieces(first: Any, count: int, *arrays: Array) -> list[Array]:
    return [lax.dynamic_slice_in_dim(x, first, count, x.ndim - 1) for x in arrays]


def _product_twin(values: Array, X: Array, kept: Array, summed: Array, *, size: int) -> Array:
    def add(total: Array, first: Any, count: int) -> Array:
        v, i, j = pieces(first, count, values, kept, summed)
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
