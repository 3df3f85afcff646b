import jax
import numpy as np
import pytest

import jsketch as js
from tests.helpers import assert_close, assert_orthonormal, keys, with_eigenvalues


def test_nystrom_is_exact_on_low_rank_and_never_overestimates(rng, key):
    low = with_eigenvalues(rng, np.pad([5.0, 2, 1], (0, 97)))
    w, V = result = js.nystrom(key, low, 5)
    assert_close(w, np.array([5, 2, 1, 0, 0]), 1e-4)
    assert_close(result.todense(), low, 1e-4)
    assert_orthonormal(V)
    true = np.arange(1, 101.0) ** -2
    w = js.nystrom(key, with_eigenvalues(rng, true), 5).w
    assert (w <= true[:5] + 1e-6).all() and (w >= 0.7 * true[:5]).all()


@pytest.mark.parametrize("first", [20, 5, 0])
def test_a_kernel_that_rounding_has_left_indefinite(first):
    x = np.linspace(first, first + 1, 500, dtype=np.float32)
    K = np.exp(-np.maximum(x[:, None] ** 2 + x**2 - 2 * x[:, None] * x, 0) / 2)
    for key in keys(10):
        np.testing.assert_allclose(js.nystrom(key, K, 3).w, [462.55, 36.19, 1.227], rtol=5e-3)


def test_a_gram_matrix_stored_in_half_precision(key, rng):
    A = with_eigenvalues(rng, np.pad([5.0, 2, 1], (0, 497))).astype(np.float16)
    assert_close(js.nystrom(key, A, 3).w, np.array([5, 2, 1]), 1e-3)


@pytest.mark.parametrize("negative", [[-50], [-5], [-1e4], [-1] * 500, [-1] * 1000])
def test_an_indefinite_matrix_gives_nan_and_a_warning(negative, key, rng):
    w = np.float32(np.append(negative, np.ones(1000 - len(negative))))
    for A in (np.diag(w), with_eigenvalues(rng, w)):
        with pytest.warns(RuntimeWarning, match="not positive semidefinite"):
            assert np.isnan(js.nystrom(key, A, 3).w).all()
    assert np.isnan(jax.jit(js.nystrom, static_argnums=2)(key, A, 3).w).all()
