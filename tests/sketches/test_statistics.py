"""The families have the distributions that theory gives them."""

import functools

import jax
import numpy as np
import pytest
import scipy.stats

import jsketch as js
from tests.helpers import FAMILIES, OBLIVIOUS, assert_close, assert_unbiased, keys

pytestmark = pytest.mark.sampled


@pytest.mark.parametrize("shape", [(6, 11), (9, 3)])
@pytest.mark.parametrize("family", FAMILIES)
def test_gram_matrix_is_the_identity_on_average(family, shape):
    S = np.asarray(jax.vmap(lambda k: family(k, *shape).todense())(keys(4000)))
    assert_unbiased(S.mT @ S, np.eye(shape[1]))


@pytest.mark.parametrize("family", [f for f in FAMILIES if f is not js.tiled])
def test_variance_of_a_squared_length(family, rng):
    t, d, D, terms = 16, 50, 64, 8
    x = rng.standard_normal(d) / np.arange(1, d + 1) ** 0.5
    x /= np.linalg.norm(x)
    signs, p = 2 * (1 - (x**4).sum()) / t, (1 + np.arange(d) % 5) / (3 * d)
    variance = {
        "gaussian": 2 / t,
        "srht": signs * (D - t) / (D - 1),  # without replacement
        "fast_jl": (2 - 2 * (x**4).sum() / terms) / t,
        "sampling": ((x**4 / p).sum() - 1) / t,
    }.get(family.__name__, signs)
    lengths = jax.vmap(lambda k: ((family(k, t, d) @ x) ** 2).sum())(keys(20000))
    assert_unbiased((lengths - 1) ** 2, variance)


@pytest.mark.parametrize("family", [f for f in OBLIVIOUS if f is not js.countsketch])
def test_subspace_embedding_of_coordinate_axes(family):
    """A Gaussian's singular values lie within (√k + τ)/√t of one, but for 2 exp(−τ²/2)."""
    k, t, tau = 32, 1024, 5
    family = functools.partial(family, nnz=8) if family is js.sparse_sign else family
    sketched = jax.vmap(lambda key: family(key, t, 4096) @ np.eye(4096, k))(keys(10))
    assert abs(np.linalg.svd(sketched, compute_uv=False) - 1).max() < (k**0.5 + tau) / t**0.5


@pytest.mark.parametrize(("t", "nnz"), [(12, 1), (12, 4), (13, 7), (3, 4)])
def test_sparse_columns_have_exactly_nnz_entries(t, nnz, key):
    S = np.asarray(js.sparse_sign(key, t, 6000, nnz=nnz).todense())
    assert ((S != 0).sum(0) == min(nnz, t)).all()
    assert_close(abs(S[S != 0]) * min(nnz, t) ** 0.5, np.ones((S != 0).sum()))
    if t % nnz == 0:
        assert scipy.stats.chisquare((S != 0).sum(1)).pvalue > 1e-4


def test_srht_rows_are_distinct(key):
    S = js.srht(key, 100, 128).todense()
    assert_close(S @ S.T, np.eye(100) * 1.28)


def test_sampling_sees_millions_of_small_weights(key):
    """After the first weight, a float32 running sum would not move at all."""
    d, t = 2**22, 40000
    weights = np.full(d, 2.0**-25, np.float32)
    weights[0], weights[d // 2 :] = 1, 0
    drawn = np.asarray(js.sampling(key, t, weights).indices)
    counts = np.histogram(drawn, [0, 1, d // 4, d // 2, d])[0]
    assert counts[3] == 0
    assert scipy.stats.chisquare(counts[:3], t * np.array([32, 1, 1]) / 34).pvalue > 1e-4


def test_sampling_ignores_the_scale_of_its_weights(key):
    weights = np.array([1.0, 0.0, 5.0, 2.0])
    expected = js.sampling(key, 9, weights).todense()
    for scaled in (weights * 2.0**600, weights * 2.0**-600, np.float32(weights * 2.0**125)):
        assert_close(js.sampling(key, 9, scaled).todense(), expected)


def test_traced_weights_that_are_unusable_show_it(key):
    apply = jax.jit(lambda w: js.sampling(key, 3, w) @ np.ones(2))
    assert np.isnan(apply(np.float32([1, -1]))).all()
    assert not apply(np.zeros(2)).any()
