"""How far an embedding moves the distances between points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import (
    blocks,
    compiled,
    entry_point,
    platform,
    repeat,
    stop_gradient,
    while_loop,
)
from jsketch.linalg import dot, epsilon, reciprocal, square
from jsketch.operators import Operator, as_operator
from jsketch.operators.derived import normalized
from jsketch.spectral.svd import truncated_svd
from jsketch.types import ArrayLike, MatrixLike


@summarized
class Distortion(NamedTuple):
    """The result of `distortion`: the largest change in a squared distance, measured two ways.

    For original points aᵢ and their images zᵢ, the change is Δ = abs(‖zᵢ − zⱼ‖² − ‖aᵢ − aⱼ‖²).

    Attributes:
        relative: the largest Δ / ‖aᵢ − aⱼ‖² over the pairs, which is what `eps` bounds in `embed`
            by default. A pair of duplicate points counts as zero if their images agree up to
            rounding, and as infinity otherwise.
        additive: the largest Δ / (2‖A‖²), where ‖A‖ is the spectral norm of the matrix of original
            points. This is what `eps` bounds in `embed` with `error="additive"`.
    """

    relative: Array
    additive: Array


@entry_point
def distortion(A: MatrixLike, points: MatrixLike, *, pairs: ArrayLike | None = None) -> Distortion:
    """Measures how much an embedding changes the squared distances between points, at worst.

    The embedding may come from `embed`, `learn_embedding` or anywhere else. Measuring all pairs
    takes O(n² d) time, in bounded memory. For many points, pass a sample as `pairs`. Derivatives
    hold the choice of the worst pair fixed.

    Args:
        A: the original points, as the rows of an (n, d) dense or sparse matrix or operator.
        points: the embedded points, of shape (n, t), in the same order.
        pairs: a (p, 2) array of row indices, to measure only those pairs. None measures all pairs.
            A traced index that is out of range gives NaN.

    Returns:
        A `Distortion`, with the scalars `relative` and `additive`.

    Example:
        >>> A = jnp.array([[0.0, 0.0], [3.0, 4.0]])
        >>> round(float(js.distortion(A, A[:, 1:]).relative), 2)
        0.36
    """
    A, Z = as_operator("A", A), as_operator("points", points)
    if A.shape[0] != Z.shape[0]:
        raise ValueError(
            f"A and points must have the same number of rows, got shapes {A.shape} and {Z.shape}. "
            f"Row i of points must be the image of row i of A."
        )
    return _distortion(A, Z, None if pairs is None else inputs.pairs(pairs, A.shape[0]))


def gram_distances(P: Array, Q: Array) -> tuple[Array, Array]:
    """Returns the squared distances between the rows of P and of Q, from inner products.

    The second result holds ‖p‖² + ‖q‖² for the centred rows, which sets the rounding error.
    """
    P, Q = P - P.mean(0), Q - P.mean(0)
    lengths = square(P).sum(1)[:, None] + square(Q).sum(1)
    return lengths - 2 * dot(P, Q.conj().T).real, lengths


def _changes(a: Array, b: Array, y: Array, z: Array) -> Array:
    """Returns the relative and absolute changes in squared distance, stacked.

    The pairs of rows (a, b) have the images (y, z). Subtracting the rows avoids cancellation.
    """
    before, after = square(a - b).sum(-1), square(y - z).sum(-1)
    change = abs(after - before)
    split = (before == 0) & (after > (16 * epsilon(after)) ** 2 * square(y).sum(-1))
    return jnp.stack([jnp.where(split, np.inf, change * reciprocal(before)), change])


@compiled
def _distortion(A: Operator, Z: Operator, pairs: Array | None) -> Distortion:
    key = jax.random.key(0)  # only starts the iteration for ‖A‖
    A = normalized(key, A)
    Z = dataclasses.replace(A, source=Z)
    n = A.shape[0]
    tile = min(512, max(16, platform.work() // max(A.shape[1], Z.shape[1])))

    def measure(A: Operator, Z: Operator, pairs: Array) -> Array:
        i, j = pairs.T
        return _changes(A.rows(i), A.rows(j), Z.rows(i), Z.rows(j))

    def worst_of(pairs: Array) -> Array:
        """For each measure, its worst pair among these."""

        def some(first: Any, count: int) -> Array:
            return measure(
                stop_gradient(A), stop_gradient(Z), lax.dynamic_slice_in_dim(pairs, first, count)
            )

        like = jnp.empty((2, 0), jnp.finfo(np.promote_types(A.dtype, Z.dtype)).dtype)
        return pairs[blocks.fill(some, like, 1, len(pairs), tile).argmax(1)]

    # The search is held constant, and the winners are measured again, differentiably.
    valid = A.scale == A.scale
    if pairs is None:
        rows = _worst_rows(stop_gradient(A), stop_gradient(Z), min(tile, n))
        pairs = jnp.stack([jnp.repeat(rows, n), jnp.tile(jnp.arange(n, dtype=rows.dtype), 2)], 1)
    valid &= ((pairs >= 0) & (pairs < n)).all()
    relative, change = jnp.diagonal(measure(A, Z, worst_of(pairs)))
    size = 2 * truncated_svd(key, A, 1e-4, k=1).s[0] ** 2
    additive = jnp.where((size == 0) & (change > 0), np.inf, change * reciprocal(size))
    return Distortion(*(jnp.where(valid, x, np.nan) for x in (relative, additive)))


class _Strip(NamedTuple):
    block: Array  # the next tile to compare with
    worst: Array


class _Tile(NamedTuple):
    doubtful: Array  # rows that are still to be measured by subtraction
    worst: Array


def _worst_rows(A: Operator, Z: Operator, tile: int) -> Array:
    """Returns two row indices: one from the worst relative pair, one from the worst additive."""
    n = A.shape[0]
    tiles = -(-A.shape[0] // tile)

    def index(block: Array) -> Array:
        return jnp.minimum(block * tile + jnp.arange(tile, dtype=np.int32), n - 1)

    def strip(block: Array, worst: Array) -> Array:
        i = index(block)
        a, y = A.rows(i), Z.rows(i)

        def compare(state: _Strip) -> _Strip:
            j = index(state.block)
            b = A.rows(j)
            z = Z.rows(j)
            distinct = i[:, None] != j
            before, lengths = gram_distances(a, b)
            after, image_lengths = gram_distances(y, z)
            change = jnp.where(distinct, abs(after - before), 0)
            found = jnp.stack([(change / jnp.where(distinct, before, 1)).max(1), change.max(1)])
            # Where the products lost three digits to cancellation, subtract instead.
            margin = jnp.where(distinct, before - 1e-3 * (lengths + image_lengths), 1).min(1)

            def redo(tile: _Tile) -> _Tile:
                row = tile.doubtful.argmax()
                exact = _changes(a[row], b, y[row], z).max(1)
                return _Tile(tile.doubtful.at[row].set(False), tile.worst.at[:, row].set(exact))

            found = while_loop(lambda s: s.doubtful.any(), redo, _Tile(margin <= 0, found)).worst
            return _Strip(state.block + 1, jnp.maximum(state.worst, found))

        end = while_loop(lambda s: s.block < tiles, compare, _Strip(block, worst[:, i]))
        return worst.at[:, i].set(end.worst)

    real = jnp.finfo(np.promote_types(A.dtype, Z.dtype)).dtype
    return repeat(tiles, strip, jnp.zeros((2, n), real)).argmax(1).astype(np.int32)
