"""Exact work on a matrix that must not be made dense whole, a band of rows at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled, platform
from jsketch.kernels.products import small
from jsketch.operators.base import Adjoint, Operator
from jsketch.operators.centered import Centered
from jsketch.operators.out_of_core import OutOfCore


def band_entries(A: Operator) -> int:
    """Returns the entries allowed in a dense band of rows.

    Making one band reads all of a sparse A, so a band is no smaller than A's stored entries.
    """
    return max(platform.work() // 2, 0 if A.is_out_of_core else A.entries or 0)


def takes_bands(A: Operator) -> bool:
    """Whether A is out of core, or sparse and far larger as a dense matrix."""
    is_sparse = A.entries is not None and not A.is_dense
    return A.is_out_of_core or (is_sparse and math.prod(A.shape) > 2 * band_entries(A))


def _height(A: Operator) -> int:
    return max(1, band_entries(A) // A.shape[1])


def by_rows(fn: Callable[[Array], Array], A: Operator) -> Array:
    """Returns one real number for each row of A, by applying `fn` to dense bands of rows."""
    if not takes_bands(A):
        return fn(A.todense())
    like = jnp.empty(0, jnp.finfo(A.dtype).dtype)
    return blocks.fill(lambda *at: fn(A.band(*at)), like, 0, A.shape[0], _height(A))


def folded(
    step: Callable[[Array, Array], Array], state: Array, A: Operator, least: int = 1
) -> Array:
    """Folds `state = step(state, band)` over dense bands of at least `least` rows."""
    if not takes_bands(A):
        return step(state, A.todense())
    height = max(least, _height(A))
    return blocks.fold(lambda state, *at: step(state, A.band(*at)), state, A.shape[0], height)


def condensed(A: Operator) -> Array:
    """Returns a dense matrix with the singular values of A. It is not differentiable."""
    if not takes_bands(A):
        return A.todense()
    return r_factor(A if A.shape[0] >= A.shape[1] else A.H)


def r_factor(A: Operator) -> Array:
    """Returns the R of a QR factorisation of a tall A. Out-of-core data takes one pass."""
    inputs.square_size(A.shape[1])
    R = jnp.zeros((A.shape[1],) * 2, A.dtype)
    if not A.is_out_of_core:
        return _reduced(R, A, 0)
    source: Any = A.source if isinstance(A, Adjoint) else A
    means = source.means if isinstance(source, Centered) else None
    source = source if means is None else source.source
    if not isinstance(A, Adjoint):
        return source.fold(lambda R, _, B: _reduced(R, B, 0 if means is None else means), R)  # type: ignore[no-any-return]
    columns = OutOfCore(source.reader.transposed())
    return columns.fold(lambda R, _, B: _reduced(R, B, 0, centre=means is not None), R).conj()


@compiled
def _reduced(R: Array, A: Operator, offset: Any, *, centre: bool = False) -> Array:
    """Returns the R factor of [R; A − offset]. `centre` first subtracts each row's own mean."""

    def add(R: Array, M: Array) -> Array:
        if centre:
            M -= M[:, :1]  # so that a large mean cancels before it is rounded
            M -= M.mean(1, keepdims=True)
        return small.r_factor(jnp.vstack([R, M - offset]))

    return folded(add, R, A, 2 * len(R))
