import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jsketch as js
from jsketch.kernels.runtime.library import use_kernels
from tests.helpers import assert_close, assert_orthonormal, keys, random
from tests.sketches import reference
from tests.sketches.test_stream import KEY, WORDS


@pytest.mark.sampled
@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("d", [1, 2, 3, 24, 255, 256, 257, 262])
def test_the_matrix_follows_its_definition_and_is_orthogonal(d, kernels, x64):
    R = js.rotation(KEY, d)
    expected = reference.rotation([*WORDS, 0, 0], d)
    assert_orthonormal(expected, 1e-13)
    with use_kernels(kernels):
        for axis in (0, 1):
            assert_close(R.apply(np.eye(d), axis), expected.T if axis else expected, 1e-13)
            assert_close(R.T.apply(np.eye(d), axis), expected if axis else expected.T, 1e-13)
    assert_close(pickle.loads(pickle.dumps(R.T)).todense(), expected.T, 1e-13)


@settings(max_examples=4)
@given(st.integers(1, 3000), st.integers(0, 2))
def test_the_transpose_undoes_it_along_any_axis(d, axis):
    x = np.moveaxis(random(np.random.default_rng(d), (d, 2, 3)), 0, axis)
    R = js.rotation(KEY, d)
    y = R.apply(x, axis)
    assert_close(np.linalg.norm(y, axis=axis), np.linalg.norm(x, axis=axis))
    assert_close(R.T.apply(y, axis), x)


@pytest.mark.sampled
@pytest.mark.parametrize("d", [768, 1023, 1025, 1531, 4096, 11008])
def test_no_entry_of_a_rotated_unit_vector_is_large(d):
    """Each entry is subgaussian with variance at most 2/d, which bounds the mean of the largest."""
    x = np.zeros((6, d), np.float32)
    x[0, 0] = x[1, -1] = x[2, d // 2] = x[3] = x[4, -32:] = x[5, [0, (d + 1) // 2]] = 1
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    largest = jax.vmap(lambda key: abs(x @ js.rotation(key, d).T).max(1))(keys(50))
    assert (largest.mean(0) <= 2**0.5 * np.sqrt(2 * np.log(2 * d) / d)).all()


@pytest.mark.slow
def test_long_vectors_agree_on_both_paths(key, rng):
    x = random(rng, (2**17 + 77, 2))
    R = js.rotation(key, len(x))
    with use_kernels(False):
        expected = R @ x, R.T @ x
    assert_close((R @ x, R.T @ x), expected)


def test_a_spike_reaches_both_halves_when_the_transforms_barely_overlap(key):
    y = js.rotation(key, 511) @ np.eye(511, 1)
    assert abs((y[:255] ** 2).sum() - 0.5) < 0.1


def test_half_precision_is_kept_unless_another_dtype_is_asked_for(key, rng):
    x = jnp.asarray(random(rng, (96, 96)), jnp.bfloat16)
    R = js.rotation(key, 96)
    assert {y.dtype for y in (R @ x, R.T @ x, x @ R, x @ R.T, R.apply(x))} == {x.dtype}
    exact = R @ x.astype(np.float32)
    assert_close((R @ x).astype(np.float32), exact, 2**-8)
    assert_close(R.apply(x, dtype=np.float32), exact)


def test_hadamard_takes_a_dtype(rng):
    x = jnp.asarray(random(rng, (3, 16)), jnp.bfloat16)
    assert js.hadamard(x).dtype == np.float32
    assert (js.hadamard(x, dtype=x.dtype) == js.hadamard(x).astype(x.dtype)).all()
    with pytest.raises(TypeError, match="dtype must be a floating-point"):
        js.hadamard(x, dtype=int)
