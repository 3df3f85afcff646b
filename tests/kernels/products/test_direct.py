"""The kernels of the direct methods against LAPACK in float64, singly and in batches."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jsketch.kernels.products import leading, least_squares, norms, signs, small, tall
from tests.helpers import (
    assert_close,
    assert_orthonormal,
    on_cpu,
    random,
    with_eigenvalues,
    with_spectrum,
)

pytestmark = [pytest.mark.sampled, on_cpu, pytest.mark.usefixtures("either_path")]

TOL = {np.float32: 2e-5, np.float64: 1e-13}
dtypes = pytest.mark.parametrize("dtype", TOL)


def spectra(n):
    index = np.arange(n)
    return np.array([1 / (1 + index), np.ones(n), 0.5 ** (index // 3), 1 - 1e-6 * index])


@dtypes
@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 2), (5, 1), (17, 9), (67, 20), (150, 6)])
def test_leading_pairs_of_a_gram_matrix(n, k, dtype, rng, x64):
    w = spectra(n)
    G = np.stack([with_eigenvalues(rng, values, dtype) for values in w])
    s, V = jax.jit(jax.vmap(lambda G: leading.gram_pairs(G, k, 1e-3)))(G)
    assert_close(s**2, w[:, :k], TOL[dtype])
    assert_close(G @ V, V * s[:, None] ** 2, TOL[dtype], floor=1)
    for vectors in V:
        assert_orthonormal(vectors, TOL[dtype])


@pytest.mark.parametrize("of_columns", [True, False])
@pytest.mark.parametrize(("n", "m", "k"), [(1, 1, 1), (9, 4, 4), (403, 35, 12), (70, 70, 70)])
def test_leading_singular_pairs_at_any_scale_and_rank(n, m, k, of_columns, rng):
    values = [*spectra(m), 0.1 ** np.arange(m), np.arange(m) < 2, np.zeros(m)]
    pairs = jax.jit(lambda A: leading.singular_pairs(A, k=k, of_columns=of_columns))
    for true, scale in zip(values, [1, 1e20, 1e-20, 1, 1, 1, 1], strict=True):
        A = with_spectrum(rng, (n, m), true)
        s, V = pairs(np.float32(scale) * (A if of_columns else A.T))
        assert_close((s / scale, np.linalg.norm(A @ V, axis=0)), [true[:k] * 1.0] * 2, floor=1)
        assert_orthonormal(V)


@pytest.mark.parametrize(("n", "d", "p"), [(1, 1, 1), (16, 3, 0), (500, 21, 3), (150, 140, 2)])
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_least_squares(ridge, n, d, p, rng):
    A, B = with_spectrum(rng, (n, d), np.geomspace(4, 0.1, d)), random(rng, (n, p))
    found = jax.jit(least_squares.reduced)(A, B, 2.0, ridge)
    G = np.float64(A.T) @ A / 4 + ridge * np.eye(d)
    R = found.R * found.scales
    assert_close((R.T @ R, found.R @ found.inverse), (G, np.eye(d)))
    assert_close(found.solution / found.scales[:, None], np.linalg.solve(G, A.T @ B / 2), 1e-4)


@dtypes
@pytest.mark.parametrize("n", [1, 3, 17, 64, 131, 200, 259, 385, 601])
def test_cholesky_substitution_and_asymmetry(n, dtype, rng, x64):
    M = np.stack([with_eigenvalues(rng, np.linspace(1, 3, n), dtype) for _ in range(9)])
    R = np.linalg.cholesky(M).mT
    assert_close(jax.vmap(small.cholesky_factor)(M), R, TOL[dtype])
    assert np.isnan(small.cholesky_factor(M[0] - 1.01 * np.eye(n, dtype=dtype))[-1, -1])
    for width, adjoint in ((1, False), (1, True), (19, False), (4, True)):
        B = random(rng, (n, width), dtype)
        true = scipy.linalg.solve_triangular(R[0], B, int(adjoint))
        assert_close(small.substitute(R[0], B, adjoint=adjoint), true, TOL[dtype])
    units = np.geomspace(1e-10, 1e10, n, dtype=dtype)
    skewed = np.eye(n, dtype=dtype) + np.triu(M[0], 1) + np.tril(M[1], -1)
    true = np.array([(skewed**2).sum(1) - 1, ((skewed - skewed.T) ** 2).sum(1)])
    assert_close(small.asymmetry(skewed * units * units[:, None]), true, TOL[dtype], floor=1)


@dtypes
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 3), (6, 3), (16, 16), (120, 2)])
def test_a_batch_of_tiny_svds(shape, dtype, rng, x64):
    A, k, far = random(rng, shape, dtype), shape[1], np.finfo(dtype).max ** 0.9
    spectra = np.logspace(0, -20, k), np.arange(k) < k // 2, np.ones(k)
    stack = [A, A * far, A / far, 0 * A, 0 * A + 1, A[:, :1] * A[0], A * np.logspace(-99, 0, k)]
    stack = np.array([*stack, *(with_spectrum(rng, shape, s, dtype) for s in spectra)], dtype)
    for M, U, s, V in zip(stack, *map(np.float64, jax.vmap(small.svd)(stack)), strict=True):
        assert_orthonormal(U, TOL[dtype])
        assert_orthonormal(V, TOL[dtype])
        assert_close((s, (U * s) @ V.T), (np.linalg.svdvals(np.float64(M)), M), TOL[dtype])


@dtypes
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 37, 1), (2, 5, 3), (4, 100, 21)])
def test_norms_neither_overflow_nor_underflow(shape, dtype, rng, x64):
    x = random(rng, shape, dtype)
    far = np.finfo(dtype).max ** dtype(0.7)
    for scale, axis in ((1, None), (far, 1), (1 / far, 2), (1, 0)):
        assert_close(norms.norm(x * scale, axis) / scale, np.linalg.norm(x, axis=axis), TOL[dtype])
    x[0, 0, 0] = np.inf
    assert np.isnan(norms.norm(x))


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_a_batch_of_products(axes, dtype, rng):
    A, X = random(rng, (11, 530, 23), dtype), random(rng, (11, 23, 3), dtype)
    A, X = (M if axis == 0 else M[0] for M, axis in zip((A, X), axes, strict=True))
    found = jax.jit(jax.vmap(lambda *both: (tall.product(*both), tall.gram_product(*both)), axes))
    assert_close(found(A, X), (A @ X, A.conj().mT @ (A @ X)))


@dtypes
@pytest.mark.parametrize("shape", [(1024, 1), (301, 5), (70, 37)])
def test_signs_make_the_first_of_the_largest_entries_positive(shape, dtype, rng, x64):
    V = rng.uniform(-1, 1, (3, *shape)).astype(dtype)
    V[1, 20], V[1, 60] = -2, 2.00001
    V[2] = 0
    true = np.sign(np.take_along_axis(V, abs(V).argmax(1)[:, None], 1))[:, 0]
    true[1] = -1
    assert (jax.vmap(signs.phases)(V) == true).all()
    assert np.isnan(signs.phases(V[0] * np.nan)).all()
    assert (signs.scale_columns(V[0], true[0]) == V[0] * true[0]).all()
    rows = jax.vmap(lambda *both: signs.scale_columns(*both, transposed=True))(V, true)
    assert (rows == (V * true[:, None]).mT).all()
