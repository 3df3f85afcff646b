"""Finds what Lanczos can keep of a warm start: the triplets in its span that meet `tol`.

Lanczos itself gains little from vectors that are only approximate. But a step of subspace iteration
removes most of an error that is spread over the whole spectrum, such as noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import while_loop
from jsketch.linalg import norm, unit_columns
from jsketch.linalg.lanczos import Known
from jsketch.operators import Operator
from jsketch.spectral.methods.check import Triplets, accurate, rayleigh_ritz

_SHARE = 0.7  # of the tolerance, which a triplet must meet to be kept
_NEAR = 5  # tolerances, within which one more step is likely to suffice


class Warm(NamedTuple):
    """The triplets from a warm start, which of them are `good` enough to keep, and their cost."""

    triplets: Triplets
    good: Array
    products: Array

    @property
    def known(self) -> Known:
        """The triplets as Ritz pairs of AᴴA, which is the form that `lanczos` takes."""
        return Known(self.triplets.s**2, self.triplets.V, self.good)


class _Steps(NamedTuple):
    going: Array
    taken: Array
    X: Array
    triplets: Triplets


def warm_start(key: Array, A: Operator, tol: Any, start: Array, k: int) -> Warm:
    """Returns the triplets in the span of `start`, and which of them meet `tol`.

    For a matrix-free A, each vector costs a product. So the k-th vector is tested first, and if it
    is far from converged, the whole start is dropped.
    """
    start = jnp.where(jnp.isfinite(start), start, 0)
    width = start.shape[1]
    if A.entries is not None or A.is_out_of_core or width < max(k, 2):
        found = rayleigh_ritz(key, A, start)[0]
        return Warm(found, accurate(found, _SHARE * tol), jnp.int32(2 * width))

    def step(last: _Steps) -> _Steps:
        found, X = rayleigh_ritz(key, A, last.X)
        going = ~accurate(found, _SHARE * tol).all() & (last.taken == 0)
        return _Steps(going, last.taken + 1, X, found)

    x = unit_columns(start[:, -1:])
    y = A.matmat(x)
    near = norm(A.rmatmat(unit_columns(y)) - norm(y) * x) < _NEAR * tol * norm(y)
    s = jnp.zeros(width, start.real.dtype)
    nothing = Triplets(jnp.zeros((A.shape[0], width), A.dtype), s, start, s + np.inf)
    end = while_loop(lambda last: last.going, step, _Steps(near, jnp.int32(0), start, nothing))
    return Warm(end.triplets, accurate(end.triplets, _SHARE * tol), 2 + 2 * width * end.taken)
