"""The derivative of singular triplets that are padded with zeros beyond a traced size.

Under the rule of `singular.py`, zero triplets stay zero, and do not count as part of the span that
is kept. But they cost as much as any others. So the rule runs on only the first few triplets: their
number is the smallest of some static `widths` that is at least the size.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import switch
from jsketch.linalg import with_derivative_of
from jsketch.operators import Operator
from jsketch.spectral.derivatives.singular import low_rank, right_vectors
from jsketch.spectral.results import LowRank


def padded_low_rank(A: Operator, found: LowRank, size: Array, widths: Sequence[int]) -> LowRank:
    """Returns `found` with the derivative of `low_rank`. Its signs must be fixed already.

    The triplets are read again only when a derivative is taken.
    """

    def of_first(k: int, A: Operator, found: LowRank) -> LowRank:
        return low_rank(A, found.U[:, :k], found.s[:k], found.Vh[:k].conj().T)

    return _at_least_width(of_first, A, found, size, widths)  # type: ignore[no-any-return]


def padded_right_vectors(
    A: Operator, s: Array, V: Array, size: Array, widths: Sequence[int]
) -> tuple[Array, Array]:
    """Returns the padded s and V, with the derivative of `right_vectors`."""

    def of_first(k: int, A: Operator, found: tuple[Array, Array]) -> tuple[Array, Array]:
        return right_vectors(A, *(x[..., :k] for x in found))

    return _at_least_width(of_first, A, (s, V), size, widths)  # type: ignore[no-any-return]


def _at_least_width(
    of_first: Callable[..., Any], A: Operator, found: Any, size: Array, widths: Sequence[int]
) -> Any:
    """Returns `found`, with the derivative of `of_first(width, A, found)`.

    The width is the smallest of `widths` that is at least `size`.
    """

    def widened(k: int, A: Operator, found: Any) -> Any:
        return jax.tree.map(_padded_like, of_first(k, A, found), found)

    def chosen(A: Operator, found: Any, size: Array) -> Any:
        index = (size > np.array(widths, np.int32)).sum()
        return switch(index, [functools.partial(widened, k, A, found) for k in widths])

    return with_derivative_of(chosen, found, A, found, size)


def _padded_like(x: Array, like: Array) -> Array:
    return jnp.pad(x, [(0, n - m) for n, m in zip(like.shape, x.shape, strict=True)])
