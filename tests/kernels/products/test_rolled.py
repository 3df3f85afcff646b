"""The factorisations that a TPU takes, run here against LAPACK."""

import jax
import numpy as np
import pytest

from jsketch.kernels.products import rolled
from tests.helpers import assert_close, assert_orthonormal, random, with_spectrum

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
