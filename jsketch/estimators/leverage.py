"""Leverage scores."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.estimators.lengths import coordinates
from jsketch.execution import compiled, cond, entry_point, stop_gradient
from jsketch.kernels.products.least_squares import can_extend
from jsketch.least_squares.preconditioner import Factor, factorize
from jsketch.least_squares.sketching import (
    Strategy,
    check_sketch_size,
    row_sketch,
    sketch_rows,
    tall_side,
)
from jsketch.linalg import cholesky, dot, inner, reciprocal, square
from jsketch.operators import Operator, as_operator
from jsketch.operators.bands import by_rows, folded, takes_bands
from jsketch.operators.derived import Combined, Scaled, Weighted
from jsketch.sketches import subkey
from jsketch.types import MatrixLike


@entry_point
def leverage_scores(key: Array, A: MatrixLike, *, queries: int) -> Array:
    """Estimates the leverage score of each row of `A`, a measure of its influence on a fit.

    The scores are the squared row norms of an orthonormal basis for the range of `A`, which is the
    diagonal of the hat matrix A A⁺. They sum to the rank. Use them to find influential rows, or as
    weights for sampling rows.

    A sketch of `A` gives a matrix P such that A P is nearly orthonormal. The row norms of A P are
    then estimated with `queries` products. The sketch is not counted in `queries`: it costs one
    pass over stored data, or d products with an operator, and then O(d³) work. The scores are exact
    when `queries` is at least d. Otherwise each has a relative error of about √(2/queries).

    Args:
        key: a PRNG key.
        A: an (n, d) dense or sparse matrix, or an operator, of any rank. The rank is found as
            `lstsq` finds it, and directions that the precision cannot resolve are left out.
        queries: the most matrix-vector products to use after the sketch.

    Returns:
        An array of shape (n,), with entries from 0 to 1.

    References:
        Sobczyk and Luisier (2022), Approximate Euclidean lengths and distances beyond
            Johnson-Lindenstrauss.
            https://papers.neurips.cc/paper_files/paper/2022/hash/7ac1846846f02b42dcfab5c40bc6ae56-Abstract-Conference.html

    Example:
        >>> js.leverage_scores(key, jnp.ones((4, 2)), queries=2).round(3).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    check_sketch_size(tall_side(A))
    return _leverage(key, A, queries=inputs.integer("queries", queries))


def _whitener(G: Array, live: Array) -> Array:
    """Returns W such that the `live` columns of Z W are orthonormal, given G = ZᴴZ.

    The `live` columns of Z must be nearly orthonormal already, and its other columns zero.
    """
    return cholesky(G + jnp.diag(~live))[1]


def _gram(Z: Array) -> Array:
    return inner(Z, Z)


def _exactly(A: Operator, P: Array, live: Array) -> Array:
    """Returns the exact scores, given P such that A P is nearly orthonormal."""
    if not takes_bands(A):
        Z = A.matmat(P)
        return square(dot(Z, _whitener(_gram(Z), live))).sum(1)
    W = _whitener(folded(lambda G, M: G + _gram(dot(M, P)), jnp.zeros_like(P), A), live)
    return by_rows(lambda M: square(dot(dot(M, P), W)).sum(1), A)


@compiled(in_stages=True)
def _leverage(key: Array, A: Operator, *, queries: int) -> Array:
    """Factors a sketch of A as `lstsq` does, and returns the scores from that factor."""
    tall = tall_side(A)
    fixed = stop_gradient(tall)
    real = jnp.finfo(A.dtype).dtype
    nothing = np.zeros((tall.shape[0], 0), A.dtype)
    one = np.ones((), real)
    t = sketch_rows(tall)  # `_scores` takes the same sketch
    n, d = tall.shape
    plan = Strategy("direct", t, in_float64=t == n and can_extend(A.dtype, d, 0))
    scaled = Scaled(fixed, jnp.asarray(one))
    factor = factorize(subkey(key, 0), scaled, nothing, 0 * one, plan, by_cholesky=False)
    return _scores(key, A, factor, queries=queries)


@compiled
def _scores(key: Array, A: Operator, factor: Factor, *, queries: int) -> Array:
    n, d = A.shape
    P = factor.inverse
    live = (factor.inverse != 0).any(0)
    if n < d:  # the range is all of the space but the null space of Aᴴ
        return 1 - square(factor.null).sum(1) + 0 * factor.scales.sum()
    t = sketch_rows(A)
    A = A if factor.heavy is None else Weighted(A, factor.heavy.weights)
    # P is held constant. Whitening again is what carries the derivative.
    if queries >= d or t == n:
        return _exactly(A, P, live)
    B = row_sketch(subkey(key, 0), t, A.shape)(A)
    nearly_orthonormal = Combined(A, dot(P, _whitener(_gram(dot(B, P)), live)))
    # Its spectrum is flat up to the rank, so adapting to it pays only if that is in reach.
    scores = cond(
        factor.rank < queries // 3,
        lambda: square(coordinates(subkey(key, 1), nearly_orthonormal, queries, "adaptive")).sum(1),
        lambda: square(coordinates(subkey(key, 1), nearly_orthonormal, queries, "jl")).sum(1),
    )
    return jnp.minimum(1, scores * factor.rank * reciprocal(scores.sum()))
