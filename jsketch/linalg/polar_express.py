"""Odd quintics whose composition takes an interval of singular values to one.

Each is the best uniform approximation of 1 on the interval that the values fill by then (Amsel,
Persson, Musco and Gower, 2025). The Remez exchange finds it when a call is traced.
"""

import functools
from typing import NamedTuple

import numpy as np

_MARGIN = 1.01  # rounding may put a value this far beyond the interval, where a quintic is steep
_CUSHION = 0.02  # a longer interval would send some of the largest values to nearly zero
_NEWTON_SCHULZ = 15 / 8, -10 / 8, 3 / 8  # the limit as the interval closes


class Step(NamedTuple):
    """One step x ↦ a x + b x³ + c x⁵, after which the values are within `error` of one."""

    a: float
    b: float
    c: float
    error: float


def _best(low: float, high: float) -> np.ndarray:
    """Returns the coefficients of the odd quintic that best approximates 1 on [low, high].

    The error of that quintic alternates in sign at the two ends and at the two turning points
    between them.
    """
    points = np.linspace(low, high, 4)
    for _ in range(12):
        system = np.c_[points, points**3, points**5, [1, -1, 1, -1]]
        a, b, c, _ = np.linalg.solve(system, np.ones(4))
        points[1:3] = np.sqrt(np.sort(np.roots([5 * c, 3 * b, a]).real))
    return np.array([a, b, c])


@functools.cache
def schedule(low: float, most: int, goal: float) -> tuple[Step, ...]:
    """Returns the steps that take singular values in [low, 1] towards one.

    There are `most` steps, or fewer if those already bring the error below `goal`.
    """
    steps: list[Step] = []
    high = 1.0
    while len(steps) < most and 1 - low > goal:
        if 1 - low < 5e-3:
            steps.append(Step(*_NEWTON_SCHULZ, 2.6 * (1 - low) ** 3))
        else:
            ends = np.array([low, _MARGIN * high])
            weights = _best(max(low, _CUSHION * high), ends[1])
            least, largest = ends[:, None] ** np.array([1, 3, 5]) @ weights
            a, b, c = (weights * 2 / (least + largest)).tolist()  # centred on one
            steps.append(Step(a, b, c, float((largest - least) / (largest + least))))
        low, high = 1 - steps[-1].error, 1 + steps[-1].error
    return tuple(steps)
