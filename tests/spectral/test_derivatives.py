"""Derivatives are those of the exact truncated decomposition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.sparse import BCOO

import jsketch as js
from tests.helpers import assert_close, random, with_eigenvalues, with_spectrum

K = 3
pytestmark = [pytest.mark.sampled, pytest.mark.usefixtures("x64")]
DISTINCT = 1 / np.arange(1, 61) ** 0.5
TIED = np.concatenate([[2, 2, 2], DISTINCT[3:]])


def lapack(A):
    U, s, Vh = np.linalg.svd(A)
    return U[:, :K], s[:K], Vh[:K]


def difference(fn, A, direction, step=1e-6):
    return (fn(A + step * direction) - fn(A - step * direction)) / (2 * step)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_svd_on_distinct_and_tied_values(dtype, key, rng):
    weights, direction = random(rng, (70, 70), dtype), random(rng, (70, 60), dtype)

    def losses(U, s, low_rank):
        return jnp.stack(
            [s.sum(), (weights * (U @ U.conj().T)).sum(), (weights[:, :60] * low_rank).sum()]
        ).real

    def ours(A):
        result = js.svd(key, A, K, tol=1e-10, method="lanczos")
        return losses(result.U, result.s, result.todense())

    def exact(A):
        U, s, Vh = lapack(A)
        return losses(U, s, (U * s) @ Vh)

    jacobian = jax.jit(jax.jacrev(ours))
    for spectrum in (DISTINCT, TIED):
        A = with_spectrum(rng, (70, 60), spectrum, dtype)
        assert_close(
            (jacobian(A) * direction).sum((1, 2)).real, difference(exact, A, direction), 1e-6
        )


def test_eigh_with_both_signs_and_ties(key, rng):
    direction = with_eigenvalues(rng, rng.standard_normal(60), np.float64)

    def exact(A):
        w, V = np.linalg.eigh(A)
        top = np.argsort(-abs(w))[:K]
        return (V[:, top] * w[top]) @ V[:, top].T

    tangent = jax.jit(
        lambda A: jax.jvp(
            lambda A: js.eigh(key, A, K, tol=1e-10, method="lanczos").todense(), (A,), (direction,)
        )[1]
    )
    for spectrum in (DISTINCT, TIED):
        A = with_eigenvalues(rng, spectrum * (-1) ** np.arange(60), np.float64)
        assert_close(tangent(A), difference(exact, A, direction), 1e-6)


def test_polar_at_an_orthonormal_matrix(rng):
    A, direction = with_spectrum(rng, (7, 4), np.ones(4), np.float64), rng.standard_normal((7, 4))
    value, tangent = jax.jvp(js.polar, (A,), (direction,))
    assert_close(value, A, 1e-12)
    assert_close(tangent, difference(lambda A: scipy.linalg.polar(A)[0], A, direction), 1e-7)


def test_gradients_reach_sparse_entries_and_what_a_matvec_closes_over(key, rng):
    A, weights = with_spectrum(rng, (70, 60), DISTINCT, np.float64), rng.standard_normal((70, 60))
    indices = BCOO.fromdense(A).indices

    def gradient(wrap):
        return jax.grad(
            lambda A: (
                js.svd(key, wrap(A), K, tol=1e-10, method="lanczos").todense() * weights
            ).sum()
        )(A)

    expected = gradient(lambda A: A)
    assert_close(gradient(lambda A: js.operator(lambda x: A @ x, A.shape)), expected, 1e-7)
    assert_close(gradient(lambda A: BCOO((A.ravel(), indices), shape=A.shape)), expected, 1e-7)


def test_memory_does_not_grow_with_the_iterations(key):
    def temporary(iters):
        gradient = jax.jit(jax.grad(lambda A: js.subspace_iteration(key, A, K, iters=iters)[0, 0]))
        return gradient.lower(np.ones((300, 200))).compile().memory_analysis().temp_size_in_bytes

    assert temporary(500) < 1.1 * temporary(5)
