"""The rule that turns squared singular values, and bounds on the others, into a rank.

It takes NumPy arrays, for the search on the host, or traced ones, for the search with a cap.
docs/derivations.md#a-rank-from-an-error has the bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jsketch.linalg import dot

ROUNDING = 32  # epsilons of a sum of squares, by which it may be off


class RitzValues(NamedTuple):
    """What is known of the eigenvalues of AᴴA.

    Attributes:
        values: the Ritz values, descending. None is above the true eigenvalue in its place.
        residuals: the residual norms of the Ritz vectors.
        low: a lower bound on the trace of AᴴA less the sum of `values`.
        high: an upper bound on that difference.
    """

    values: Any
    residuals: Any = 0.0
    low: Any = 0.0
    high: Any = 0.0


class RankBounds(NamedTuple):
    """Bounds on the least rank that meets an error.

    A rank above the number of Ritz values means that all of them together are not enough.

    Attributes:
        total: an upper bound on the trace.
        allowed: a lower bound on the squared error that was asked for.
        tails: for each rank from zero on, an upper bound on the squared error at that rank.
        upper: a rank that surely suffices.
        lower: a rank below which none can suffice.
    """

    total: Any
    allowed: Any
    tails: Any
    upper: Any
    lower: Any

    def tight(self, locks: int = 0) -> Any:
        """Returns whether `upper` is near enough the least rank, given `locks` deflated values."""
        within = self.upper < len(self.tails)
        return within & (locks + self.upper <= 1.04 * (locks + self.lower) + 1)


def rank_bounds(spectrum: RitzValues, error: Any, rounding: Any, locked: Any = 0.0) -> RankBounds:
    """Returns bounds on the least rank that meets the relative `error`.

    `rounding` is the error of the spectrum relative to its trace. `locked` is the sum of the
    squared singular values that were deflated before the spectrum was found.
    """
    values, _, low, high = spectrum
    tails = _tails(values)
    margin = rounding * (tails[0] + high)
    allowed = error**2 * (locked + tails[0] + low)
    most_allowed = allowed + error**2 * (high - low)
    most = tails + high + margin
    xp = tails.__array_namespace__()
    upper, lower = first(xp.stack([most <= allowed, tails + low - margin <= most_allowed]))
    return RankBounds(tails[0] + high, allowed, most, upper, lower)


def first(flags: Any) -> Any:
    """Returns the position of the first true flag on the last axis, or its length if none is."""
    xp = flags.__array_namespace__()
    return xp.argmax(xp.append(flags, np.ones((*flags.shape[:-1], 1), bool), -1), -1).astype(
        np.int32
    )


def _tails(values: Any) -> Any:
    """Returns the sum of `values[i:]` for each i from 0 to `len(values)`."""
    if isinstance(values, np.ndarray):
        return np.append(np.cumsum(values[::-1])[::-1], 0)
    # XLA compiles seven loops for a cumulative sum, and one for this product.
    later = jnp.triu(jnp.ones((len(values) + 1, len(values)), values.dtype))
    return dot(later, values[:, None])[:, 0]


def rounding_of_squares(eps: float, tol: Any) -> Any:
    """Returns the `rounding` of values that come from AᴴA, or are subtracted from its trace."""
    return ROUNDING * eps + tol**2


def rounding_of_svd(eps: float, tol: Any, error: Any) -> Any:
    """Returns the `rounding` of values that come from a backward stable SVD."""
    return 8 * eps * error + tol**2
