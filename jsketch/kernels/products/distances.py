"""Squared distances between two sets of points, each with a small relative error.

The CPU kernel takes differences, which cost it little more than a product. Plain JAX expands
‖x − z‖² = ‖x‖² + ‖z‖² − 2 xᵀz about the mean, and takes differences where that would cancel.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, cond, platform
from jsketch.kernels.products.tall import matmul
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel

_FEW = 8  # coordinates, for which differences are as fast as a product
# The expansion is off by a few epsilons times ‖x‖² + ‖z‖². So a squared distance of at least this
# part of that sum keeps all but about nine of its bits.
_NEAR = 2.0**-7


def points_last(P: Array) -> Array:
    """Returns a copy of P with its first axis last, so that a loop vectorises across the points.

    An optimization barrier on the flattened copy forces XLA to make it. XLA on CPU would otherwise
    fuse the slicing and transposing into that loop, which is then two to eight times as slow.
    """
    moved = jnp.moveaxis(P, 0, -1)
    if not (platform.is_cpu() and platform.on_one_device()):
        return moved
    return lax.optimization_barrier(moved.ravel()).reshape(moved.shape)  # type: ignore[no-any-return]


def _by_differences(P: Array, Q: Array, dP: Array, dQ: Array) -> Array:
    """Returns (P[i] − Q[j]) · (dP[i] − dQ[j]) for each pair i, j."""

    def add(total: Array, first: Any, count: int) -> Array:
        parts = (lax.dynamic_slice_in_dim(M, first, count, 1) for M in (P, Q, dP, dQ))
        p, q, dp, dq = map(points_last, parts)
        for k in range(count):
            total += (p[k, :, None] - q[k]) * (dp[k, :, None] - dq[k])
        return total

    return blocks.fold(add, jnp.zeros((len(P), len(Q)), P.dtype), P.shape[1], _FEW)


def _centred(P: Array, Q: Array) -> tuple[Array, Array]:
    return P - Q.mean(0), Q - Q.mean(0)


def _mended(expanded: Array, D: Array, P: Array, Q: Array, dP: Array, dQ: Array) -> Array:
    """Returns `_by_differences`, by correcting its `expanded` form where that form cancels.

    D holds rough squared distances. Each row's nearest point, which may be the point itself, is
    recomputed from differences. If any row has a second near point, all pairs are recomputed.
    """
    nearest = D.argmin(1)
    own = lax.broadcasted_iota(np.int32, D.shape, 1) == nearest[:, None].astype(np.int32)
    exact = ((P - Q[nearest]) * (dP - dQ[nearest])).sum(1)
    left, right = ((M * M).sum(1) for M in _centred(P, Q))
    none_near = (own | (_NEAR * (left[:, None] + right) <= D)).all()
    return cond(
        none_near,
        lambda: jnp.where(own, exact[:, None], expanded),
        lambda: _by_differences(P, Q, dP, dQ),
    )


def _fallback(P: Array, Q: Array) -> Array:
    """Returns the squared distances in plain JAX."""
    if P.shape[1] <= _FEW:
        return _by_differences(P, Q, P, Q)
    X, Z = _centred(P, Q)
    D = (X * X).sum(1)[:, None] + (Z * Z).sum(1) - 2 * matmul(X, Z.T)
    return _mended(D, D, P, Q, P, Q)


def _tangent(D: Array, P: Array, Q: Array, dP: Array, dQ: Array) -> Array:
    """Returns the change of the squared distances D as the points move by dP and dQ."""
    if P.shape[1] <= _FEW:
        return 2 * _by_differences(P, Q, dP, dQ)
    X, Z = _centred(P, Q)
    dX, dZ = _centred(dP, dQ)
    expanded = (X * dX).sum(1)[:, None] + (Z * dZ).sum(1) - matmul(X, dZ.T) - matmul(dX, Z.T)
    return 2 * _mended(expanded, D, P, Q, dP, dQ)


_kernel = Kernel(
    "distances",
    shape=lambda P, Q: (P[0], Q[0]),
    fallback=_fallback,
    native=lambda P, Q: library.call("distances", (len(P), len(Q)), P.dtype, P, Q),
    linear=False,
    tangent=_tangent,
)


def squared_distances(P: Array, Q: Array) -> Array:
    """Returns the squared distances between rows, real and of one dtype. Equal rows give zero."""
    return (_kernel if platform.on_one_device() else _fallback)(P, Q)


def split_distances(P: tuple[Array, Array], Q: tuple[Array, Array]) -> Array:
    """Returns squared distances between rows whose coordinates are each a sum, high + low."""

    def add(total: Array, first: Any, count: int) -> Array:
        parts = (lax.dynamic_slice_in_dim(M, first, count, 1) for M in (*P, *Q))
        p, p_low, q, q_low = map(points_last, parts)
        for k in range(count):
            total += ((p[k, :, None] - q[k]) + (p_low[k, :, None] - q_low[k])) ** 2
        return total

    def by_parts() -> Array:
        zeros = jnp.zeros((len(P[0]), len(Q[0])), P[0].dtype)
        return blocks.fold(add, zeros, P[0].shape[1], _FEW)

    if P[0].shape[1] <= _FEW:
        return by_parts()
    return cond(P[1].any() | Q[1].any(), by_parts, lambda: squared_distances(P[0], Q[0]))
