import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch as js
from jsketch.matmul import to_error
from tests.helpers import (
    assert_close,
    assert_rate_at_most,
    assert_unbiased,
    keys,
    on_cpu,
    photo_patches,
    random,
    with_spectrum,
)

pytestmark = pytest.mark.sampled


def true_error(X, Y, C):
    return np.linalg.norm(C - X @ Y, 2, (-2, -1)) / (np.linalg.norm(X, 2) * np.linalg.norm(Y, 2))


METHODS = {
    "sketched": lambda k, X, Y: js.approx_matmul(k, X, Y, t=8),
    "deflated": lambda k, X, Y: js.approx_matmul(k, X, Y, t=8, deflate=2),
    "sampled": lambda k, X, Y: js.sampled_matmul(k, X, Y, t=8),
}


@pytest.mark.parametrize("name", METHODS)
def test_values_and_gradients_are_unbiased(name, rng):
    X, Y, W = (
        with_spectrum(rng, (4, 20), [3, 2, 0.5, 0.3]),
        with_spectrum(rng, (20, 3), [3, 0.4, 0.3]),
        random(rng, (4, 3)),
    )

    def both(key):
        C, pull = jax.vjp(lambda X: METHODS[name](key, X, Y), X)
        return C, pull(W)[0]

    products, gradients = jax.jit(jax.vmap(both))(keys(3000))
    assert_unbiased(products, X @ Y)
    assert_unbiased(gradients, W @ Y.T)


def test_sampling_has_the_variance_of_the_formula(rng):
    X, Y = random(rng, (4, 50)) / np.arange(1, 51), random(rng, (50, 3))
    C = jax.vmap(lambda k: js.sampled_matmul(k, X, Y, t=10))(keys(5000))
    total = np.linalg.norm(X, axis=0) @ np.linalg.norm(Y, axis=1)
    assert_unbiased(((C - X @ Y) ** 2).sum((1, 2)), (total**2 - ((X @ Y) ** 2).sum()) / 10)


@pytest.mark.parametrize("name", ["sketched", "sampled"])
def test_vectors_and_opposite_scales(name, key, rng):
    X, y, method = random(rng, (4, 20)), random(rng, 20), METHODS[name]
    expected = method(key, X, y[:, None])[:, 0]
    assert_close(method(key, X * np.float32(2.0**70), y * np.float32(2.0**-70)), expected)
    assert method(key, y, y).shape == ()


def test_complex_factors_use_one_real_sketch(key, rng):
    X, Y = random(rng, (4, 20), np.complex64), random(rng, (20, 3), np.complex64)
    S = js.srht(key, 8, 20).todense()
    assert_close(js.matmul_factors(key, X, Y, t=8, sketch=js.srht), (X @ S.T, S @ Y))
    assert_close(js.approx_matmul(key, X, Y, t=8, deflate=7), X @ Y, 1e-4)  # the rank is covered


@pytest.mark.slow
def test_deflation_cuts_the_error_on_photo_patches_thirtyfold():
    A = photo_patches(8000)

    def error(deflate):
        return np.median(
            [
                true_error(A.T, A, js.approx_matmul(k, A.T, A, t=512, deflate=deflate))
                for k in keys(15)
            ]
        )

    assert error(16) < error(0) / 30


@pytest.mark.usefixtures("always_sketch")
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("rank", [1, 2, 8])
def test_eps_holds_on_coherent_data(container, rank, monkeypatch):
    monkeypatch.setattr(to_error, "_per_vector", lambda A: A.shape[0] * A.shape[1])  # as if dense
    X = np.diag(1.0 * (np.arange(8) < rank)).astype(np.float32) @ np.eye(8, 4096, dtype=np.float32)
    errors = np.array(
        [
            true_error(X, X.T, js.approx_matmul(k, container(X), container(X.T), eps=0.2))
            for k in keys(150)
        ]
    )
    assert_rate_at_most(errors > 0.2, 0.05)
    assert rank == 1 or errors.max() > 0.02  # it did sketch


@pytest.mark.usefixtures("always_sketch")
def test_eps_holds_even_for_a_sketch_that_is_unfit(rng):
    X = np.eye(30, 8192, dtype=np.float32)  # one collision is an error of 1
    for key in keys(10):
        assert (
            true_error(X, X.T, js.approx_matmul(key, X, X.T, eps=0.5, sketch=js.countsketch)) <= 0.5
        )


def test_eps_sketches_a_large_product_and_not_a_small_one(key, rng):
    X = with_spectrum(rng, (500, 4096), 1 / np.arange(1, 101))
    assert 0.005 < true_error(X, X.T, js.approx_matmul(key, X, X.T, eps=0.2)) <= 0.2
    for small in (X[:20], scipy.sparse.csr_array(X[:20])):
        assert_close(js.approx_matmul(key, small, small.T, eps=0.2), X[:20] @ X[:20].T)


@pytest.mark.slow
def test_matmul_error_is_within_ten_percent(rng):
    for decay in (0, 0.5, 2):
        X, Y = (
            with_spectrum(rng, shape, np.arange(1.0, 201) ** -decay)
            for shape in ((200, 900), (900, 250))
        )
        for key in keys(4):
            C = js.approx_matmul(key, X, Y, t=100)
            assert js.matmul_error(key, X, Y, C) == pytest.approx(true_error(X, Y, C), rel=0.1)
        assert js.matmul_error(key, X, Y, jnp.asarray(X @ Y)) < 1e-5


@on_cpu
def test_flat_data_goes_to_the_exact_product_without_a_pilot(key, rng, monkeypatch):
    monkeypatch.delattr(to_error, "size_for")
    X = random(rng, (1024, 16384))
    for eps in (0.1, 0.29):  # the second takes the larger sample
        assert js.approx_matmul(key, X, X.T, eps=eps, return_stats=True)[1].used("direct")


@on_cpu
def test_a_long_term_outside_the_samples_keeps_flat_data_from_the_exact_product(key, rng):
    X = random(rng, (1024, 16384))
    X[:, 100] *= 300
    assert js.approx_matmul(key, X, X.T, eps=0.29, return_stats=True)[1].size < 400
