"""Computes the rank that `srht` loses by padding d to a power of two, D.

Up to signs, the sketch is t rows of the Hadamard matrix [H H; H −H], cut off after d columns. If d
≤ D/2, rows whose indices agree modulo D/2 are equal. Otherwise the first D/2 columns make all rows
independent except such pairs, and the difference of each pair is a row of H, cut off after d − D/2
columns. Either way, what remains is the same problem at order D/2.
"""

import numpy as np
from jax import Array

from jsketch.execution import compiled, is_eager, warn
from jsketch.kernels.sketching.hadamard_sketch import sampled_rows
from jsketch.sketches.base import Sketch
from jsketch.sketches.hadamard import HadamardSketch


def _rank(rows: np.ndarray, d: int, D: int) -> int:
    """Returns the rank of the first d columns of these distinct Hadamard rows of order D."""
    if d == D:
        return len(rows)
    classes, counts = np.unique(rows % (D // 2), return_counts=True)
    if 2 * d <= D:
        return _rank(classes, d, D // 2)
    return len(classes) + _rank(classes[counts > 1], d - D // 2, D // 2)


def _mean_rank(p: float, d: int, D: int) -> float:
    """Returns the mean of `_rank` when each row is taken independently with probability p."""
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
    """Warns if padding has cost an `srht` some of its rank. `embed` calls it on its default.

    If the key is traced, the sampled rows are unknown, so the expected rank is used.
    """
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
