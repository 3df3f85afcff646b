"""Chooses columns greedily, as column-pivoted QR does, and projects on them.

The choice is made on a sketch of the rows, whose columns depend on each other as those of the
matrix do (Dong and Martinsson, 2023). Its triangular factor then preconditions the projection.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import stop_gradient, while_loop
from jsketch.linalg import (
    cholesky,
    dot,
    epsilon,
    inner,
    norm,
    project_out,
    reciprocal,
    square,
    triangular_inverse,
    unit_columns,
)
from jsketch.operators import Operator
from jsketch.sketches import sparse_sign


class Chosen(NamedTuple):
    """The k chosen columns C of an (n, m) matrix, and a preconditioner for projecting on them.

    Attributes:
        places: the distinct indices of the chosen columns.
        live: for each chosen column, whether it adds more than rounding to the earlier ones.
        lengths: the approximate norms of the columns of C.
        inverse: a (k, k) triangular matrix. (C / lengths) @ inverse has nearly orthonormal live
            columns, and zeros for the others.
        serves: a (k, m) mask. Entry (i, j) says whether the new part of the i-th chosen column is
            larger than the rounding of column j. If it is not, using that chosen column to
            represent column j would take a huge coefficient.
    """

    places: Array
    live: Array
    lengths: Array
    inverse: Array
    serves: Array

    def solved(self, C: Array, B: Operator, where: Any = True) -> Array:
        """Returns C⁺ B, differentiably, with zero rows for the columns of C that are not live.

        `where` is a mask like `serves`, of the chosen columns that each column of B may use.
        """
        units = reciprocal(self.lengths)
        W = dot(C * units, self.inverse)
        _, correction = cholesky(inner(W, W) + jnp.diag(~self.live))
        overlaps = inner(correction, B.rmatmat(W).conj().T) * where
        return dot(self.inverse, dot(correction, overlaps)) * units[:, None]


class _Search(NamedTuple):
    used: Array
    places: Array
    Q: Array
    left: Array  # the share of each column's squared length outside the span of Q; −1 once chosen
    rest: Array  # the unit columns, less that span as it was at the last refresh
    then: Array  # `left` at that time


def chosen(key: Array, A: Operator, k: int, floor: float) -> Chosen:
    """Chooses k columns of A greedily, from a sketch of its rows unless it has few.

    A column counts as dependent when less than the fraction `floor` of its length is new.
    """
    A = stop_gradient(A)
    n = A.shape[0]
    t = 3 * k + 32
    return greedy(A.todense() if n <= 2 * t else A.sketched(sparse_sign(key, t, n), 0), k, floor)


def greedy(Y: Array, k: int, floor: float) -> Chosen:
    """Chooses k columns of the dense Y by column-pivoted QR. `floor` is as in `chosen`."""
    lengths = norm(Y, 0)
    Y = unit_columns(Y)
    eps = epsilon(Y)

    def best(search: _Search) -> Array:
        left = search.left
        sizes = jnp.where(left > floor**2, jnp.sqrt(left) * lengths, jnp.minimum(jnp.sign(left), 0))
        return sizes.argmax().astype(np.int32)

    def step(last: _Search) -> _Search:
        j = best(last)
        q = project_out(last.Q, project_out(last.Q, last.rest[:, j, None]))
        q = jnp.where(square(q).sum() > floor**2, unit_columns(q), 0)
        left = jnp.maximum(last.left - square(inner(last.rest, q))[:, 0], 0)
        return last._replace(
            used=last.used + 1,
            places=last.places.at[last.used].set(j),
            Q=last.Q.at[:, last.used].set(q[:, 0]),
            left=jnp.where(last.left < 0, -1, left).at[j].set(-1),
        )

    def sure(search: _Search) -> Array:
        """Whether the rounding of the subtractions so far is small beside the best column."""
        open_ = (search.left >= 0) & (search.then > floor**2)
        doubt = jnp.where(open_, jnp.sqrt(64 * eps * search.then) * lengths, 0).max()
        j = best(search)
        return ~(doubt > jnp.sqrt(search.left[j]) * lengths[j])

    def refreshed(last: _Search) -> _Search:
        """Takes steps while the downdated norms can be trusted, and then recomputes them."""
        last = while_loop(lambda s: (s.used < k) & ((s.used == last.used) | sure(s)), step, last)
        rest = project_out(last.Q, last.rest)
        left = jnp.where(last.left < 0, -1, square(rest).sum(0))
        return last._replace(left=left, rest=rest, then=left)

    Q = jnp.zeros((len(Y), k), Y.dtype)
    left = square(Y).sum(0)
    start = _Search(jnp.int32(0), jnp.zeros(k, np.int32), Q, left, Y, left)
    _, places, Q, *_ = while_loop(lambda search: search.used < k, refreshed, start)
    live = square(Q).sum(0) > 0
    identity = jnp.eye(k, dtype=Y.dtype)
    R = jnp.where(live & live[:, None], jnp.triu(inner(Q, Y[:, places])), identity)
    inverse = jnp.where(live, triangular_inverse(R), 0)
    serves = (abs(R.diagonal()) * lengths[places])[:, None] > floor / 2 * lengths
    return Chosen(places, live, lengths[places], inverse + 0 * lengths.max(), serves)
