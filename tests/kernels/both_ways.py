"""Compares a sketch and its adjoint, as a kernel applies them, with the dense matrix."""

import numpy as np

from tests.helpers import assert_close, random

TOL = {np.float32: 2e-5, np.float64: 1e-13}


def both_ways(S, x, y):
    return S.apply(x, 1), S.T.apply(y, 1)


def assert_matches_its_matrix(S, outer, inner, dtype, run=both_ways):
    rng, (t, d) = np.random.default_rng(0), S.shape
    x, y = random(rng, (outer, d, inner), dtype), random(rng, (outer, t, inner), dtype)
    M = np.asarray(S.todense(np.float64), np.float64)
    assert_close(run(S, x, y), (M @ x, M.T @ y), TOL[dtype], floor=1)
