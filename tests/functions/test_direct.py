"""The kernels of the direct method against the same steps in plain JAX."""

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.kernels.runtime.library import use_kernels
from jsketch.kernels.runtime.zero_copy import on_kernels
from tests.helpers import assert_close, on_cpu, random, with_eigenvalues

pytestmark = on_cpu


def systems(rng, n, dtype):
    """A stack of sound matrices, and one of matrices that are not definite to working precision."""
    info = np.finfo(dtype)
    M = with_eigenvalues(rng, np.linspace(1, 3, n), dtype)
    units = np.geomspace(info.max**0.2, info.max**-0.2, n).astype(dtype)
    sound = M, M * info.max**0.6, M * info.max**-0.6, M * units * units[:, None]
    broken = -M, 0 * M, M - 1.01 * np.eye(n), M * np.nan, M * np.inf
    return (np.array(stack, dtype) for stack in (sound, broken))


def both_paths(fn, *args):
    for kernels in (True, False):
        with use_kernels(kernels):
            yield jax.jit(jax.vmap(fn))(*args)


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "columns"), [(1, 1), (5, 3), (37, 1), (300, 20), (601, 1)])
def test_both_paths_give_one_answer(n, columns, dtype, key, rng, x64):
    sound, broken = systems(rng, n, dtype)
    B = random(rng, (n, columns), dtype) * (np.arange(columns) != 1)
    tol = 300 * np.finfo(dtype).eps

    def both(A):
        shift = 0.001 * A.diagonal() if columns > 1 else 0.0
        solved = js.solve_psd(key, A, B, shift=shift, return_stats=True)
        return *solved, js.logdet(key, A, shift=shift)

    results = both_paths(both, np.vstack([sound, broken]))
    (solved, stats, estimate), (plain, plain_stats, plain_estimate) = results
    for i in range(len(sound)):
        assert_close(solved.x[i], plain.x[i], tol)
        assert abs(estimate.value[i] - plain_estimate.value[i]) <= plain_estimate.stderr[i]
    assert np.allclose(estimate.stderr[:3], plain_estimate.stderr[:3], rtol=0.3, atol=0)
    assert solved.converged[:3].all() and (solved.residual_norm[:3] <= tol * n**0.5).all()
    assert (stats.products == plain_stats.products)[:3].all() and stats.used("direct").all()
    assert not solved.converged[len(sound) :].any()
    for found in (solved.x, solved.residual_norm, *estimate):
        assert np.isnan(found[len(sound) :]).all()


def test_logdet_refuses_asymmetry_and_a_singular_matrix_that_factors(key):
    """The last pivot of the second matrix is one epsilon."""
    skewed = [[1, 0.5], [0.49, 1]]
    singular = [[1, 1], [1, 1 + np.finfo(np.float32).eps]]
    A = np.float32([skewed, singular, [[1, 1], [1, 1.0001]]])
    assert np.isnan(js.logdet(key, A).value).tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("order", "CF")
def test_the_residual_is_that_of_numpy_data_as_it_lies(order, key, rng):
    """Refinement mends a slight asymmetry, but only with the matrix and not with its transpose."""
    A = np.asarray(np.eye(600) + 1e-4 * random(rng, (600, 600)), np.float32, order)
    b = random(rng, 600)
    found = js.solve_psd(key, A, b, tol=1e-5)
    assert found.converged and np.linalg.norm(A @ found.x - b) <= 1e-5 * np.linalg.norm(b)


@pytest.mark.slow
def test_a_program_traced_for_the_kernels_lowers_for_other_devices(key):
    def both(A):
        return js.solve_psd(key, A, A[0]), js.logdet(key, A)

    traced = jax.jit(jax.vmap(both)).trace(np.ones((3, 5, 5), np.float32))
    assert traced.lower().as_text().count("custom_call @jsketch_definite") == 2 * on_kernels()
    assert "custom_call @jsketch" not in traced.lower(lowering_platforms=("tpu",)).as_text()
