"""The forms that only accelerators take, run here against the sketch's own matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from jsketch.inputs import FULL
from jsketch.kernels.sketching import dense
from jsketch.kernels.sketching.tiled import dense as tiled
from tests.helpers import assert_close, random

pytestmark = pytest.mark.sampled


def assert_applies(form, S, outer, inner, dtype):
    rng, (t, d) = np.random.default_rng(0), S.shape
    x, y = (jnp.asarray(random(rng, (outer, n, inner)), dtype) for n in (d, t))
    form = functools.partial(form, seed=S.seed(), axis=1, precision=FULL)
    found = jax.jit(lambda x, y: (form(x, size=t, adjoint=False), form(y, size=d, adjoint=True)))(
        x, y
    )
    assert all(part.dtype == np.float32 for part in found)
    assert_close(found, (S.apply(x, 1), S.T.apply(y, 1)), 2e-5)


@pytest.mark.parametrize("on_tpu", [True, pytest.param(False, marks=pytest.mark.slow)])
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
def test_tiled(outer, d, inner, t, start, dtype, on_tpu, key):
    S = js.tiled(key, t, d) if start is None else js.tiled(key, t, 2**20).columns(start, d)
    known = {"padded": False, "start_step": int(start is not None), "on_tpu": on_tpu}
    assert_applies(functools.partial(tiled.on_device, **known), S, outer, inner, dtype)


@pytest.mark.parametrize(
    ("outer", "d", "inner", "t", "dtype"),
    [(3, 17000, 1, 133, np.float32), (1, 300, 5, 2, jnp.bfloat16)],
)
@pytest.mark.parametrize("family", [js.gaussian, js.rademacher])
def test_dense(family, outer, d, inner, t, dtype, key):
    form = functools.partial(dense.on_accelerator, gaussian=family is js.gaussian)
    assert_applies(form, family(key, t, 2**34).columns(2**32 - 9, d), outer, inner, dtype)
