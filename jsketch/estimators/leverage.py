"""Leverage scores."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.estimators.lengths import coordinates
from jsketch.least_squares.preconditioner import compressed, factorize, sketch_rows
from jsketch.linalg import cholesky, dot, inner, reciprocal, square
from jsketch.operators import Operator, as_operator
from jsketch.operators.derived import Combined
from jsketch.settings import isolated
from jsketch.sketches import subkey
from jsketch.tracing import compiled, cond


@isolated
def leverage_scores(key: Array, A: Any, *, queries: int) -> Array:
    """The squared row norms of an orthonormal basis of the range of `A`. They sum to the rank.

    A sketch of `A` gives P with A P nearly orthonormal, and `queries` goes to the row norms
    of that. The sketch is on top of the budget: one pass over stored data, or d products
    with an operator, then O(d³) work. The scores are exact when `queries` is at least d.
    Otherwise each has a relative error of about √(2/queries).

    Args:
        key: a PRNG key.
        A: an (n, d) dense or sparse matrix, or an operator. Any rank will do.
        queries: the most products with a vector to use after the sketch.

    Example:
        >>> js.leverage_scores(key, jnp.ones((4, 2)), queries=2).round(3).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    key, A = inputs.key(key), as_operator("A", A)
    sketch_rows(A if A.shape[0] >= A.shape[1] else A.H)
    return _leverage(key, A, queries=inputs.integer("queries", queries))


def _whitener(Z: Array, live: Array) -> Array:
    """What makes the `live` columns of Z orthonormal, if they nearly are. The others are zero."""
    return cholesky(inner(Z, Z) + jnp.diag(~live))[1]


@compiled
def _leverage(key: Array, A: Operator, *, queries: int) -> Array:
    n, d = A.shape
    tall = A if n >= d else A.H
    B = compressed(subkey(key, 0), tall)(tall)
    factor = factorize(lax.stop_gradient(B), max(n, d))
    P, live = factor.inverse, jnp.arange(min(n, d)) < factor.rank
    if n < d:  # the range is all of the space but the null space of Aᴴ
        return 1 - square(factor.null).sum(1) + 0 * square(dot(B, P)).sum()
    # P is held constant. Whitening again is what carries the derivative.
    if queries >= d or len(B) == n:
        Z = A.matmat(P)
        return square(dot(Z, _whitener(Z, live))).sum(1)
    nearly_orthonormal = Combined(A, dot(P, _whitener(dot(B, P), live)))
    # Its spectrum is flat up to the rank, so adapting to it pays only if that is in reach.
    scores = cond(
        factor.rank < queries // 3,
        lambda: square(coordinates(subkey(key, 1), nearly_orthonormal, queries, "adaptive")).sum(1),
        lambda: square(coordinates(subkey(key, 1), nearly_orthonormal, queries, "jl")).sum(1),
    )
    return jnp.minimum(1, scores * factor.rank * reciprocal(scores.sum()))
