"""What stands between a function of a matrix and `converged`, or a finite answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from jsketch.functions import probes
from jsketch.operators import DenseOperator
from tests.helpers import assert_rate_at_most, matrix_free, random, with_eigenvalues

N = 32


def system(rng, least):
    return with_eigenvalues(rng, np.geomspace(1, least, N)), random(rng, N)


def relative(solved, b):
    return float(solved.residual_norm / np.linalg.norm(b))


def test_a_solve_that_rounding_keeps_above_tol_has_not_converged(key, rng, either_path):
    A, b = system(rng, 1e-4)
    least = relative(js.solve_psd(key, A, b, tol=1e-12), b)
    assert js.solve_psd(key, A, b, tol=10 * least).converged
    assert not js.solve_psd(key, A, b, tol=0.9 * least).converged


def test_by_default_a_solve_accepts_no_more_than_one_percent(key, rng, either_path):
    b = np.float32([1, -1]) + random(rng, 2) / 10
    residuals = []
    for gap in np.geomspace(1e-4, 1e-6, 40):
        solved = js.solve_psd(key, np.float32([[1, 1 - gap], [1 - gap, 1]]), b)
        residuals.append(relative(solved, b))
        assert solved.converged == (residuals[-1] <= 1e-2)
    assert min(residuals) < 1e-2 < max(residuals)


def few_steps(key, A, b):
    return js.solve_psd(key, A, b, method="cg", preconditioner=np.ones(N), max_iters=8)


def test_a_solve_that_ran_out_of_steps_is_not_excused_as_rounding(key, rng):
    A, b = system(rng, 0.1)
    solved = few_steps(key, A, b)
    assert 1e-5 < relative(solved, b) < 1e-2
    assert not solved.converged


def test_conjugate_gradients_notice_a_negative_eigenvalue(key, rng):
    """With two distinct values they would end in two steps, at the indefinite system's solution."""
    solved = few_steps(key, with_eigenvalues(rng, np.append(-1, np.ones(N - 1))), random(rng, N))
    assert not solved.converged and np.isnan(solved.x).all()


def test_a_matrix_that_is_two_percent_from_hermitian_is_refused(key):
    scale = jax.jit(probes.unit_scale)
    is_hermitian = jax.jit(probes.is_hermitian)
    above = np.triu(np.ones((4, 4), np.float32), 1)
    for skew in (0, 0.02):
        M = np.eye(4, dtype=np.float32) + (above + above.T + skew * (above - above.T)) / 2
        assert is_hermitian(M) == (not skew)
        assert np.isnan(scale(key, DenseOperator(M))) == bool(skew)
        assert np.isnan(scale(key, matrix_free(M))) == bool(skew)


def test_two_standard_errors_cover_the_most_skewed_probes(rng):
    for count in (3, 8):
        samples = random(rng, (4000, count)) ** 2
        errors = np.asarray(jax.jit(jax.vmap(probes.standard_error))(samples))
        assert_rate_at_most(abs(samples.mean(1) - 1) > 2 * errors, 0.1)


def assert_applied(values, b, *, curve, place, width):
    """f is a line, plus a curve, plus a bump. Returns whether it converged."""
    curve, place, width = jnp.asarray([curve, place, width], np.float32)

    def f(x):
        return x + curve * jnp.exp(x) + jnp.exp(-(((x - place) / width) ** 2))

    values, b = np.float32(values), np.float32(b)
    found = js.apply_function(f, np.diag(values), b, tol=1e-3, method="lanczos", max_iters=128)
    expected = np.asarray(jax.jit(f)(values)) * b
    if found.converged:
        assert np.linalg.norm(found.x - expected) <= 2e-3 * np.linalg.norm(expected)
    return found.converged


def test_a_bump_between_the_ritz_values_is_not_missed():
    values = np.linspace(0, 1, 64)
    for place in values[20:44:5]:
        assert assert_applied(values, np.ones(64), curve=1, place=place, width=0.005)


def test_a_function_that_looks_like_a_line_is_not_believed_at_once():
    """The last eigenvalue stands just apart, and b has so little of it that it shows late."""
    values = np.append(np.linspace(0, 1e-5, 63), 1.1e-5)
    assert assert_applied(values, np.append(np.ones(63), 1e-3), curve=0, place=1.1e-5, width=1e-7)


def test_a_function_of_a_matrix_that_rounding_spoils_has_not_converged():
    """The eigenvalues are known to 1e-7, so these angles are known to 1e-3."""
    A, b = np.float32([[0.6, 0.3], [0.3, 0.2]]), np.ones(2, np.float32)

    def f(x):
        return jnp.sin(1e4 * x)

    assert js.apply_function(f, A, b, tol=0.1).converged
    assert not js.apply_function(f, A, b, tol=1e-4).converged


def test_a_trace_whose_steps_ran_out_has_no_finite_error(key):
    A = np.diag(np.geomspace(1, 1e-6, 64, dtype=np.float32))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        found = js.trace_function(key, jnp.reciprocal, A, probes=4, method="lanczos", max_iters=8)
    assert np.isposinf(found.stderr)
