"""The rank of a tall matrix, whatever the units of its rows and columns.

Scaling rows and columns changes no relative rounding error. So if any scaling shows a direction
to be independent, it is, and the rank is the largest that a scaling shows.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import while_loop
from jsketch.kernels.products import small
from jsketch.kernels.products.least_squares import reduced
from jsketch.least_squares.sketching import rounding, row_sketch
from jsketch.linalg import dot, epsilon, magnitude, norm, reciprocal, thin_svd
from jsketch.operators import Operator
from jsketch.operators.derived import Combined, Weighted
from jsketch.sketches import normal, subkey

_PROBES = 8


class Rank(NamedTuple):
    """
    Attributes:
        margin: the smallest singular value that counts, over the largest.
        rounding: the largest that does not.
        V: (d, d), the right singular vectors, with the columns divided by `scales`.
        units: (d,), the units of the columns in which `lengths` were measured.
        lengths: (n,), the rows' lengths, within about a quarter.
        products: that the search took.
    """

    rank: Array
    margin: Array
    rounding: Array
    V: Array
    scales: Array
    units: Array
    lengths: Array
    products: Array


class _Search(NamedTuple):
    tries: Array
    best: Rank


class _Check(NamedTuple):
    first: Array  # the columns of `image` from here on have been measured again
    image: Array
    products: Array


def numerical_rank(key: Array, A: Operator, scales: Array, *, exact: bool) -> Rank:
    """`scales` are the sizes of the columns. `exact` is as in `is_exact`.

    A few heavy rows can make their columns look large, and a large column its rows. So the rows
    are measured both with the columns scaled alike and with the columns as they are.
    """
    n, d = A.shape

    def attempt(search: _Search) -> _Search:
        found = _with_unit_rows(key, A, jnp.where(search.tries == 0, scales, scales.max()), exact)
        clearer = (found.rank == search.best.rank) & (found.margin > 10 * search.best.margin)
        better = (found.rank > search.best.rank) | clearer
        best = Rank(*(jnp.where(better, *pair) for pair in zip(found, search.best, strict=True)))
        return _Search(
            search.tries + 1, best._replace(products=search.best.products + found.products)
        )

    def doubtful(search: _Search) -> Array:
        return (search.tries < 2) & ((search.best.rank < d) | (search.best.margin < 0.01))

    lengths = jnp.zeros(n, scales.dtype)
    zero, V = lengths[0], jnp.zeros((d, d), A.dtype)
    nothing = Rank(jnp.int32(-1), zero, zero, V, scales, scales, lengths, jnp.int32(0))
    return while_loop(doubtful, attempt, _Search(jnp.int32(0), nothing)).best


def _with_unit_rows(key: Array, A: Operator, units: Array, exact: bool) -> Rank:
    n, d = A.shape
    probes = normal(key, (d, _PROBES), A.dtype, 2) / math.sqrt(_PROBES)
    lengths = norm(A.matmat(probes / units[:, None]), 1)
    even = Weighted(A, reciprocal(lengths, jnp.finfo(A.dtype).tiny ** 0.9))
    if exact:
        R, *_, scales = reduced(even.todense(), jnp.zeros((n, 0), A.dtype), 1, 0)
        _, s, V = small.svd(R)
        products = jnp.int32(_PROBES + d)
    else:
        s, V, scales, products = _from_sketch(subkey(key, 1), even)
    floor = jnp.asarray(epsilon(s) * rounding(n, A.shape, True), s.dtype)
    rank = (s > s[0] * floor).sum().astype(np.int32)
    return Rank(rank, s[rank - 1] * reciprocal(s[0]), floor, V, scales, units, lengths, products)


def _from_sketch(key: Array, A: Operator) -> tuple[Array, Array, Array, Array]:
    """The values and right vectors of A with its columns scaled, those scales, and the products."""
    n, d = A.shape
    t = min(n, max(4 * d, 512))
    sketch = row_sketch(key, t, A.shape)
    B = sketch(A)
    scales = magnitude(norm(B, 0)[None], 0)[:, None]
    _, s, V = small.svd(small.r_factor(B / scales.T))

    # The sketch's rounding grows with the number of rows, and would hide small values. Taking the
    # product with a doubtful direction first leaves only the rounding within each row.
    noise = rounding(t, A.shape, False)
    sure = (s > s[0] * epsilon(s) * noise * max(4, noise / rounding(t, A.shape, True))).sum()
    width = min(d, 16)

    def measure(check: _Check) -> _Check:
        first = jnp.maximum(check.first - width, 0)
        image = sketch(Combined(A, lax.dynamic_slice_in_dim(V, first, width, 1) / scales))
        image = lax.dynamic_update_slice_in_dim(check.image, image, first, 1)
        return _Check(first, image, check.products + width)

    start = _Check(jnp.int32(d), dot(B / scales.T, V), jnp.int32(_PROBES + d))
    _, image, products = while_loop(lambda check: check.first > sure, measure, start)
    _, s, rotation = thin_svd(small.r_factor(image))
    return s, dot(V, rotation), scales[:, 0], products
