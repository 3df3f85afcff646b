"""The forms that only accelerators take, run here against the CPU's, forwards and backwards."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from jsketch.execution import platform
from tests.helpers import OBLIVIOUS, assert_close, keys, random
from tests.sketches import reference

pytestmark = pytest.mark.sampled
devices = pytest.mark.parametrize("device", ["gpu", "tpu"])


def assert_applies(device, S, outer, inner, dtype, precision=None):
    rng, (t, d) = np.random.default_rng(0), S.shape
    x, y = (jnp.asarray(random(rng, (outer, n, inner)), dtype) for n in (d, t))

    def both(S, x, y):
        return S.apply(x, 1, precision=precision), S.T.apply(y, 1, precision=precision)

    with platform.changed(name=device):
        program = jax.jit(both).lower(S, x, y)
    assert "custom_call @jsketch" not in program.as_text()
    found = program.compile()(S, x, y)
    assert all(part.dtype == np.float32 for part in found)
    assert_close(found, both(S, x, y), 2e-5)


@devices
@pytest.mark.parametrize(
    ("outer", "d", "inner", "t", "start", "dtype"),
    [
        (208, 128 * 12, 1, 600, None, np.float32),  # a convolution, with a short last group
        (210, 128 * 3, 1, 600, None, jnp.bfloat16),  # fewer tiles than bins
        (2, 128 * 12, 104, 600, None, jnp.bfloat16),  # by groups
        (1, 128 * 515, 210, 600, None, np.float32),  # two chunks
        (208, 1000, 1, 600, 2**16 - 300, np.float32),  # a ragged window across two chunks
        (256, 1000, 1, 600, None, np.float32),  # transposed
        (3, 2**16 + 200, 1, 50, 77, np.float32),  # narrow, with several laps in a tile
    ],
)
def test_tiled(outer, d, inner, t, start, dtype, device, key):
    S = js.tiled(key, t, d) if start is None else js.tiled(key, t, 2**20).columns(start, d)
    assert_applies(device, S, outer, inner, dtype)


@devices
@pytest.mark.parametrize(
    ("outer", "d", "inner", "t", "whole", "dtype", "precision"),
    [
        (3, 17000, 1, 133, 2**34, np.float32, None),  # across a word of the position
        (1, 300, 5, 2, 300, jnp.bfloat16, None),
        (520, 701, 1, 37, 5000, np.float32, "default"),
    ],
)
@pytest.mark.parametrize("family", [f for f in OBLIVIOUS if f is not js.tiled])
def test_the_other_families(family, outer, d, inner, t, whole, dtype, precision, device, key):
    S = family(key, t, whole).columns(min(2**32 - 9, whole - d), d)
    with js.work_limit(2**20):
        assert_applies(device, S, outer, inner, dtype, precision)


@devices
@pytest.mark.parametrize("family", OBLIVIOUS)
def test_a_key_gives_the_defined_matrix(family, device, key):
    with platform.changed(name=device):
        found = family(key, 7, 150) @ jnp.eye(150)
    entry, words = getattr(reference, family.__name__), jax.random.key_data(key).tolist()
    true = [[entry((*words, 0, 0), 7, 150, i, j) for j in range(0, 150, 7)] for i in range(7)]
    assert_close(found[:, ::7], np.array(true))


@devices
@pytest.mark.parametrize("family", [js.sparse_sign, js.srht, js.tiled])
def test_a_batch_of_keys_and_of_traced_sizes(family, device, key, rng):
    X = random(rng, (130, 900))

    def errors():
        return js.experiments.error_vs_t(key, X, X.T, [3, 140], trials=2, sketch=family).errors

    with platform.changed(name=device):
        found = errors()
    assert_close(found, errors(), 1e-3)


def largest_array(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<([\dx]+)x[fu]32", text)}
    return max(math.prod(shape) for shape in shapes)


@pytest.mark.parametrize("family", [js.gaussian, js.srht, js.fast_jl, js.tiled])
@pytest.mark.parametrize(("d", "m", "t"), [(130, 20_003, 8), (2**15, 256, 128)])
def test_no_float32_copy_of_wide_or_long_data_outgrows_the_buffer(d, m, t, family, key, rng):
    A = jnp.asarray(random(rng, (d, m)), jnp.bfloat16)
    sketched = jax.jit(lambda A: family(key, t, d) @ A)
    with js.work_limit(2**18):
        assert largest_array(sketched.trace(A)) <= 2**20
        if family is js.gaussian and jax.__version_info__ < (0, 11):
            pytest.skip("this XLA takes minutes to run the GPU's form of it on a CPU")
        with platform.changed(name="gpu"):
            found = sketched(A)
    assert_close(found, sketched(A), 2e-5)


@pytest.mark.parametrize("family", [js.gaussian, js.srht, js.tiled])
def test_a_batch_shares_one_work_buffer(family):
    """The data of all keys together is 64 buffers, and the results are one."""
    limit = 2**17
    sketched = jax.vmap(lambda key, A: family(key, 32, len(A)) @ A, (0, None))
    with js.work_limit(limit):
        program = jax.jit(sketched).trace(keys(16), jnp.ones((2**15, 16)))
    assert largest_array(program) <= 4 * limit
