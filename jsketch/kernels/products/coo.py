"""Products of a sparse matrix with a dense one, and with itself.

One index of the matrix is `kept` and the other is `summed`. Entries with either out of
range are padding. The fallback takes the entries in blocks, so memory stays O(nnz + output).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, platform
from jsketch.inputs.sparse import rough_count
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel

_GROUP = 256


def pieces(first: Any, count: int, *arrays: Array) -> list[Array]:
    return [lax.dynamic_slice_in_dim(x, first, count, x.ndim - 1) for x in arrays]


def _runs_summed(terms: Array, kept: Array) -> Array:
    """Sums each group of terms with one output row, so that a very long row keeps its digits."""
    spare = -len(kept) % _GROUP
    index = jnp.pad(kept, (0, spare), constant_values=-1).reshape(-1, _GROUP, 1)
    groups = jnp.pad(terms, ((0, spare), (0, 0))).reshape(len(index), _GROUP, -1)
    summed = jnp.where(np.arange(_GROUP)[:, None] == 0, groups.sum(1, keepdims=True), 0)
    uniform = (index == index[:, :1]).all(1, keepdims=True)
    return jnp.where(uniform, summed, groups).reshape(-1, terms.shape[1])[: len(kept)]


def _product_fallback(values: Array, X: Array, kept: Array, summed: Array, *, size: int) -> Array:
    many = rough_count(len(values)) >= 256 * _GROUP

    def add(total: Array, first: Any, count: int) -> Array:
        v, i, j = pieces(first, count, values, kept, summed)
        terms = v[:, None] * X.at[j].get(mode="fill", fill_value=0)
        return total.at[i].add(_runs_summed(terms, i) if many else terms, mode="drop")

    zeros = jnp.zeros((size, X.shape[1]), X.dtype)
    return blocks.fold(add, zeros, len(values), platform.work() // X.shape[1])


def _widen_product(at: int, values: Array, X: Array, *index: Array, size: int) -> tuple[Array, int]:
    X = jnp.moveaxis(X, at, 1)
    wide = coo_product(values, X.reshape(len(X), -1), *index, size=size)
    return wide.reshape(size, *X.shape[1:]), 1


# (values, X, kept, summed, *, size): the (size, len(X)) sparse matrix times X.
coo_product: Kernel = Kernel(
    "coo_product",
    shape=lambda _, X, *__, size: (size, X[1]),
    fallback=_product_fallback,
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


def _gram_fallback(values: Array, rows: Array, columns: Array, *, shape: tuple[int, int]) -> Array:
    n, m = shape

    def gram(X: Array) -> Array:
        image = _product_fallback(values, X, rows, columns, size=n)
        return _product_fallback(values, image, columns, rows, size=m)

    return blocks.matrix_of(gram, (m, m), values.dtype, max(shape))


# (values, rows, columns, *, shape): AᵀA. The kernel's work is the sum of the squared row counts.
coo_gram = Kernel(
    "coo_gram",
    shape=lambda *_, shape: (shape[1],) * 2,
    fallback=_gram_fallback,
    native=lambda values, *index, shape: library.call(
        "coo_gram", (shape[1],) * 2, values.dtype, values, *index, height=shape[0]
    ),
    linear=False,
)
