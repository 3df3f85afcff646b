"""`converged` describes the x that is returned, whatever the rank and the units."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch as js
from tests.helpers import assert_close, on_cpu, random


def rational_solution(L, R, b):
    """The minimum-norm solution for A = L R, with no rounding."""

    def solve(G, y):
        M = np.column_stack([G, y])
        for i in range(len(G)):
            M[i] /= M[i, i]
            others = np.arange(len(G)) != i
            M[others] -= np.outer(M[others, i], M[i])
        return M[:, -1]

    L, R, b = map(np.vectorize(lambda v: Fraction(float(v)), otypes=[object]), (L, R, b))
    return (R.T @ solve(R @ R.T, solve(L.T @ L, L.T @ b))).astype(float)


def factors(seed, pattern, rank):
    rng = np.random.default_rng(seed)
    L, R = rng.integers(-3, 4, (200, rank)), rng.integers(-3, 4, (rank, 20))
    if pattern == "copies":
        R = np.eye(rank)[:, np.arange(20) % rank]
    return L, R * 2.0 ** rng.integers(-20, 21, 20)


@pytest.mark.parametrize(
    "form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=pytest.mark.slow)]
)
def test_deficient_rank_with_columns_in_any_units(form, either_path, key, rng):
    for seed in range(12):
        pattern, rank = [("mixed", 2), ("mixed", 9), ("copies", 7)][seed % 3]
        L, R = factors(seed, pattern, rank)
        A = np.float32(L @ R)
        found = js.lstsq(key, form(A), A.sum(1))
        assert found.converged and found.rank == rank
        assert np.linalg.norm(L @ R @ found.x - A.sum(1)) < 1e-6 * np.linalg.norm(A.sum(1))
        # With a residual, every direction matters, so x itself is well determined.
        b = random(rng, 200)
        found, x = js.lstsq(key, form(A), b), rational_solution(L, R, b)
        assert found.converged
        assert_close(found.x, x, 1e-4)
        assert_close(L @ R @ found.x, L @ R @ x, 1e-5)


@pytest.mark.slow
def test_a_wide_matrix_with_rows_in_any_units(key, rng):
    L, R = factors(0, "copies", 18)
    A = np.float32(L @ R).T
    found = js.lstsq(key, A, A.sum(1))
    assert found.converged and found.residual_norm < 1e-6 * np.linalg.norm(A.sum(1))
    # This x is so long that rounding it leaves a residual larger than b.
    b = random(rng, 20)
    found = js.lstsq(key, A, b)
    assert_close(found.x, rational_solution(R.T, L.T, b), 1e-4)
    assert found.residual_norm > np.linalg.norm(b) and not found.converged


def test_a_solution_that_underflows_does_not_converge(key, rng):
    A = random(rng, (200, 20))
    found = js.lstsq(key, A * 1e25, A.sum(1) * 1e-25)
    assert not found.x.any() and not found.converged


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 5), (4000, 100)], ids=["direct", "cg"])
def test_products_of_low_precision_do_not_converge(shape, key, rng):
    A = jnp.asarray(random(rng, shape))

    def rounded(x):
        return jax.lax.reduce_precision(x, 8, 4)

    coarse = js.operator(lambda x: A @ rounded(x), shape, rmatvec=lambda y: A.T @ y)
    assert not js.lstsq(key, coarse, A @ random(rng, shape[1])).converged


@pytest.mark.slow
@on_cpu
@pytest.mark.skipif(not js.kernel_status().native, reason="plain JAX sums a column term by term")
def test_a_long_sparse_column_with_a_trend_in_the_residual(key):
    """A stable method errs by a few eps (κ + κ² ‖r‖ / (‖A‖ ‖x‖)). That is 1e-4, as κ is 700."""
    t = np.linspace(0, 1, 10**6)
    A, b = np.float32(np.column_stack([np.ones_like(t), 2000 + 20 * t])), np.float32(t**2)
    found = js.lstsq(key, scipy.sparse.csr_array(A), b)
    assert found.converged
    assert_close(found.x, np.linalg.lstsq(np.float64(A), b)[0], 4e-4)


def test_a_sketch_for_eps_that_is_too_large_is_refused(key):
    A = js.operator(lambda x: jnp.tile(x, 100), (10**7, 10**5))
    b = jax.ShapeDtypeStruct((10**7,), np.float32)
    with pytest.raises(ValueError, match="Raise eps"):
        jax.eval_shape(lambda b: js.lstsq(key, A, b, eps=0.1), b)


def test_a_solution_that_down_weighting_moved_does_not_converge(key, rng):
    """Each row is 1600 times the next, so the three longest rows decide x almost alone."""
    A = random(rng, (100, 6, 3)) * np.logspace(8, -8, 6, dtype=np.float32)[:, None]
    b = random(rng, (100, 6))
    Q, R = np.linalg.qr(np.float64(A))  # stable row by row, since the rows are sorted
    true = np.linalg.solve(R, Q.mT @ b[..., None])[..., 0]
    found = js.lstsq(key, A, b)
    error = np.linalg.norm(found.x - true, axis=1) / np.linalg.norm(true, axis=1)
    converged = np.asarray(found.converged)
    assert converged[error < 1e-3].all() and not converged[error > 0.05].any()
    assert (error < 1e-3).any() and (error > 0.05).any()
