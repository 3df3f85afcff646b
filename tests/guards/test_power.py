"""The power method misses a larger value no more often than its docstring says."""

import jax
import numpy as np

import jsketch as js
from tests.helpers import assert_rate_at_most, keys


def test_the_stated_chance_of_a_miss():
    A, gap = np.float32(np.diag([2, 1.9, 0.2, 0.1])), 2 / 1.9 - 1
    found = jax.jit(jax.vmap(lambda key: js.power_iteration(key, A, tol=0.01)))(keys(4000))
    assert found.converged.all()
    chance = (0.04 * 0.01 + 3.2 * 4**0.5 * 2.0**-23) / gap
    assert_rate_at_most(abs(found.s[:, 0] - 2) > 0.02, chance)
