"""The rank and the null space of a tall matrix, whatever the units of its rows and columns.

Scaling rows and columns changes no relative rounding error. So if any scaling shows a direction
to be independent, it is, and the rank is the largest that a scaling shows.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import repeat, while_loop
from jsketch.kernels.products import small
from jsketch.least_squares.sketching import noise_in_epsilons, row_sketch
from jsketch.linalg import dot, epsilon, gram, magnitude, norm, project_out, reciprocal, thin_svd
from jsketch.operators import Operator
from jsketch.operators.derived import Combined, Weighted
from jsketch.sketches import normal, subkey

_PROBES = 8
_ALIKE = 8  # columns whose sizes differ by no more than this factor need no elimination


class Rank(NamedTuple):
    """What the SVD of a matrix shows, once its rows and then its columns are scaled alike."""

    rank: Array
    margin: Array  # the smallest singular value that counts, over the largest
    V: Array  # (d, d), the right singular vectors
    scales: Array  # (d,), what the columns were divided by
    units: Array  # (d,), the units of the columns in which `lengths` were measured
    lengths: Array  # (n,), of the rows, within about a quarter
    products: Array  # that the search took


class _Search(NamedTuple):
    tries: Array
    best: Rank


class _Spectrum(NamedTuple):
    passes: Array  # the SVDs so far, of two at most. It jumps to 2 if all values are trusted
    trusted: Array  # how many leading columns of `image` are clear of the sketch's rounding
    image: Array  # the sketch of A V
    V: Array
    s: Array
    products: Array


def numerical_rank(key: Array, A: Operator, scales: Array) -> Rank:
    """Returns the larger rank of two scalings. `scales` are the sizes of the columns.

    A few heavy rows can make their columns look large, and a large column its rows. So the rows
    are measured both with the columns scaled alike and with the columns as they are.
    """
    n, d = A.shape

    def attempt(search: _Search) -> _Search:
        found = _with_unit_rows(key, A, jnp.where(search.tries == 0, scales, scales.max()))
        clearer = (found.rank == search.best.rank) & (found.margin > 10 * search.best.margin)
        better = (found.rank > search.best.rank) | clearer
        best = Rank(*(jnp.where(better, *pair) for pair in zip(found, search.best, strict=True)))
        return _Search(
            search.tries + 1, best._replace(products=search.best.products + found.products)
        )

    def doubtful(search: _Search) -> Array:
        return (search.tries < 2) & ((search.best.rank < d) | (search.best.margin < 0.01))

    lengths = jnp.zeros(n, scales.dtype)
    V = jnp.zeros((d, d), A.dtype)
    nothing = Rank(jnp.int32(-1), lengths[0], V, scales, scales, lengths, jnp.int32(0))
    return while_loop(doubtful, attempt, _Search(jnp.int32(0), nothing)).best


def _with_unit_rows(key: Array, A: Operator, units: Array) -> Rank:
    """Returns the rank of A with its rows scaled to one length, as measured in these units."""
    n, d = A.shape
    probes = normal(key, (d, _PROBES), A.dtype, 2) / math.sqrt(_PROBES)
    lengths = norm(A.matmat(probes / units[:, None]), 1)
    even = Weighted(A, reciprocal(lengths, jnp.finfo(A.dtype).tiny ** 0.9))
    t = min(n, max(4 * d, 512))
    sketch = row_sketch(subkey(key, 1), t, A.shape)
    B = sketch(even)
    scales = magnitude(norm(B, 0)[None], 0)
    floor, noise = noise_in_epsilons(A.shape), noise_in_epsilons(A.shape, t)
    width = min(d, 16)

    # The sketch's rounding grows with the number of rows, and would hide small values. Taking the
    # product with a doubtful direction first leaves only the rounding within each row.
    def measure_again(last: _Spectrum) -> _Spectrum:
        first = jnp.minimum(last.trusted, d - width)
        directions = lax.dynamic_slice_in_dim(last.V, first, width, 1) / scales[:, None]
        part = sketch(Combined(even, directions))
        image = lax.dynamic_update_slice_in_dim(last.image, part, first, 1)
        return last._replace(trusted=first + width, image=image, products=last.products + width)

    def decompose(last: _Spectrum) -> _Spectrum:
        last = while_loop(lambda last: last.trusted < d, measure_again, last)
        _, s, W = thin_svd(small.r_factor(last.image))
        trusted = (s > s[0] * epsilon(s) * noise * max(4, noise / floor)).sum(dtype=np.int32)
        passes = jnp.where(trusted == d, 2, last.passes + 1)
        return _Spectrum(passes, trusted, dot(last.image, W), dot(last.V, W), s, last.products)

    identity = jnp.eye(d, dtype=B.dtype)
    start = _Spectrum(jnp.int32(0), jnp.int32(d), B / scales, identity, scales, jnp.int32(d))
    *_, V, s, products = while_loop(lambda last: last.passes < 2, decompose, start)
    rank = (s > s[0] * epsilon(s) * floor).sum(dtype=np.int32)
    return Rank(rank, s[rank - 1] * reciprocal(s[0]), V, scales, units, lengths, products + _PROBES)


class NullSpace(NamedTuple):
    """The null space in the matrix's own units. Both matrices are (d, d), filled up with zeros."""

    basis: Array  # orthonormal columns
    echelon: Array  # with the same span. Its rows `pivots` are those of the identity
    pivots: Array  # the row in which each column has its one, or d if it has no such row

    def shortest(self, X: Array) -> Array:
        """Returns X less its part in the null space.

        X may be huge on small columns. A projection would leave the rounding of those entries, so
        they are first eliminated exactly.
        """
        eliminated = X - dot(self.echelon, X.at[self.pivots].get(mode="fill", fill_value=0))
        return project_out(self.basis, eliminated)


class _Elimination(NamedTuple):
    V: Array
    pending: Array  # the columns that have no pivot yet
    pivots: Array


def null_space(found: Rank) -> NullSpace:
    """Returns the null space, by Gauss-Jordan elimination with pivots in the matrix's own units.

    The SVD finds null vectors with the columns scaled alike. Undoing that scaling magnifies their
    rounding on the small columns, and an orthonormal basis made from them need not be null at all.
    So they are first brought to echelon form, where each expresses a small column by larger ones.
    """
    d, scales = len(found.V), found.scales
    index = np.arange(d, dtype=np.int32)
    is_null = index >= found.rank
    eps = epsilon(scales)
    noise = jnp.minimum(eps * noise_in_epsilons((d, d)) / found.margin, eps**0.5)

    def eliminate(last: _Elimination) -> _Elimination:
        sizes = jnp.where(last.pending, abs(last.V), 0).max(1)
        sizes = jnp.where(sizes > noise, sizes, 0)
        V = jnp.where(last.pending & (sizes == 0)[:, None], 0, last.V)
        i = jnp.argmax(jnp.where(sizes > 0, jnp.log(sizes) - jnp.log(scales), -np.inf))
        j = jnp.argmax(jnp.where(last.pending, abs(V[i]), -1))
        column = jnp.where(index == i, 1, V[:, j] / V[i, j])[:, None]
        chosen = index == j
        V = jnp.where(chosen, column, V - column * V[i])
        return _Elimination(V, last.pending & ~chosen, jnp.where(chosen, i, last.pivots))

    pending = (scales.max() > _ALIKE * scales.min()) & is_null
    start = _Elimination(jnp.where(is_null, found.V, 0), pending, jnp.full(d, d))
    V, _, pivots = while_loop(lambda last: last.pending.any(), eliminate, start)
    own = scales.at[pivots].get(mode="clip")
    echelon = V * jnp.where(V == 0, 0, own / scales[:, None])

    def orthonormalised(_: Array, Z: Array) -> Array:
        """Unlike reflections, this only combines columns, which keeps each of them null."""
        return dot(Z, small.cholesky(gram(Z) + jnp.diag(~is_null).astype(Z.dtype))[1])

    return NullSpace(repeat(2, orthonormalised, echelon), echelon, pivots)
