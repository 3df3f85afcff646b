"""The steps of subspace iteration and block Krylov, on the spectrum that needs them all."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jsketch as js
from jsketch.spectral import krylov

N, K = 2**15, 32
# The eps, and the least value of the tail. A flat tail is easy only for block Krylov.
HARD = {js.subspace_iteration: (0.2, 1), js.block_krylov: (0.1, 0)}
each = pytest.mark.parametrize("method", HARD, ids=lambda method: method.__name__)


def diagonal(s):
    s = jnp.asarray(s, np.float32)
    return js.operator(lambda x: s * x, (len(s), len(s)))


def assert_within_eps(method, key, scale):
    """The k values are just too large to leave out, and the rest are many."""
    eps, least = HARD[method]
    s = np.append(np.full(K, 1.005 + eps), np.linspace(1, least, N - K))
    Z = np.float64(method(key, diagonal(s * scale), K, eps=eps))
    assert np.isfinite(Z).all()
    B = s[:, None] * Z
    square = scipy.sparse.linalg.LinearOperator((N, N), lambda x: s**2 * x - B @ (B.T @ x))
    assert scipy.sparse.linalg.eigsh(square, 1, tol=0.01, v0=np.ones(N))[0][0] <= (1 + eps) ** 2


@each
def test_the_default_steps_find_values_just_above_a_long_tail(method, key):
    assert_within_eps(method, key, 1)


@each
def test_a_matrix_whose_square_is_out_of_range(method, key):
    assert_within_eps(method, key, 1e25)


@each
def test_the_default_steps_gain_what_the_proof_needs(method, key, monkeypatch):
    """The polynomial that they apply must be n / eps times larger at 1 + eps than on [0, 1]."""
    for name in ("_subspace", "_krylov"):
        monkeypatch.setattr(krylov, name, lambda *_, k, iters: iters)
    A = diagonal(np.ones(N))
    for eps in (0.01, 0.1, 0.5):
        degree = 2 * method(key, A, 1, eps=eps) + 1
        chebyshev = np.cosh(degree * np.arccosh(1 + eps))
        assert (chebyshev if method is js.block_krylov else (1 + eps) ** degree) >= N / eps
