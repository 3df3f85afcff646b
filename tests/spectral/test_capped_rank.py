"""`svd(error=, max_k=)` and `pca(variance=, max_k=)`, against LAPACK and finite differences."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

import jsketch as js
from jsketch.execution import platform
from tests.helpers import assert_close, keys, matrix_free, random, with_spectrum
from tests.streaming.test_on_disk import Counted

I = np.arange(1.0, 201)
SHAPE, CAP = (300, 200), 60  # Lanczos has room for both rungs, of 32 and 60
FORMS = {"dense": lambda A: A, "operator": matrix_free}
SPECTRA = {
    "slow": (1 / I, [0.5, 0.2, 0.12]),
    "fast": (0.7**I, [0.1, 3e-3, 3e-4, 2e-5]),
    "flat": (np.linspace(1, 0.8, 200), [0.98, 0.9]),
    "spiky": (np.r_[1e4, 1 / I[:199]], [0.1, 3e-4, 4e-5]),
    "copies": (np.r_[np.ones(20), np.linspace(0.5, 0.4, 180)], [0.95, 0.8]),
    "low rank": (1.0 * (I <= 40), [0.45, 1e-3]),
    "rank one": (1.0 * (I <= 1), [0.5, 2e-5]),
    "zero": (0 * I, [0.1]),
    "huge": (1e20 / I, [0.2]),
    "tiny": (1e-20 / I, [0.2]),
}


@functools.cache
def jitted(form="dense", method="lanczos", max_k=CAP):
    def call(key, A, error):
        how = {"max_k": max_k, "method": method, "return_stats": True}
        return js.svd(key, FORMS[form](A), error=error, **how)

    return jax.jit(call)


def assert_promise(A, result, stats, error):
    """The error holds with nearly the least rank, the values are right, and the rest is zero."""
    A = A.astype(np.result_type(A, np.float64))
    true = np.linalg.svdvals(A)
    tails = np.append(np.cumsum(true[::-1] ** 2)[::-1], 0)
    k = int(stats.size)
    assert result.converged and stats.converged
    assert np.linalg.norm(A - np.asarray(result.todense())) <= error * np.linalg.norm(A)
    assert k <= 1.05 * np.argmax(tails <= error**2 * tails[0]) + 1
    np.testing.assert_allclose(result.s[:k], true[:k], rtol=1e-3, atol=6e-6 * true[0])
    for factor in (result.U.T, result.s, result.Vh, result.residuals):
        assert not np.asarray(factor)[k:].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "method"), [("dense", "lanczos"), ("dense", "auto"), ("operator", "auto")]
)
def test_the_rank_is_near_the_least_on_many_spectra(form, method, key, rng):
    for s, errors in SPECTRA.values():
        A = with_spectrum(rng, SHAPE, s)
        for error in errors:
            assert_promise(A, *jitted(form, method)(key, A, error), error)


@pytest.mark.slow
def test_a_cap_that_is_not_reached_leaves_the_rank_as_it_was(key, rng):
    for s, errors in SPECTRA.values():
        A = with_spectrum(rng, SHAPE, s)
        for error in errors:
            size = jitted("dense", "auto")(key, A, error)[1].size
            assert size == len(js.svd(key, A, error=error).s)


@pytest.mark.slow
def test_a_wide_complex_matrix(key, rng):
    for name in ("slow", "fast", "copies", "zero"):
        s, errors = SPECTRA[name]
        A = with_spectrum(rng, SHAPE[::-1], s, np.complex64)
        assert_promise(A, *jitted(max_k=40)(key, A, errors[0]), errors[0])


@pytest.mark.slow
def test_double_precision_reaches_small_errors(key, rng, x64):
    A = with_spectrum(rng, SHAPE, 0.4**I, np.float64)
    for error in (1e-7, 1e-8, 1e-12):
        assert_promise(A, *jitted(max_k=40)(key, A, error), error)


@pytest.mark.slow
@hypothesis.given(st.floats(0, 4), st.floats(-4.3, -0.01), st.integers(0, 30), st.integers(0, 99))
@hypothesis.settings(max_examples=20)
def test_any_error_is_met_or_the_cap_is_reported(decay, exponent, copies, seed):
    s = np.maximum(I - copies, 1) ** -decay
    A = with_spectrum(np.random.default_rng(seed), SHAPE, s)
    error = 10**exponent
    result, stats = jitted()(jax.random.key(seed), A, error)
    if stats.converged:
        assert_promise(A, result, stats, error)
    else:
        assert stats.size == CAP and not result.converged
        assert np.linalg.norm(s[int(0.95 * CAP) - 1 :]) > error * np.linalg.norm(s)
        np.testing.assert_allclose(result.s, s[:CAP], rtol=1e-3, atol=6e-6)


@pytest.mark.slow
def test_the_guarantee_holds_for_every_key(rng):
    """Only probes can measure the error of an operator, and each key draws its own."""
    j = np.arange(1.0, 2101)
    search = jax.jit(
        jax.vmap(
            lambda key, s, error: js.svd(
                key, js.operator(s.__mul__, (len(s),) * 2), error=error, max_k=16
            ),
            (0, None, None),
        )
    )
    flat = np.where(j <= 40, 1 - j / 400, 0)
    for s, error in ((flat, 0.9), (1 / j, 0.25), (np.r_[300, 1 / j[:-1]], 1.5e-3)):
        found = search(keys(60), np.float32(s), error)
        assert found.converged.all()
        U, values, Vh = map(np.float64, found)
        gains = values * (2 * np.einsum("bik,i,bki->bk", U, s, Vh) - values)
        lengths = (U**2).sum(1) * (Vh**2).sum(2)
        left = (s**2).sum() - gains.sum(1) + (values**2 * (lengths - 1)).sum(1)
        tails = np.cumsum(s[::-1] ** 2)[::-1]
        assert (left <= error**2 * tails[0]).all()
        assert (values > 0).sum(1).max() <= 1.05 * np.argmax(tails <= error**2 * tails[0]) + 1


@pytest.mark.slow
def test_each_item_of_a_batch_gets_its_own_rank(key, rng):
    ranks = [1, 50, 7, 200, 30]
    A = np.stack([with_spectrum(rng, SHAPE, (r >= I) * (2 - I / 200)) for r in ranks])
    A = np.append(A, np.full((1, *SHAPE), np.nan, np.float32), 0)
    result, stats = js.svd(key, A, error=0.01, max_k=CAP, method="lanczos", return_stats=True)
    assert stats.size.tolist() == [1, 50, 7, CAP, 30, CAP]
    assert stats.converged.tolist() == result.converged.tolist() == [1, 1, 1, 0, 1, 0]
    assert_close(result.todense()[1], A[1], 1e-3)
    assert np.isnan(result.U[-1]).all() and np.isnan(result.s[-1]).all()


@pytest.mark.slow
def test_eager_jitted_scanned_and_accelerator_forms_agree(key, rng):
    A = with_spectrum(rng, (100, 60), 0.8 ** I[:60])

    def call(error):
        result, stats = js.svd(key, A, error=error, max_k=16, method="lanczos", return_stats=True)
        return result.todense(), stats.size

    errors = [0.5, 0.1]
    eager = jax.tree.map(lambda *x: np.stack(x), *map(call, errors))
    assert eager[1].tolist() == [4, 11]
    assert_close(lax.map(call, jnp.array(errors)), eager, 1e-4)
    with platform.changed(name="gpu"):
        assert_close(jax.jit(jax.vmap(call))(jnp.array(errors)), eager, 1e-3)


@pytest.mark.slow
def test_a_share_of_the_variance_of_sparse_data(key, rng):
    A = random(rng, (600, 150)) * (rng.random((600, 150)) < 0.2) / np.float32(I[:150])
    A[:, 5] += 300
    true = np.linalg.svdvals(np.float64(A) - np.float64(A).mean(0)) ** 2
    shares = true / true.sum()
    k = 1 + np.argmax(np.cumsum(shares) >= 0.95)
    how = {"max_k": 24, "whiten": True, "return_stats": True}
    fit, stats = jax.jit(lambda A, v: js.pca(key, A, variance=v, **how))(BCOO.fromdense(A), 0.95)
    assert fit.converged and stats.converged and stats.size == k and stats.used("lanczos")
    assert_close(stats.explained_variance_ratio, shares[:24] * (I[:24] <= k), 1e-3)
    Z = fit.transform(scipy.sparse.csr_array(A))
    assert not Z[:, k:].any() and not fit.components[k:].any()
    assert ((A - np.asarray(fit.inverse_transform(Z))) ** 2).sum() <= 0.05 * true.sum()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_derivatives_are_those_of_the_truncation_at_the_rank_found(form, key, rng, x64):
    A, direction, W = (with_spectrum(rng, (30, 20), 0.7 ** I[:20], np.float64) for _ in range(3))

    def loss(A):
        found = js.svd(key, FORMS[form](A), error=0.3, max_k=9)
        return (found.todense() * W).sum() + found.s.sum()

    def by_lapack(step):
        U, s, Vh = np.linalg.svd(A + step * direction, full_matrices=False)
        return ((U[:, :4] * s[:4]) @ Vh[:4] * W).sum() + s[:4].sum()

    def slope(A):
        return jnp.vdot(jax.grad(loss)(A), direction)

    first, second = jax.jit(jax.value_and_grad(slope))(A)
    h = 1e-4
    assert_close(first, (by_lapack(h) - by_lapack(-h)) / (2 * h), 1e-5)
    curvature = (by_lapack(h) - 2 * by_lapack(0) + by_lapack(-h)) / h**2
    assert_close(jnp.vdot(second, direction), curvature, 1e-4)


@pytest.mark.slow
def test_each_item_has_the_gradient_of_its_own_rank(key, rng, x64):
    """The two ranks fall on different rungs. The sum of the values has the gradient U Vh."""
    A = np.stack([with_spectrum(rng, (70, 50), r ** I[:50], np.float64) for r in (0.5, 0.94)])

    def loss(A):
        result, stats = js.svd(key, A, error=0.1, max_k=50, return_stats=True)
        return result.s.sum(), stats.size

    gradient, sizes = jax.jit(jax.grad(loss, has_aux=True))(A)
    assert sizes[0] < 32 < sizes[1] < 50
    U, _, Vh = np.linalg.svd(A, full_matrices=False)
    assert_close(gradient, U * (I[:50] <= sizes[:, None, None]) @ Vh, 1e-8)


@pytest.mark.slow
def test_the_padding_has_a_zero_derivative(key, rng):
    A = with_spectrum(rng, (20, 12), 0.5 ** I[:12], np.complex64)

    def padding(A):
        U, s, Vh = js.svd(key, A, error=0.2, max_k=6)
        fit = js.pca(key, A, variance=0.9, max_k=6, whiten=True)
        return U[:, 3:], s[3:], Vh[3:], fit.transform(A)[:, 3:]

    found = jax.jit(lambda A: jax.jvp(padding, (A,), (A[::-1],)))(A)
    assert not any(np.asarray(x).any() for x in jax.tree.leaves(found))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lanczos"])
def test_a_cap_means_the_same_for_out_of_core_data(method, key, rng, monkeypatch):
    monkeypatch.setattr("jsketch.inputs.rows.BLOCK_BYTES", 2**18)
    A = with_spectrum(rng, (1000, 700), 1 / np.arange(1, 701))
    how = {"max_k": 8, "method": method, "return_stats": True}
    assert_promise(A, *js.svd(key, Counted(A), error=0.4, **how), 0.4)
    file = Counted(A)
    fit, stats = js.pca(key, file, variance=0.999, **how)
    assert stats.size == 8 and not stats.converged and not fit.converged
    assert_close(fit.spread, np.linalg.svdvals(A - A.mean(0))[:8] / 999**0.5, 1e-3)
    assert file.passes <= 8


SMALL = np.diag(np.float32([4, 2, 1, 0, 0]))


def test_a_cap_that_is_too_low_gives_the_leading_triplets(key):
    result, stats = jitted(max_k=2)(key, SMALL, 0.1)
    assert stats.size == 2 and stats.size.dtype == np.int32
    assert not stats.converged and not result.converged
    assert_close(result.s, np.array([4, 2]))
    assert_promise(SMALL, *jitted(max_k=2)(key, SMALL, 0.5), 0.5)


def test_a_traced_error_that_cannot_be_met_is_reported(key):
    A = SMALL * (SMALL > 1)
    result, stats = jitted(max_k=2)(key, A, 1e-9)
    assert not stats.converged and not result.converged
    assert_close(result.todense(), A)
    for given, error in ((A, 1.5), (A * np.nan, 0.5)):
        result, stats = jitted(max_k=2)(key, given, error)
        assert np.isnan(result.todense()).all() and not stats.converged and not result.converged


@pytest.mark.slow
def test_an_eager_call_refuses_nan_and_only_a_cap_adds_stats(key):
    with pytest.raises(ValueError, match="NaN or infinity"):
        js.svd(key, SMALL * np.nan, error=0.5, max_k=2)
    with pytest.raises(ValueError, match="NaN or infinity"):
        js.pca(key, SMALL * np.nan, variance=0.5, max_k=2)
    stats = js.svd(key, SMALL, error=0.5, return_stats=True)[1]
    assert stats.size is None and stats.converged is None


def test_a_wrong_cap_is_refused(key):
    with pytest.raises(TypeError, match="cannot go with k"):
        js.svd(key, SMALL, 2, max_k=3)
    with pytest.raises(ValueError, match="max_k must be at most 5"):
        js.pca(key, SMALL, variance=0.9, max_k=6)
    with pytest.raises(ValueError, match="cannot be reached in float32"):
        js.svd(key, SMALL, error=1e-7, max_k=3)
