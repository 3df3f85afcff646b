"""Each kernel agrees with its plain-JAX twin or with NumPy, over awkward shapes."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jsketch.kernels.products import small, tall
from jsketch.kernels.runtime.library import use_kernels
from jsketch.operators import as_operator
from tests.helpers import (
    assert_close,
    assert_orthonormal,
    random,
    with_eigenvalues,
)

TOL = {np.float32: 2e-5, np.float64: 1e-13}
dtypes = pytest.mark.parametrize("dtype", TOL)


@dtypes
@pytest.mark.parametrize("shape", [(1001, 333, 1), (1001, 601, 5), (2003, 50, 70), (97, 700, 100)])
def test_tall_products(shape, dtype, rng, x64):
    n, m, width = shape
    A, X, Y = (random(rng, s, dtype) for s in ((n, m), (m, width), (n, width)))
    found = jax.jit(
        lambda: (tall.product(A, X), tall.adjoint_product(A, Y), tall.gram_product(A, X))
    )()
    assert_close(found, (A @ X, A.T @ Y, A.T @ (A @ X)), TOL[dtype])
    assert_close(jax.jit(lambda A: tall.adjoint_product(A, A))(A), A.T @ A, TOL[dtype])


def test_tall_products_differentiate(rng):
    A, X = random(rng, (600, 100)), random(rng, (100, 9))
    ours = jax.grad(lambda A, X: (tall.gram_product(A, X) ** 2).sum(), (0, 1))
    assert_close(ours(A, X), jax.grad(lambda A, X: ((A.T @ (A @ X)) ** 2).sum(), (0, 1))(A, X))


@dtypes
@pytest.mark.parametrize("width", [1, 19, 125])
def test_sparse_products(width, dtype, rng, x64):
    M = scipy.sparse.random_array((9000, 70), density=0.06, rng=rng, dtype=dtype)
    A, X, Y = (
        as_operator("A", M),
        random(rng, (70, width), dtype),
        random(rng, (9000, width), dtype),
    )
    assert_close((A @ X, A.H @ Y), (M @ X, M.T @ Y), TOL[dtype])


@dtypes
@pytest.mark.parametrize("n", [1, 2, 37, 192])
def test_small_factorisations(n, dtype, rng, x64):
    tol = 5 * TOL[dtype]
    for w in (
        np.linspace(1, -1, n),
        np.ones(n),
        np.zeros(n),
        0.5 ** np.arange(n),
        np.arange(n) < 2,
    ):
        M = with_eigenvalues(rng, w, dtype)
        found, V = small.eigh(M)
        assert_close(found, w.astype(float), tol, floor=1)
        assert_close((V * found) @ V.T, M, tol, floor=1)
        assert_orthonormal(V, tol)
        Q, R, _ = small.qr(M[:, : n // 2 + 1])
        assert_orthonormal(Q, tol)
        assert_close(Q @ np.triu(R), M[:, : n // 2 + 1], tol, floor=1)
    M = with_eigenvalues(rng, np.linspace(1, 2, n), dtype)
    R = np.linalg.cholesky(M).T
    assert_close(small.cholesky(M), (R, np.linalg.inv(R)), tol)
    _, R, inverse = small.qr(M)
    assert_close(R @ inverse, np.eye(n), tol)
    assert not np.isfinite(small.cholesky(-M)[1]).all()


@pytest.mark.parametrize("kernels", [True, False])
def test_a_long_sum_keeps_its_digits_beside_a_large_number(kernels):
    """Added one by one, these terms would be off by 1%, and would leave the 4096 unchanged."""
    A, y = np.full((10**6, 3), 0.1, np.float32), np.full((10**6, 1), 1e-3, np.float32)
    with use_kernels(kernels):
        found = jax.jit(lambda A, y, z: z + tall.adjoint_product(A, y))(A, y, np.float32(4096))
    assert_close(found - 4096, np.full((3, 1), 100), 3e-5)
