"""The factorisations that a TPU takes, run here against LAPACK."""

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.execution import platform
from jsketch.kernels.products import rolled, small
from tests.helpers import assert_close, assert_orthonormal, random, with_eigenvalues, with_spectrum

pytestmark = pytest.mark.sampled
shapes = pytest.mark.parametrize("shape", [(1, 1), (9, 2), (7, 12), (60, 33), (200, 131)])


def matrices(shape, rng):
    A, k = random(rng, shape), min(shape)
    yield from (A, A * np.float32(1e-20), A * np.float32(1e20), 0 * A, 0 * A + 1)
    yield np.eye(*shape, dtype=np.float32)[::-1]
    yield with_spectrum(rng, shape, np.logspace(0, -9, k))
    yield with_spectrum(rng, shape, np.arange(k) < k // 2)


@shapes
def test_qr(shape, rng):
    for A in matrices(shape, rng):
        Q, R = map(np.float64, jax.jit(rolled.qr)(A))
        assert_orthonormal(Q)
        assert not np.tril(R, -1).any()
        assert_close(Q @ R, A, 3e-5)


@shapes
def test_svd(shape, rng):
    for A in matrices(shape, rng):
        U, s, V = map(np.float64, jax.jit(rolled.svd)(A))
        assert_orthonormal(U)
        assert_orthonormal(V)
        assert_close(s, np.linalg.svd(np.float64(A), compute_uv=False))
        assert_close((U * s) @ V.T, A, 3e-5)


def test_columns_of_very_different_scale_keep_their_values(rng):
    A = random(rng, (60, 33)) * np.logspace(0, -12, 33, dtype=np.float32)
    true = np.linalg.svd(np.float64(A), compute_uv=False)
    np.testing.assert_allclose(jax.jit(rolled.svd)(A)[1], true, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("n", [300, 384])
def test_cholesky_and_substitution(n, dtype, key, rng):
    M, B = with_eigenvalues(rng, np.linspace(1, 30, n), dtype), random(rng, (n, 3), dtype)
    R = np.linalg.cholesky(M, upper=True)
    with platform.changed(name="tpu"):
        assert_close(small.cholesky_factor(np.triu(M)), R)
        assert np.isnan(small.cholesky_factor(M - 2 * np.eye(n, dtype=dtype))[-1, -1])
        assert_close(small.cholesky(M), (R, np.linalg.inv(R)))
        solved = js.solve_psd(key, M, B)
    assert solved.converged
    assert_close(solved.x, np.linalg.solve(M, B))


def test_a_tpu_factors_and_solves_with_single_blocks_only(key):
    """XLA unrolls any larger one, with code for each block."""
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((1000, 1000), (1000,))]
    traced = jax.jit(js.solve_psd).trace(key, *shapes)
    lines = traced.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    steps = [line for line in lines if "hlo.cholesky" in line or "hlo.triangular_solve" in line]
    assert steps and not any("1000x1000" in line for line in steps)
