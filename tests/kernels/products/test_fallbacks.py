"""Each kernel agrees with its plain-JAX fallback or with NumPy, over awkward shapes."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jsketch.execution import platform
from jsketch.kernels.products import small, tall
from jsketch.kernels.runtime.library import use_kernels
from jsketch.linalg import orthonormal
from jsketch.operators import as_operator
from tests.helpers import (
    assert_close,
    assert_orthonormal,
    on_cpu,
    random,
    with_eigenvalues,
    with_spectrum,
)

pytestmark = [pytest.mark.sampled, on_cpu]

TOL = {np.float32: 2e-5, np.float64: 1e-13}
dtypes = pytest.mark.parametrize("dtype", TOL)


@dtypes
@pytest.mark.parametrize(
    "shape",
    [
        (1001, 333, 1),
        (1003, 37, 2),
        (50, 9001, 2),
        (101, 4500, 11),
        (30011, 13, 3),
        (1001, 601, 5),
        (2003, 50, 70),
        (97, 700, 100),
    ],
)
def test_tall_products(shape, dtype, rng, x64):
    n, m, width = shape
    A, X, Y = (random(rng, s, dtype) for s in ((n, m), (m, width), (n, width)))
    found = jax.jit(
        lambda: (tall.product(A, X), tall.adjoint_product(A, Y), tall.gram_product(A, X))
    )()
    assert_close(found, (A @ X, A.T @ Y, A.T @ (A @ X)), TOL[dtype])
    assert_close(jax.jit(lambda A: tall.adjoint_product(A, A))(A), A.T @ A, TOL[dtype])


@dtypes
@pytest.mark.parametrize("shape", [(3301, 21), (250, 403), (37, 5001), (1031, 1100)])
@pytest.mark.parametrize("kernels", [True, False])
def test_shifted_products_and_gram_matrices(kernels, shape, dtype, rng, x64, monkeypatch):
    monkeypatch.setattr(platform, "WORK", 2**17)  # so that the fallbacks go in blocks
    A, X, Y = (random(rng, s, dtype) for s in (shape, (shape[1], 9), (shape[0], 2)))

    @jax.jit
    def everything(A, *shift):
        products = tall.product(A, X, *shift), tall.adjoint_product(A, Y, *shift)
        small = tall.gram_matrix(A, *shift, of_columns=shape[1] < 2000)
        return (
            *products,
            tall.gram_product(A, X, *shift),
            small,
            tall.gram_matrix(A[:403], of_columns=False),
        )

    for shift in (A[:1] + 1, A[:, :1] + 1):
        B = A - shift
        with use_kernels(kernels):
            found = everything(A, shift)
        small = B.T @ B if shape[1] < 2000 else B @ B.T
        assert_close(found, (B @ X, B.T @ Y, B.T @ (B @ X), small, A[:403] @ A[:403].T), TOL[dtype])


def test_a_shift_is_constant_to_second_order(rng):
    A, X, shift = random(rng, (600, 100)), random(rng, (100, 9)), random(rng, (1, 100))

    def second(gram):
        slope = jax.grad(lambda A: (gram(A, A[:100, :9] * X) ** 2).sum())
        return jax.jit(jax.grad(lambda A: (slope(A) * np.cos(np.arange(100))).sum()))(A)

    ours = second(lambda A, X: tall.gram_product(A, X, shift))
    assert_close(ours, second(lambda A, X: (A - shift).T @ ((A - shift) @ X)), 1e-4)


@dtypes
@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("width", [1, 5, 40])
def test_orthonormal_columns_whatever_the_rank(width, kernels, dtype, key, rng, x64):
    basis = np.pad(np.linalg.qr(random(rng, (300, 11), dtype))[0], ((0, 0), (0, 4)))
    graded = with_spectrum(rng, (300, width), np.geomspace(1, 1e-20, width), dtype)
    inside = basis @ random(rng, (15, width), dtype) / 4
    for Y in (random(rng, (300, width), dtype) / 17, graded, inside, graded + inside, 0 * inside):
        with use_kernels(kernels):
            Q = np.hstack([basis[:, :11], orthonormal(key, 1, Y, 1, basis, 11)])
        assert_orthonormal(Q, TOL[dtype])
        assert_close(Q @ (Q.T @ Y), Y, TOL[dtype], floor=1)


def test_tall_products_differentiate(rng):
    A, X = random(rng, (600, 100)), random(rng, (100, 9))
    ours = jax.grad(lambda A, X: (tall.gram_product(A, X) ** 2).sum(), (0, 1))
    assert_close(ours(A, X), jax.grad(lambda A, X: ((A.T @ (A @ X)) ** 2).sum(), (0, 1))(A, X))


@dtypes
@pytest.mark.parametrize("width", [1, 2, 3, 19, 125])
def test_sparse_products(width, dtype, rng, x64):
    M = scipy.sparse.random_array((9000, 70), density=0.06, rng=rng, dtype=dtype)
    A, X, Y = (
        as_operator("A", M),
        random(rng, (70, width), dtype),
        random(rng, (9000, width), dtype),
    )
    for B in (A, as_operator("A", M.tocsr()), as_operator("A", M.tocsc())):
        assert_close((B @ X, B.H @ Y), (M @ X, M.T @ Y), TOL[dtype])
        assert_close(B.gram_matrix(), (M.T @ M).toarray(), TOL[dtype])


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
        assert_close(small.eigenvalues(M)[::-1], w.astype(float), tol, floor=1)
    M = with_eigenvalues(rng, np.linspace(1, 2, n), dtype)
    R = np.linalg.cholesky(M).T
    assert_close(small.cholesky(M), (R, np.linalg.inv(R)), tol)
    assert not np.isfinite(small.cholesky(-M)[1]).all()


@pytest.mark.parametrize("kernels", [True, False])
def test_a_long_sum_keeps_its_digits_beside_a_large_number(kernels):
    """Added one by one, these terms would be off by 1%, and would leave the 4096 unchanged."""
    A, y = np.full((10**6, 3), 0.1, np.float32), np.full((10**6, 1), 1e-3, np.float32)
    with use_kernels(kernels):
        found = jax.jit(lambda A, y, z: z + tall.adjoint_product(A, y))(A, y, np.float32(4096))
    assert_close(found - 4096, np.full((3, 1), 100), 3e-5)
