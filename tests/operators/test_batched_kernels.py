"""On an accelerator, the kernel matrices of a `vmap` share one work buffer."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from jsketch.execution import platform
from tests.helpers import assert_close, random

slow = pytest.mark.slow


@jax.custom_vjp
def decay(r2):
    return jnp.exp(-r2)


decay.defvjp(lambda r2: (decay(r2), r2), lambda r2, change: (-jnp.exp(-r2) * change,))


def by_distance(X, rate):
    return js.distance_kernel(lambda r2: jnp.exp(-rate * r2), X)


def by_pairs(X, rate):
    return js.kernel_operator(lambda x, z: decay(rate * ((x - z) ** 2).sum()), X)


def formed(X, rate):
    return jnp.exp(-rate * ((X[:, None] - X) ** 2).sum(-1))


def losses(make):
    """A `jit` inside, so that the product is traced before the batch is known."""
    return jax.jit(lambda X, rate, V: (jnp.sin(make(X, rate) @ V)).sum())


def largest_array(function, *shapes):
    with platform.changed(name="gpu"):
        traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    found = set(re.findall(r"tensor<([\dx]+)xf32>", text))
    return max(np.prod([int(n) for n in shape.split("x")]) for shape in found)


@pytest.mark.parametrize(
    ("make", "transform"),
    [
        (by_distance, jax.vmap),
        (by_pairs, lambda f: jax.vmap(jax.grad(f))),
        pytest.param(by_distance, lambda f: jax.grad(lambda *x: jax.vmap(f)(*x).sum()), marks=slow),
    ],
)
def test_the_tiles_of_a_batch_fit_one_buffer(make, transform):
    assert largest_array(transform(losses(make)), (64, 30000, 2), (64,), (64, 30000)) <= 2**28


def test_a_batch_of_vectors_shares_whole_tiles():
    loss = losses(by_distance)
    alone = largest_array(loss, (30000, 2), (), (30000,))
    assert largest_array(jax.vmap(loss, (None, None, 0)), (30000, 2), (), (64, 30000)) == alone


TRANSFORMS = {
    "gradients of a batch": lambda f: jax.vmap(jax.value_and_grad(f, (0, 1, 2))),
    "the gradient of a sum": lambda f: jax.grad(lambda *x: jax.vmap(f)(*x).sum(), (0, 1, 2)),
    "forward mode": lambda f: lambda *x: jax.jvp(jax.vmap(f), x, x),
    "second order": lambda f: jax.vmap(jax.hessian(f, 1)),
    "reverse mode twice": lambda f: jax.vmap(jax.grad(jax.grad(f, 1), 1)),
}


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (by_pairs, "the gradient of a sum"),
        *(pytest.param(by_distance, name, marks=slow) for name in TRANSFORMS),
    ],
)
def test_a_batch_has_the_derivatives_of_the_formed_matrices(make, name, rng):
    data = random(rng, (2, 150, 2)), np.float32([0.5, 2]), random(rng, (2, 150))
    with js.work_limit(2**15), platform.changed(name="gpu"):
        found = jax.jit(TRANSFORMS[name](losses(make)))(*data)
    with jax.default_matmul_precision("highest"):
        assert_close(found, jax.jit(TRANSFORMS[name](losses(formed)))(*data), 2e-4)
