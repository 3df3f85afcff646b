"""Methods differ in cost alone."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jsketch as js
from jsketch.operators import DenseOperator, as_operator
from jsketch.spectral.methods.check import Request
from jsketch.spectral.methods.choice import choose
from tests.helpers import (
    MATRICES,
    assert_close,
    assert_orthonormal,
    needs_data,
    on_cpu,
    public_matrix,
    random,
    with_spectrum,
)

pytestmark = pytest.mark.sampled


def chosen(A, k):
    return [method.name for method in choose(A, Request(1e-3), "auto", k, 500, triplets=True)]


@pytest.mark.parametrize(
    ("shape", "k", "name"),
    [
        ((30, 20), 3, "direct"),
        ((500_000, 100), 10, "gram"),
        ((784, 60_000), 50, "gram"),
        ((10_000, 2000), 256, "gram"),
        ((10_000, 2000), 10, "lanczos"),
    ],
)
@on_cpu
def test_the_rule_in_the_docstring(shape, k, name):
    A = DenseOperator(jax.ShapeDtypeStruct(shape, np.float32))
    assert chosen(A, k)[0] == name


@on_cpu
def test_sparse_data_is_iterated_on():
    A = as_operator("A", scipy.sparse.eye_array(100_000, 300))
    assert chosen(A, 10) == ["lanczos"]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(900, 80), (330, 900)])
@pytest.mark.parametrize("last", [0.5, 1e-2, 1e-3, 1e-5, 0])
def test_the_gram_method_falls_back_on_values_that_it_cannot_see(last, shape, dtype, key, rng):
    s = np.concatenate([[1, 0.9], last * np.linspace(1, 0.1, min(shape) - 2) ** 8])
    for scale in (1, 1e25, 1e-25):
        A = with_spectrum(rng, shape, scale * s, dtype)
        found = js.svd(key, A, 5, method="gram")
        assert found.converged
        assert_orthonormal(found.U)
        np.testing.assert_allclose(found.s, scale * s[:5], rtol=1e-3, atol=6e-6 * scale)
        V = np.complex128(found.Vh.conj().T)
        residuals = (
            np.vstack([A @ V - found.U * found.s, A.conj().T @ found.U - V * found.s]) / scale
        )
        assert_close(found.residuals / scale, np.linalg.norm(residuals, axis=0), 2e-5, floor=1)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("method", ["gram", "lanczos"])
@pytest.mark.parametrize("shape", [(4001, 70), (70, 4001)])
def test_pca_with_a_large_mean(shape, method, order, key, rng):
    A = np.asarray(
        with_spectrum(rng, shape, 100 * 0.8 ** np.arange(70)) + np.float32(1e4), order=order
    )
    _, s, Vh = np.linalg.svd(A - A.mean(0, np.float64), full_matrices=False)
    fit = js.pca(key, A, 4, method=method)
    assert fit.converged
    assert_close((fit.mean, fit.spread), (A.mean(0, np.float64), s[:4] / (len(A) - 1) ** 0.5), 1e-4)
    assert_close(abs(fit.components @ Vh[:4].T), np.eye(4), 1e-2)


def test_pca_of_a_table_in_mixed_units_is_accurate_in_every_value(key, rng):
    A = (random(rng, (20000, 30)) @ (np.eye(30) + random(rng, (30, 30)) / 12)) * 10 ** rng.uniform(
        -3, 5, 30
    )
    A = np.float32(A)
    true = np.linalg.svd(A - A.mean(0, np.float64), compute_uv=False) / 19999**0.5
    np.testing.assert_allclose(js.pca(key, A, 20).spread, true[:20], rtol=1e-3)


def test_a_batch_in_which_only_one_matrix_falls_back(key, rng):
    spectra = [1 / np.arange(1, 81), np.append(1, 1e-4 / np.arange(1, 80))]
    batch = np.stack([with_spectrum(rng, (900, 80), s) for s in spectra])

    def total(A):
        return js.svd(key, A, 5, method="gram").s.sum()

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(batch)
    U, s, Vh = np.linalg.svd(np.float64(batch), full_matrices=False)
    assert_close(values, s[:, :5].sum(1))
    assert_close(gradients, U[..., :5] @ Vh[:, :5], 3e-2)


@needs_data
@pytest.mark.parametrize("name", MATRICES)
def test_the_gram_method_on_public_matrices(name, key):
    A = public_matrix(name)
    found = js.svd(key, A, 10, method="gram")
    assert found.converged
    true = scipy.sparse.linalg.svds(A, 14, rng=0)[1][::-1]
    np.testing.assert_allclose(found.s, true[:10], rtol=1e-3)
