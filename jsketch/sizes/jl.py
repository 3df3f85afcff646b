"""The Johnson-Lindenstrauss size, from the exact tails of χ²."""

import functools
import math

import numpy as np
from jax import Array

from jsketch import inputs


def _log_tail(t: int, eps: float) -> float:
    """Returns log P(χ²_t / t > 1 + eps), or for a negative `eps`, log P(χ²_t / t < 1 + eps)."""
    from scipy import special  # slow to import, and needed only here

    if t < 10**5:
        tail = (special.gammaincc if eps > 0 else special.gammainc)(t / 2, t / 2 * (1 + eps))
        if tail > 1e-290:
            return math.log(tail)
    # Temme's expansion (DLMF 8.12), whose relative error is O(1/t). It is arranged so that
    # neither t nor 1/eps² has to fit in a float, and so that nothing cancels.
    if abs(eps) < 1e-3:
        stretch = math.sqrt(sum(2 * (-eps) ** i / (i + 2) for i in range(6)))
    else:
        stretch = math.sqrt(2 * (eps - math.log1p(eps))) / abs(eps)
    w = math.exp(math.log(abs(eps)) + (math.log(t) - math.log(2)) / 2)
    z = stretch * w
    mills = math.sqrt(math.pi / 2) * special.erfcx(z / math.sqrt(2))
    return -z * z / 2 + math.log((mills + (1 - 1 / stretch) / w) / math.sqrt(2 * math.pi))


def traced_jl_size(n: int, eps: Array, delta: float, most: int) -> Array:
    """Returns `jl_size` for a traced `eps`, or most + 1 if that exceeds `most` or eps is NaN."""
    return 1 + (~(eps >= _least_errors(n, delta, most).astype(eps.dtype))).sum(dtype=np.int32)


@functools.lru_cache(16)
def _least_errors(n: int, delta: float, most: int) -> np.ndarray:
    """Returns the least eps that each size from 1 to `most` guarantees, or 1 if there is none."""
    from scipy import special

    half = np.arange(1, most + 1) / 2
    works = np.ones(most)
    for halving in range(1, 33):
        eps = works - 0.5**halving
        tails = special.gammainc(half, half * (1 - eps)) + special.gammaincc(half, half * (1 + eps))
        works = np.where(math.comb(n, 2) * tails <= delta, eps, works)
    return works


def jl_size(n: int, *, eps: float, delta: float = 0.05) -> int:
    """Returns the Johnson-Lindenstrauss dimension for n points and a distortion of `eps`.

    With probability at least 1 − delta, a Gaussian sketch with this many rows keeps every squared
    distance between the points within a factor of 1 ± eps. The size is the least t for which the
    exact two-sided tail of χ²_t, summed over all pairs, is at most `delta`. It does not depend on
    the points or on their dimension, and may exceed that dimension. `embed` uses it when given
    `eps`. None of the arguments may be traced.

    Args:
        n: the number of points.
        eps: the relative error allowed in each squared distance, in (0, 1).
        delta: the probability that some pair may exceed that error, in (0, 1).

    Returns:
        The size t, as a Python integer.

    References:
        Dasgupta and Gupta (2003), An elementary proof of a theorem of Johnson and Lindenstrauss.
            https://doi.org/10.1002/rsa.10073

    Example:
        >>> js.jl_size(1000, eps=0.2)
        1524
    """
    n = inputs.integer("n", n, most=math.inf)
    eps = inputs.fraction("eps", eps)
    delta = inputs.fraction("delta", delta)
    if n == 1:
        return 1
    allowed = math.log(delta) - math.log(n * (n - 1) // 2)

    def enough(t: int) -> bool:
        low, high = sorted((_log_tail(t, -eps), _log_tail(t, eps)))
        return high + math.log1p(math.exp(low - high)) <= allowed

    fails, works = 0, 1
    while not enough(works):
        fails = works
        works = 2 * works
    while works - fails > max(1, works >> 44):  # past this, floats cannot tell sizes apart
        middle = (fails + works) // 2
        fails, works = (fails, middle) if enough(middle) else (middle, works)
    return works
