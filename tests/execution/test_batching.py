"""A fallback runs for the items that need it, and for no others."""

import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from jsketch.execution import itemwise, unless, while_loop
from tests.helpers import on_cpu

pytestmark = on_cpu  # an accelerator takes several items at once

seen = []


def noted(x):
    jax.debug.callback(lambda x: seen.append(float(x)), x)
    return x


def run(fn, *args):
    seen.clear()
    found = jax.block_until_ready(fn(*args))
    jax.effects_barrier()
    return found


def mended(x, scale):
    return unless(x >= 0, x, lambda: -scale * noted(x))


nested = jax.jit(jax.vmap(jax.vmap(mended, (0, None))))
flat = jax.jit(jax.vmap(mended, (0, None)))


@given(st.lists(st.booleans(), min_size=6, max_size=6))
def test_only_pending_items_take_the_fallback(hard):
    x = np.float32(np.where(hard, -1, 1) * np.arange(1, 7)).reshape(2, 3)
    scale = np.float32([[10], [100]])
    found = run(nested, x, scale[:, 0])
    np.testing.assert_array_equal(found, np.where(x < 0, -scale * x, x))
    assert sorted(seen) == sorted(x[x < 0])


@pytest.mark.parametrize("hard", [[], [0], [299], range(0, 300, 3), range(300)], ids=len)
def test_tiny_items_take_the_fallback_in_groups(hard):
    """A group of 37 is filled up with items that need nothing, and whose results must stay."""
    x = np.arange(1, 301, dtype=np.float32)
    x[list(hard)] *= -1
    found = run(flat, x, 10.0)
    np.testing.assert_array_equal(found, np.where(x < 0, -10 * x, x))
    assert len(seen) == 37 * -(-len(hard) // 37)


def test_a_shared_flag_sends_all_or_none():
    for x, expected in ((2.0, [2, 2]), (-2.0, [2, 6])):
        found = run(jax.jit(jax.vmap(mended, (None, 0))), x, jnp.array([1.0, 3.0]))
        assert found.tolist() == expected and seen == [x] * (x < 0)


def test_each_item_takes_only_its_own_steps():
    def halved(x):
        return itemwise(x, lambda: while_loop(lambda y: y > 1, lambda y: noted(y) / 2, x))

    assert run(jax.jit(jax.vmap(halved)), jnp.array([1.0, 8.0, 3.0])).tolist() == [1, 1, 0.75]
    assert sorted(seen) == [1.5, 2, 3, 4, 8]
