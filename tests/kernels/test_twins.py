"""Each kernel agrees with its plain-JAX twin or with NumPy, over awkward shapes."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jsketch as js
from jsketch.kernels.products import small, tall
from jsketch.kernels.runtime.library import use_kernels
from jsketch.operators import as_operator
from tests.helpers import (
    OBLIVIOUS,
    assert_close,
    assert_orthonormal,
    keys,
    random,
    with_eigenvalues,
)

KEY = jax.random.key(3)
TOL = {np.float32: 2e-5, np.float64: 1e-13}
dtypes = pytest.mark.parametrize("dtype", TOL)
SKETCHES = [*OBLIVIOUS, functools.partial(js.sparse_sign, nnz=7)]
# (outer, d, inner, t): vectors in parts, ragged tiles, short rows, panels, and sorted rows
SHAPES = [
    (1, 40001, 1, 9),
    (37, 1301, 1, 70),
    (2, 20011, 3, 33),
    (1, 700, 301, 130),
    (3, 530, 64, 2100),
    (2, 3001, 277, 480),
]


def both_ways(S, x, y):
    return S.apply(x, 1), S.T.apply(y, 1)


def assert_matches_its_matrix(S, outer, inner, dtype):
    rng, (t, d) = np.random.default_rng(0), S.shape
    x, y = random(rng, (outer, d, inner), dtype), random(rng, (outer, t, inner), dtype)
    M = np.asarray(S.todense(np.float64))
    assert_close(both_ways(S, x, y), (M @ x, M.T @ y), TOL[dtype], floor=1)


@dtypes
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("family", SKETCHES[2:] + SKETCHES[:1])
def test_every_route_applies_the_matrix(family, shape, dtype, x64):
    outer, d, inner, t = shape
    assert_matches_its_matrix(family(KEY, t, 50000).columns(77, d), outer, inner, dtype)


@given(
    st.sampled_from(SKETCHES),
    *(st.integers(1, most) for most in (20, 600, 40, 150)),
    st.integers(0, 2**33),
)
def test_any_shape_and_offset(family, outer, d, inner, t, start):
    with jax.enable_x64(True):
        assert_matches_its_matrix(
            family(KEY, t, start + d).columns(start, d), outer, inner, np.float32
        )


@pytest.mark.parametrize("family", SKETCHES)
def test_the_two_paths_agree(family, rng):
    S = family(KEY, 133, 5000).columns(99, 2500)
    sparse = scipy.sparse.random_array((2500, 300), density=0.05, rng=rng)
    x, y = random(rng, (5, 2500, 2)), random(rng, (5, 133, 2))
    with use_kernels(False):
        plain = both_ways(S, x, y), S @ sparse, sparse.T @ S.T
    assert_close((both_ways(S, x, y), S @ sparse, sparse.T @ S.T), plain)


@pytest.mark.parametrize("family", [js.sparse_sign, js.srht])
def test_transformations_stay_on_the_kernel(family):
    def loss(key, x):
        return ((family(key, 8, 64) @ x) ** 2).sum()

    nested = jax.jit(jax.vmap(jax.vmap(jax.hessian(loss, 1), (None, 0)), (0, None)))
    text = nested.lower(keys(2), np.ones((3, 64), np.float32)).as_text()
    assert ("custom_call @jsketch" in text) == js.kernel_status().native
    assert ("scatter" in text) != js.kernel_status().native
    M = family(keys(2)[1], 8, 64).todense()
    assert_close(nested(keys(2), np.ones((3, 64), np.float32))[1, 2], 2 * M.T @ M)


def test_transpose_of_a_batch_of_keys_sums_over_them(rng):
    x, y = random(rng, 30), random(rng, (3, 5))
    (back,) = jax.linear_transpose(lambda x: jax.vmap(lambda k: js.srht(k, 5, 30) @ x)(keys(3)), x)(
        y
    )
    assert_close(
        back, sum(js.srht(k, 5, 30).todense().T @ row for k, row in zip(keys(3), y, strict=True))
    )


def test_works_with_jit_disabled():
    S = js.sparse_sign(KEY, 5, 30)
    expected = S @ np.ones(30)
    with jax.disable_jit():
        assert_close(S @ np.ones(30), expected)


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
