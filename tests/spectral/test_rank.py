"""`svd(error=)` and `pca(variance=)`, against all the values from LAPACK."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.decomposition import PCA

import jsketch as js
from tests.helpers import assert_close, matrix_free, random, with_spectrum
from tests.spectral.test_pca import sorted_indicators

I = np.arange(1.0, 601)
FORMS = {
    "dense": lambda A: (A, {}),
    "lanczos": lambda A: (A, {"method": "lanczos"}),
    "sparse": lambda A: (scipy.sparse.csr_array(A), {}),
    "operator": lambda A: (matrix_free(A), {}),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def assert_least(A, approximation, k, error):
    A = A.astype(np.result_type(A, np.float64))
    tails = np.append(np.cumsum(np.linalg.svdvals(A)[::-1] ** 2)[::-1], 0)
    assert np.linalg.norm(A - np.asarray(approximation)) <= error * np.linalg.norm(A)
    assert k <= 1.05 * np.argmax(tails <= error**2 * tails[0]) + 1


@pytest.mark.sampled
@forms
@pytest.mark.parametrize(("s", "error"), [(1 / I, 0.1), (0.85**I, 1e-4)], ids=["slow", "fast"])
def test_the_rank_is_near_the_least(s, error, form, key, rng):
    A = with_spectrum(rng, (3000, 600), s, np.float32)
    given, how = form(A)
    found = js.svd(key, given, error=error, **how)
    assert found.converged
    assert_least(A, found.todense(), len(found.s), error)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["lanczos", "operator"])
@pytest.mark.parametrize(
    ("s", "error"),
    [
        (I[:300] ** 0, 0.97),
        (np.r_[np.ones(30), np.linspace(0.5, 0.4, 270)], 0.85),
        (np.r_[1e4, 1 / I[:299]], 2e-5),
        (1.0 * (I[:300] <= 2), 0.01),
        (1e20 / I[:300], 0.7),
        (1 / I[:300], 0.01),
    ],
    ids=["flat", "copies", "offset", "rank two", "huge", "nearly all"],
)
def test_hard_spectra_of_a_wide_complex_matrix(s, error, form, key, rng):
    A = with_spectrum(rng, (300, 500), s, np.complex64)
    given, how = FORMS[form](A)
    found = js.svd(key, given, error=error, **how)
    assert found.converged
    assert_least(A, found.todense(), len(found.s), error)


@hypothesis.given(st.floats(0, 3), st.floats(-4.5, -0.01), st.sampled_from(["direct", "gram"]))
@hypothesis.settings(max_examples=6)
def test_any_error_is_met(decay, exponent, method):
    A = with_spectrum(np.random.default_rng(0), (40, 12), I[:12] ** -(2 * decay), np.float32)
    found = js.svd(jax.random.key(0), A, error=10**exponent, method=method)
    assert_least(A, found.todense(), len(found.s), 10**exponent)


@pytest.mark.sampled
@forms
def test_a_share_of_the_variance_matches_scikit_learn(form, key, rng):
    A = random(rng, (2000, 300)) * (rng.random((2000, 300)) < 0.2) / np.float32(I[:300])
    A[:, 5] += 300
    given, how = form(A)
    fit, peer = js.pca(key, given, variance=0.95, **how), PCA(0.95).fit(np.float64(A))
    k = peer.n_components_
    assert fit.converged and k <= len(fit.spread) <= 1.05 * k + 1
    assert_close(fit.explained_variance[:k], peer.explained_variance_, 1e-3)
    assert_close(fit.components[0], peer.components_[0], 1e-2)


@pytest.mark.sampled
@forms
def test_zeros_give_one_triplet_and_nan_raises(form, key):
    given, how = form(np.zeros((200, 100), np.float32))
    found = js.svd(key, given, error=0.1, **how)
    assert found.converged and found.s.tolist() == [0]
    with pytest.raises(ValueError, match="NaN or infinity"):
        js.svd(key, form(np.diag(np.float32([np.nan] + [1] * 99)))[0], error=0.1, **how)


def test_under_jit_the_error_says_what_to_do(key):
    with pytest.raises(TypeError, match="Give max_k too"):
        jax.jit(lambda A: js.pca(key, A, variance=0.9))(np.eye(3))
    with pytest.raises(ValueError, match="cannot be reached in float32"):
        js.svd(key, np.eye(3), error=1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize(("copies", "error"), [(1, 0.01), (1, 0.03), (4, 0.01)])
def test_sorted_indicators(copies, error, key):
    A = sorted_indicators(300_000, [0.3, 0.3003] * copies, 0.37)
    found = js.svd(key, A, error=error, method="gram")
    assert_least(A, found.todense(), len(found.s), error)
