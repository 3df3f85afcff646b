"""Products of a sparse matrix with a dense one, and with itself.

One index of the matrix is `kept` and the other is `summed`. Entries with either out of
range are padding. The twin takes the entries in blocks, so memory stays O(nnz + output).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.kernels.runtime import blocks, library
from jsketch.kernels.runtime.primitive import Kernel

_GROUP = 256


def pieces(first: Any, count: int, *arrays: Array) -> list[Array]:
    return [lax.dynamic_slice_in_dim(x, first, count, x.ndim - 1) for x in arrays]


def _runs_summed(terms: Array, kept: Array) -> Array:
    """Sums each group of terms that go to one place, so that a very long row keeps its digits."""
    if len(kept) < 256 * _GROUP:
        return terms
    spare = -len(kept) % _GROUP
    index = jnp.pad(kept, (0, spare)).reshape(-1, _GROUP, 1)
    groups = jnp.pad(terms, ((0, spare), (0, 0))).reshape(len(index), _GROUP, -1)
    summed = jnp.where(np.arange(_GROUP)[:, None] == 0, groups.sum(1, keepdims=True), 0)
    uniform = (index == index[:, :1]).all(1, keepdims=True)
    return jnp.where(uniform, summed, groups).reshape(-1, terms.shape[1])[: len(kept)]


def _product_twin(values: Array, X: Array, kept: Array, summed: Array, *, size: int) -> Array:
    def add(total: Array, first: Any, count: int) -> Array:
        v, i, j = pieces(first, count, values, kept, summed)
        terms = v[:, None] * X.at[j].get(mode="fill", fill_value=0)
        return total.at[i].add(_runs_summed(terms, i), mode="drop")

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


def _gram_twin(values: Array, rows: Array, columns: Array, *, shape: tuple[int, int]) -> Array:
    n, m = shape

    def some(first: Any, count: int) -> Array:
        units = jax.nn.one_hot(first + jnp.arange(count), m, dtype=values.dtype).T
        image = _product_twin(values, units, rows, columns, size=n)
        return _product_twin(values, image, columns, rows, size=m)

    return blocks.fill(some, jnp.empty((m, 0), values.dtype), 1, m, max(8, blocks.WORK // n))


# (values, rows, columns, *, shape): AᵀA. The kernel's work is the sum of the squared row counts.
coo_gram = Kernel(
    "coo_gram",
    shape=lambda *_, shape: (shape[1],) * 2,
    twin=_gram_twin,
    native=lambda values, *index, shape: library.call(
        "coo_gram", (shape[1],) * 2, values.dtype, values, *index, height=shape[0]
    ),
    linear=False,
)
