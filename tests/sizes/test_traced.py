"""Sizes that are chosen inside a transformation, against the eager ones."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import jsketch as js
from jsketch.sizes import RULES
from jsketch.sizes.jl import traced_jl_size
from jsketch.sizes.traced import ladder
from jsketch.sketches.tiles import tiled_size
from tests.helpers import matrix_free, with_spectrum

LARGEST = 2**31 - 1


@pytest.mark.sampled
@pytest.mark.parametrize("rule", RULES)
def test_each_item_gets_its_eager_size(key, rng, rule):
    spectra = np.ones(12), 1 / np.arange(1, 13), np.ones(1), np.zeros(1), np.ones(3), np.ones(3)
    X = np.stack([with_spectrum(rng, (12, 50), s) for s in spectra])
    X[4, 0, 0] = np.nan
    eps = np.float32([0.25, 0.125, 1e-6, 0.5, 0.5, 1.5])
    size = functools.partial(js.sketch_size, key, rule=rule)
    found = jax.jit(jax.vmap(lambda X, eps: size(X, X.T, eps=eps)))(X, eps)
    eager = [min(LARGEST, size(X[i], X[i].T, eps=eps[i])) for i in range(4)]
    assert found.dtype == np.int32
    assert found.tolist() == [*eager, LARGEST, LARGEST]
    assert eager[2:] == [LARGEST, 1]


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("rule", RULES)
def test_the_pilot_of_an_operator_gives_its_eager_size(key, rng, rule):
    def size(M):
        return js.sketch_size(key, matrix_free(M), eps=0.3, rule=rule)

    M = with_spectrum(rng, (600, 700), 1 / np.arange(1, 41))
    assert jax.jit(size)(M) == size(M)


def test_a_size_has_no_derivative(key):
    def f(X, eps):
        return X.sum() * eps * js.sketch_size(key, X, eps=eps)

    X = jnp.eye(3)
    t = js.sketch_size(key, X, eps=0.5)
    dX, deps = jax.jit(jax.grad(f, (0, 1)))(X, 0.5)
    assert (dX == t / 2).all()
    assert deps == 3 * t
    assert jax.grad(f, 1)(X, 0.5) == 3 * t


@pytest.mark.parametrize("n", [1, 2, 1000])
def test_the_size_for_distances_is_the_same_for_a_traced_eps(n):
    eps = np.geomspace(0.15, 0.99, 40, dtype=np.float32)
    found = jax.jit(jax.vmap(lambda eps: traced_jl_size(n, eps, 0.05, 1000)))(eps)
    assert found.tolist() == [min(1001, js.jl_size(n, eps=x)) for x in eps]


def test_the_size_for_tiles_does_not_overflow():
    t = [1, 113, 114, 1000, LARGEST - 5]
    assert jax.jit(tiled_size)(np.int32(t)).tolist() == [2, 128, 256, 1152, LARGEST]
    assert [tiled_size(x) for x in t[:-1]] == [2, 128, 256, 1152]


@hypothesis.given(st.integers(1, LARGEST), st.floats(0, 1e6), st.floats(1.2, 2))
def test_a_ladder_wastes_at_most_its_ratio(top, fixed_cost, ratio):
    rungs = np.array(ladder(top, fixed_cost, ratio))
    assert rungs[-1] == top
    assert (np.diff(rungs, prepend=0) > 0).all()
    below = np.append(64, rungs[:-1] + 1)
    assert (rungs + fixed_cost <= ratio * (below + fixed_cost) + 16).all()
