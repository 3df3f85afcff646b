"""Derivatives are those of the exact truncated decomposition, or of a fixed number of steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.sparse import BCOO

import jsketch as js
from tests.helpers import assert_close, on_cpu, random, with_eigenvalues, with_spectrum

K = 3
pytestmark = [pytest.mark.sampled, pytest.mark.usefixtures("x64")]
DISTINCT = 1 / np.arange(1, 61) ** 0.5
TIED = np.concatenate([[2, 2, 2], DISTINCT[3:]])


def lapack(A):
    U, s, Vh = np.linalg.svd(A)
    return U[:, :K], s[:K], Vh[:K]


def difference(fn, A, direction, step=1e-6):
    return (fn(A + step * direction) - fn(A - step * direction)) / (2 * step)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@on_cpu
def test_memory_does_not_grow_with_the_iterations(key):
    def temporary(steps):
        def value(A):
            return js.svd(key, A, K, method="lanczos", max_iters=steps).U[0, 0]

        compiled = jax.jit(jax.grad(value)).lower(np.ones((300, 200))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary(500) < 1.1 * temporary(5)


FIXED_STEPS = {
    "subspace": lambda key, A: js.subspace_iteration(key, A, 4),
    "subspace, no step": lambda key, A: js.subspace_iteration(key, A, 4, iters=0),
    "krylov": lambda key, A: js.block_krylov(key, A, 4, iters=3),
    "power": lambda key, A: js.power_iteration(key, A, 3, iters=4).todense()[:, :4],
    "power's values": lambda key, A: A[:, :2] * js.power_iteration(key, A, 2, iters=1).s,
    "one pass": lambda key, A: A[:, :4] * js.lstsq(key, A[:, :4], A[:, 4], eps=0.5).x,
}


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("method", FIXED_STEPS.values(), ids=FIXED_STEPS)
def test_steps_that_have_not_converged_on_a_flat_spectrum(method, dtype, key, rng):
    A, direction = random(rng, (2, 600, 200), dtype)
    c = random(rng, 600, dtype)

    def loss(A):
        return (abs(c @ method(key, A)) ** 2).sum()

    @jax.jit
    def slopes(A):
        return (jax.grad(loss)(A) * direction).sum().real, jax.jvp(loss, (A,), (direction,))[1]

    true = difference(jax.jit(loss), A, direction)
    assert_close(slopes(A), (true, true), 1e-5)


@pytest.mark.parametrize("method", [js.subspace_iteration, js.block_krylov])
@pytest.mark.parametrize("s", [0.5 ** np.arange(200), 1 / np.arange(1, 6)], ids=["steep", "rank 5"])
def test_steps_in_single_precision_whose_blocks_lose_rank(method, s, key, rng):
    """They have converged, so the slope is that of the exact projector."""
    A = with_spectrum(rng, (600, 200), s, np.float64)
    direction, c = rng.standard_normal((600, 200)), rng.standard_normal(600)
    true = difference(lambda A: ((c @ lapack(A)[0]) ** 2).sum(), A, direction)
    found = jax.grad(lambda A: ((c @ method(key, A, K, iters=6)) ** 2).sum())(np.float32(A))
    assert abs((found * direction).sum() - true) <= 1e-3 * np.linalg.norm(found)


OF_A_KERNEL = {
    "eigh": lambda key, K: js.eigh(key, K, 1).w[0],
    "svd": lambda key, K: js.svd(key, K, 1, method="lanczos").s[0],
    "lstsq": lambda key, K: js.lstsq(key, K, np.ones(60)).x.sum(),
    "nuclear_norm": lambda key, K: js.nuclear_norm(key, K.shifted(-0.5), method="lanczos"),
    "pivoted_cholesky": lambda key, K: js.pivoted_cholesky(key, K, 3).factor.sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("fn", OF_A_KERNEL.values(), ids=OF_A_KERNEL)
def test_forward_mode_leaves_alone_what_does_not_move(fn, key, rng):
    """The distance has no slope in the points where they are equal."""
    X = rng.random((60, 3))

    def value(length):
        K = js.kernel_operator(lambda x, z: jnp.exp(-jnp.linalg.norm(x - z) / length), X)
        return fn(key, K)

    assert_close(jax.jacfwd(value)(0.7), jax.grad(value)(0.7), 1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("shape", [(120, 80), (80, 120)])
def test_block_krylov_does_not_magnify_the_rounding_outside_the_range(shape, key, rng, x64):
    A = with_spectrum(rng, shape, np.linspace(1, 0.9999, 80), np.float64)
    direction = 1e-4 * rng.standard_normal(shape)
    both = jax.jit(
        jax.value_and_grad(lambda A: (js.block_krylov(key, A, 3, iters=3)[:10] ** 2).sum())
    )
    # The gaps are 1e-6, so a step of 1e-9 leaves a truncation error of about 1e-6.
    slope = (both(A + 1e-5 * direction)[0] - both(A - 1e-5 * direction)[0]) / 2e-5
    assert_close((both(A)[1] * direction).sum(), slope, 1e-4)
