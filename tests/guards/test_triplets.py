"""The checks between a method's singular triplets and `converged`."""

import types

import jax
import numpy as np

from jsketch.linalg.lanczos import LanczosResult, Plan
from jsketch.operators import DenseOperator
from jsketch.operators.derived import Scaled
from jsketch.spectral.methods import check, gram, lanczos
from jsketch.spectral.methods.check import Decomposition, Triplets
from jsketch.spectral.methods.polar import to_rounding
from jsketch.stats import tally
from tests.helpers import assert_close, with_spectrum

EPS = np.finfo(np.float32).eps
TOL = 1e-3


def diagonal(*s):
    return DenseOperator(np.diag(np.float32(s)))


def turned(angle):
    """The first two axes of three, with the second turned towards the third."""
    return np.float32([[1, 0], [0, np.cos(angle)], [0, np.sin(angle)]])


def claimed(s, V):
    return Decomposition(Triplets(None, np.float32(s), V, None), np.True_, tally("gram", 0))


def test_a_residual_just_above_tol_is_refused(key):
    """Beside a zero value, a vector's residual is the tangent of its angle, times its value."""
    for angle, converged in ((0.9 * TOL, True), (1.1 * TOL, False)):
        found = check.with_left_vectors(key, diagonal(2, 1, 0), claimed([2, 1], turned(angle)), TOL)
        assert found.converged == converged


def test_only_fifty_epsilons_count_as_rounding():
    found = Triplets(None, np.float32([1, 0, 0]), None, np.float32([0, 49, 51]) * EPS)
    assert jax.jit(check.accurate)(found, TOL).tolist() == [True, True, False]


@jax.jit
def round_converges(key, A, V, stopped):
    pairs = LanczosResult(None, V, None, np.int32(1), stopped, None)
    nothing = Decomposition(None, None, tally("lanczos", 0))
    state = lanczos._Round(None, *np.zeros(4, np.int32), nothing)
    method = types.SimpleNamespace(k=2, plan=Plan(2, 1, 2, 3, 1), max_iters=10)
    B = Scaled(A, np.float32(1))
    return lanczos._end_of_round(key, B, TOL, pairs, None, state, method).found.converged


def test_a_round_of_lanczos_needs_its_own_test_and_the_residuals_on_the_matrix(key):
    assert round_converges(key, diagonal(2, 1, 0), turned(0.9 * TOL), True)
    assert not round_converges(key, diagonal(2, 1, 0), turned(1.1 * TOL), True)
    assert not round_converges(key, diagonal(2, 0.5, 1), turned(0), False)


def test_a_value_lost_in_the_rounding_of_the_square_is_not_ruled_out(key):
    """Both triplets are exact. The value that they miss has a square within rounding of theirs."""
    assert not round_converges(key, diagonal(1, 5e-3, 5.02e-3), turned(0), True)


def test_the_gram_method_refuses_values_that_its_matrix_has_lost(rng):
    def converged(s, scale=1.0):
        A = with_spectrum(rng, (3, 3), np.array(s)) * np.float32(scale)
        return gram._from_gram(A.T @ A, TOL, k=2)[1].converged

    assert converged([1, 0.5, 0])
    assert not converged([1, 4e-3, 0])  # G is off by 1e-7, and tol allows its square 3e-8
    assert not converged([1, 0.5, 0], 1e-18)  # the terms of its sums may have underflowed


def test_a_gram_matrix_whose_sums_may_be_biased_is_compared_with_the_data(key):
    A = diagonal(2, 1, 0)
    for bias, converged in ((0, True), (4 * TOL, False)):
        s = np.float32([2, 1, 0]) * (1 + bias) ** 0.5
        found = gram.confirmed(key, A, np.diag(s**2), claimed(s[:2], turned(0)), TOL, 4 * TOL)
        assert found.converged == converged


def test_left_vectors_from_the_gram_matrix_are_checked():
    A = diagonal(2, 1, 0)
    G = np.diag(np.float32([4, 1, 0]))
    for angle, converged in ((0.9 * TOL, True), (1.1 * TOL, False)):
        found, _ = gram._in_one_pass(A, G, claimed([2, np.cos(angle)], turned(angle)), TOL)
        assert found.converged == converged


def test_the_polar_factor_of_a_value_too_small_for_the_steps(either_path):
    polar = jax.jit(to_rounding)
    for least in (0.03, 0.01, 1e-4):
        assert_close(polar(np.diag(np.float32([1, 0.5, least]))), np.eye(3))
