"""The rank that `srht` loses by padding d to a power of two, D.

Its matrix is, up to signs, t rows of the Hadamard matrix [H H; H −H], cut off after d columns. If
d ≤ D/2, rows that agree modulo D/2 are equal. Otherwise the first D/2 columns tell all other rows
apart, and the differences of those pairs are rows of H, cut off after d − D/2 columns. Either way
the question returns for D/2.
"""

import numpy as np
from jax import Array

from jsketch.execution import compiled, is_eager, warn
from jsketch.kernels.sketching.hadamard_sketch import sampled_rows
from jsketch.sketches.base import Sketch
from jsketch.sketches.hadamard import HadamardSketch


def _rank(rows: np.ndarray, d: int, D: int) -> int:
    """For distinct rows."""
    if d == D:
        return len(rows)
    classes, counts = np.unique(rows % (D // 2), return_counts=True)
    if 2 * d <= D:
        return _rank(classes, d, D // 2)
    return len(classes) + _rank(classes[counts > 1], d - D // 2, D // 2)


def _mean_rank(p: float, d: int, D: int) -> float:
    """If each row is taken with the probability p."""
    if d == D:
        return p * D
    either = p * (2 - p)
    if 2 * d <= D:
        return _mean_rank(either, d, D // 2)
    return either * D / 2 + _mean_rank(p * p, d - D // 2, D // 2)


@compiled
def _rows(S: HadamardSketch) -> Array:
    return sampled_rows(S.seed(), S.t, S.bits)


def warn_if_deficient(S: Sketch) -> None:
    """For an `srht` that the caller did not choose. With a traced key it goes by the mean."""
    assert isinstance(S, HadamardSketch)
    t, d = S.shape
    D = 2**S.bits
    if S.active is not None or t >= D or S.bits > 32:
        return
    rank = _mean_rank(t / D, d, D)
    full = min(t, d)
    if rank < full - 1e-4 and is_eager(S):
        rank = _rank(np.asarray(_rows(S), np.int64), d, D)
    if round(rank) < full:
        warn(
            f"the default sketch pads {d} columns to {D}, and that leaves it the rank "
            f"{round(rank)}, not {full}. Distances are still kept on average, but some of the new "
            f"coordinates are combinations of others. For full rank, pass sketch=js.fast_jl or "
            f"sketch=js.gaussian.",
            UserWarning,
        )
