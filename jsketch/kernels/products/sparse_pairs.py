"""The dense product of two sparse matrices, with neither made dense.

The sum of L[i, j] R[j, k] Y[i, k] is linear in L's values, in R's values and in Y. Its gradient in
Y is the product L R, and its other two gradients are that product's transposes. So one primitive,
which leaves out any one of the three, has derivatives of every order.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import while_loop
from jsketch.inputs import Sparse
from jsketch.kernels.runtime.primitive import Kernel

_LEFT, _RIGHT, _DENSE = range(3)


class _Round(NamedTuple):
    pending: Array  # the entries of L that no round has taken
    total: Array


def _shape(
    _: Any, __: Any, *index: Any, shape: tuple[int, int, int], omitted: int
) -> tuple[int, ...]:
    return (index[0], index[2], (shape[0], shape[2]))[omitted]  # type: ignore[no-any-return]


def _contract(
    first: Array, second: Array, *index: Array, shape: tuple[int, int, int], omitted: int
) -> Array:
    """Returns the gradient of the sum in its `omitted` factor, given the other two factors.

    Each round takes one entry from every column of L, and pairs it with the matching row of R. So
    there are as many rounds as entries in L's fullest column, and a CountSketch takes one round.
    """
    left_rows, left_cols, right_rows, right_cols = index
    t, d, m = shape
    count = len(left_rows)
    order = jnp.arange(count, dtype=np.int32)
    given = [factor for factor in (_LEFT, _RIGHT, _DENSE) if factor != omitted]

    def step(last: _Round) -> _Round:
        offers = jnp.where(last.pending, order, count)
        taken = jnp.full(d, count, np.int32).at[left_cols].min(offers, mode="drop")
        partners = taken.at[right_rows].get(mode="fill", fill_value=count)
        rows = left_rows.at[partners].get(mode="fill", fill_value=t)
        places = partners, slice(None), (rows, right_cols)
        x, y = (
            values.at[places[factor]].get(mode="clip")
            for values, factor in zip((first, second), given, strict=True)
        )
        terms = jnp.where((rows < t) & (right_cols < m), x * y, 0)
        total = last.total.at[places[omitted]].add(terms, mode="drop")
        return _Round(last.pending & (taken.at[left_cols].get(mode="clip") != order), total)

    size = _shape(None, None, *(x.shape for x in index), shape=shape, omitted=omitted)
    start = _Round((left_rows < t) & (left_cols < d), jnp.zeros(size, first.dtype))
    return while_loop(lambda last: last.pending.any(), step, start).total


def _transpose(
    at: int, cotangent: Array, first: Any, second: Any, *index: Array, shape: Any, omitted: int
) -> Array:
    factors = [first, second]
    factors.insert(omitted, cotangent)
    wanted = at + (at >= omitted)
    del factors[wanted]
    return _kernel(*factors, *index, shape=shape, omitted=wanted)


# It has no native form. It is a primitive because JAX cannot transpose an open loop.
_kernel: Kernel = Kernel(
    "sparse_pairs",
    shape=_shape,
    fallback=_contract,
    native=_contract,
    takes=lambda *_, **__: False,
    transposes={at: functools.partial(_transpose, at) for at in (0, 1)},
)


def sparse_product(L: Sparse, R: Sparse) -> Array:
    """Returns the dense L R of real matrices of one dtype, in O(entries + output) memory."""
    d = L.shape[1]
    left_cols, right_rows = L.cols, R.rows
    if d > 8 * (len(L.values) + len(R.values)):  # number only the columns that have an entry
        used = jnp.sort(L.cols)
        slots = jnp.searchsorted(used, R.rows)
        found = used.at[slots].get(mode="clip") == R.rows
        left_cols = jnp.where(L.cols < d, jnp.searchsorted(used, L.cols), len(used))
        right_rows = jnp.where(found, slots, len(used))
        d = len(used)
    index = L.rows, left_cols, right_rows, R.cols
    return _kernel(L.values, R.values, *index, shape=(L.shape[0], d, R.shape[1]), omitted=_DENSE)
