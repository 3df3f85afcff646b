"""`switch`, `unless` and `itemwise` have the values and derivatives of JAX's own branches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsketch.execution import platform, switch, unless
from tests.helpers import assert_close, random

BRANCHES = [lambda x, w: x * w, lambda x, w: jnp.sin(x) + w, lambda x, w: jnp.exp(w) * x**3]
INDEX = np.array([[2, 0, 1], [1, 1, 0]])


def ours(index, x, w):
    return switch(index, [lambda f=f: f(x, w) for f in BRANCHES])


def theirs(index, x, w):
    return jax.lax.switch(index, BRANCHES, x, w)


def derivatives(f, x, w):
    """In a batch of batches, of which the inner shares `w`."""

    def batch(f):
        return jax.vmap(jax.vmap(f, (0, 0, None)))

    def loss(x, w):
        return jnp.cos(batch(f)(INDEX, x, w)).sum()

    inside = batch(jax.grad(lambda *args: jnp.cos(f(*args)).sum(), (1, 2)))(INDEX, x, w)
    second = jax.grad(lambda x, w: jax.grad(loss, 1)(x, w).prod(), (0, 1))(x, w)
    return inside, jax.value_and_grad(loss, (0, 1))(x, w), jax.jvp(loss, (x, w), (x, w)), second


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cpu", "gpu"])
def test_the_derivatives_of_a_switch_are_those_of_lax(rng, name):
    x, w = random(rng, (2, 3, 2)) / 2, random(rng, (2, 2)) / 2
    with platform.changed(name=name):
        found = jax.jit(lambda x, w: derivatives(ours, x, w))(x, w)
    assert_close(found, derivatives(theirs, x, w), 1e-4)


def test_a_fallback_that_is_not_taken_leaves_the_gradient_finite():
    def f(x):
        return unless(x <= 0, 2 * x, lambda: jnp.sqrt(x))

    x = np.float32([-1, 0, 4])
    for gradient in (jax.vmap(jax.grad(f)), jax.grad(lambda x: jax.vmap(f)(x).sum())):
        assert_close(jax.jit(gradient)(x), np.array([2, 2, 0.25]))


def test_an_item_runs_only_its_own_branch():
    seen = []

    def branch(place, index):
        jax.debug.callback(lambda index: seen.append((place, int(index))), index)
        return index

    def f(index):
        return switch(index, [lambda place=place: branch(place, index) for place in range(3)])

    with platform.changed(name="cpu"):
        jax.jit(jax.vmap(f))(np.int32([2, 0, 2])).block_until_ready()
    jax.effects_barrier()
    assert sorted(seen) == [(0, 0), (2, 2), (2, 2)]
