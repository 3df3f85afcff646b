import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import jsketch as js
from jsketch.functions import krylov
from tests.helpers import assert_close, gaussian_kernel, matrix_free, random, with_eigenvalues


def by_eigh(f, M, b):
    w, V = np.linalg.eigh(M)
    return (V * np.asarray(f(w))) @ (V.conj().T @ b)


def error(x, true):
    return np.linalg.norm(x - true) / np.linalg.norm(true)


@pytest.mark.slow
def test_the_exponential_of_a_kernel(rng, x64):
    A, b = -gaussian_kernel(rng.random((1500, 4))) / 50, rng.standard_normal(1500)
    found = js.apply_function(jnp.exp, A, b, tol=1e-9)
    assert found.converged and error(found.x, scipy.linalg.expm(A) @ b) < 1e-9


@pytest.mark.slow
def test_a_complex_function_of_a_large_sparse_matrix(rng):
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20_000, 20_000))
    b = random(rng, (20_000, 2))
    found = js.apply_function(lambda x: jnp.exp(-3j * x), A, b)
    assert found.converged and error(found.x, expm_multiply(-3j * A.tocsr(), b)) < 1e-5


SPECTRA = {
    "flat": np.linspace(0.01, 1, 400),
    "graded": np.geomspace(1e-4, 1, 400),
    "outliers": np.r_[1e-3, np.linspace(0.5, 0.6, 397), 30, 30],
    "singular": np.r_[np.zeros(50), np.linspace(0, 1, 350) ** 2],
}
FUNCTIONS = {
    "sqrt": jnp.sqrt,
    "inverse": lambda x: 1 / (x + 1e-4),
    "heat": lambda x: jnp.exp(-200 * x),
    "kink": lambda x: abs(x - 0.02),
    "step": lambda x: x > 0.3,
}


@pytest.mark.slow
@pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
def test_converged_means_within_the_tolerance(f, rng, x64):
    converged = []
    for w in SPECTRA.values():
        M, b = with_eigenvalues(rng, w, np.float64), rng.standard_normal(400)
        true = by_eigh(lambda w: f(np.maximum(w, 0)), M, b)
        for tol in (1e-2, 1e-6):
            found = js.apply_function(f, M, b, tol=tol)
            assert not found.converged or error(found.x, true) <= 2 * tol
            converged.append(found.converged)
    assert sum(converged) >= 6


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["direct", "lanczos"])
def test_exact_cases_and_failures(method, rng):
    def run(A, b, **how):
        return js.apply_function(jnp.log, np.float32(A), b, method=method, max_iters=30, **how)

    b, M = random(rng, (50, 2)) * np.float32([1, 0]), with_eigenvalues(rng, np.linspace(1, 2, 50))
    found = run(2 * np.eye(50), b)
    assert found.converged and not found.x[:, 1].any()
    assert_close(found.x, np.log(2) * b)
    assert run(M, b).converged and not run(M, b, tol=1e-9).converged
    for wrong in (-M, M + np.tri(50)):
        assert not run(wrong, b).converged and np.isnan(run(wrong, b).x[:, 0]).all()


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["lanczos", "direct"])
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_derivatives_match_those_of_expm(mode, method, rng, x64, monkeypatch):
    """Also on the identity, where Lanczos ends at once, and with the columns in two groups."""
    monkeypatch.setattr(krylov, "_BASIS_ENTRIES", 2 * 40 * (31 + 40))
    M, D = (with_eigenvalues(rng, rng.uniform(-1, 1, 31), np.complex128) for _ in range(2))
    B, C = random(rng, (2, 31, 3), np.complex128)

    def ours(A, t, B):
        return js.apply_function(lambda x: jnp.exp(1j * t * x), A, B, method=method, max_iters=40).x

    def exact(A, t, B):
        return jax.scipy.linalg.expm(1j * t * A) @ B

    def slopes(apply):
        return jax.jit(mode(lambda p, M: (C * apply(M + p[0] * D, p[1], B + p[2] * C)).sum().real))

    found, true, at = slopes(ours), slopes(exact), np.array([0.0, 2, 0])
    for A in (M, np.eye(31) + 0j):
        assert_close(found(at, A), true(at, A), 1e-6)


@pytest.mark.slow
def test_a_gradient_that_needs_a_long_basis(rng, x64):
    K, (b, c) = gaussian_kernel(rng.random((300, 3))), rng.standard_normal((2, 300))
    slope = jax.grad(lambda s: c @ js.apply_function(jnp.sqrt, K + s * jnp.eye(300), b).x)(0.01)
    assert slope == pytest.approx(c @ by_eigh(lambda w: 0.5 / np.sqrt(w + 0.01), K, b), rel=1e-5)


@pytest.mark.slow
def test_a_large_matrix_has_a_gradient_and_refuses_a_second():
    def value(c):
        A = js.operator(lambda x: c * x, (10**5, 10**5))
        return js.apply_function(jnp.exp, A, jnp.ones(10**5), max_iters=4).x[0]

    assert jax.grad(value)(1.0) == pytest.approx(np.e, rel=1e-3)
    with pytest.raises(NotImplementedError, match="finite differences"):
        jax.eval_shape(jax.hessian(value), 1.0)


@pytest.mark.parametrize("w", [[1] * 5, [0, 0, 0, 1, 2], [0, 1e-13, 1, 1 + 1e-14, 2]])
def test_second_derivatives_are_right_on_tied_values(w, rng, x64):
    M, D = (with_eigenvalues(rng, np.float64(v), np.float64) for v in (w, range(5)))
    b = rng.standard_normal(5)
    found = jax.hessian(lambda c: js.apply_function(jnp.exp, M + c * D, b).x)(0.0)
    blocks = np.kron(np.eye(3), M) + np.kron(np.eye(3, k=1), D)  # Najfeld and Havel, 1995
    assert_close(found, 2 * scipy.linalg.expm(blocks)[:5, 10:] @ b, 1e-6)


ORDER = 500
LAPLACIAN = np.float32(scipy.linalg.toeplitz(np.pad([2, -1], (0, ORDER - 2))) * (ORDER + 1) ** 2)
FLAT_AT_THE_RITZ_VALUES = {
    "heat": lambda w: jnp.exp(-0.05 * w),
    "heat and a constant": lambda w: 1 + jnp.exp(-0.01 * w),
    "the other end": lambda w: jnp.exp(0.05 * (w - 4.0 * (ORDER + 1) ** 2)),
    "bump": lambda w: jnp.exp(-(((w - 3e5) / 1e3) ** 2)),
    "step": lambda w: w < 100,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:trace_function did not converge")
@pytest.mark.parametrize("f", FLAT_AT_THE_RITZ_VALUES.values(), ids=FLAT_AT_THE_RITZ_VALUES)
def test_answers_that_agree_on_nothing_are_not_believed(f, key):
    A, b = scipy.sparse.csr_array(LAPLACIAN), np.eye(ORDER, dtype=np.float32)[ORDER // 2]
    w, V = np.linalg.eigh(np.float64(LAPLACIAN))
    values = np.float64(f(w))
    for max_iters in (80, 512):
        how = {"method": "lanczos", "max_iters": max_iters}
        found = js.apply_function(f, A, b, tol=1e-3, **how)
        assert not found.converged or error(found.x, V @ (values * V[ORDER // 2])) <= 2e-3
        value, stderr = js.trace_function(key, f, A, **how)
        assert abs(value - values.sum()) <= 3 * stderr
    assert abs(value - values.sum()) < 2 and error(found.x, V @ (values * V[ORDER // 2])) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*logdet gives NaN")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, matrix_free])
@pytest.mark.parametrize("n", [50, 600])
def test_a_large_entry_does_not_hide_that_a_matrix_is_not_hermitian(n, form, key):
    b = np.eye(n, dtype=np.float32)[n // 2]
    for entry, lean in ((1e3, 0.5), (1e6, 0.5), (1e6, 0)):
        M = np.float32(2 * np.eye(n) - (1 + lean) * np.eye(n, k=-1) - (1 - lean) * np.eye(n, k=1))
        M[0, 0] = entry
        results = [
            js.apply_function(lambda w: jnp.exp(-2 * w), form(M), b, max_iters=32).x[0],
            js.logdet(key, form(M), shift=1).value,
            js.spectral_density(key, form(M), steps=8).nodes[0],
        ]
        assert (np.isnan(results) == bool(lean)).all()


@pytest.mark.parametrize("shift", [0, 1000])
def test_one_row_that_is_not_hermitian_shows_but_rounding_does_not(shift, rng):
    def is_refused(A):
        return np.isnan(js.apply_function(jnp.sin, A, np.ones(A.shape[0]), max_iters=8).x).all()

    A = scipy.sparse.diags_array([-1.0, 2 + shift, -1], offsets=[-1, 0, 1], shape=(10**5, 10**5))
    A = A.tocsr()
    A.data *= 1 + 1e-6 * rng.standard_normal(A.nnz)
    assert not is_refused(A)
    A[0, 1] = -2
    assert is_refused(A)


@pytest.mark.slow
def test_an_eager_gradient_keeps_no_square_matrix():
    def value(c):
        A = js.operator(lambda x: c * jnp.linspace(0, 1, 500) * x, (500, 500))
        return js.apply_function(jnp.exp, A, jnp.ones(500), max_iters=16).x.sum()

    _, pull = jax.vjp(value, 1.0)
    assert max(x.size for x in jax.tree.leaves(pull)) < 500**2 / 10
    assert pull(1.0)[0] == pytest.approx(500, rel=0.01)  # the integral of x exp(x) is 1
