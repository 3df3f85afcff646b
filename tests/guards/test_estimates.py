"""The margins of estimates, and the refusals of matrices that are not semidefinite."""

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch import norms
from jsketch.operators import DenseOperator
from jsketch.spectral.rank.growth import Growth
from jsketch.spectral.rank.rule import RitzValues
from jsketch.spectral.rank.search import _Sums
from tests.helpers import assert_rate_at_most, assert_unbiased, keys

N = 40
INDEX = np.arange(N)


def for_each_key(estimator, **options):
    return jax.jit(jax.vmap(lambda key, A: estimator(key, A, **options), (0, None)))


def spectra(k):
    """With k probes, a rank near k makes the samples agree with each other, right or wrong."""
    ranks = (1.0 * (rank > INDEX) for rank in (k, k + 1, 2 * k))
    return [*ranks, (-1.0) ** INDEX, 1 / (1 + INDEX), 0.3**INDEX]


def test_two_standard_errors_cover_a_trace():
    for queries, trials in ((4, 8000), (16, 1000)):
        estimates = for_each_key(js.trace, queries=queries)
        for w in spectra(queries // 2):
            value, stderr = map(np.asarray, estimates(keys(trials), np.diag(np.float32(w))))
            assert_unbiased(value, w.sum(), 1e-4)
            assert_rate_at_most(abs(value - w.sum()) > 2 * stderr, 0.1)


def test_two_standard_errors_cover_a_diagonal():
    """Coherent data is the hard case."""
    estimates = for_each_key(js.diagonal, queries=4, stderr=True)
    for A in np.float32([*map(np.diag, spectra(2)), np.eye(N)[::-1]]):
        value, stderr = map(np.asarray, estimates(keys(1000), A))
        assert_rate_at_most(abs(value - A.diagonal())[:, 0] > 2 * stderr[:, 0], 0.1)


def test_the_nuclear_norm_draws_probes_until_their_mean_is_sure():
    """Forty equal values: eight probes would have a standard error of 8%, and 256 one of 1.4%."""
    A = DenseOperator(np.eye(N, dtype=np.float32))
    head, V = np.zeros(1, np.float32), np.zeros((N, 1), np.float32)
    estimate = jax.jit(lambda key: norms._estimate(key, A, head, V, np.zeros((N, 8), np.float32)))
    assert_rate_at_most([abs(float(estimate(key)) / N - 1) > 0.05 for key in keys(50)], 0.01)


def test_probes_bound_what_a_krylov_space_leaves():
    """Four standard errors of 32 nearly normal samples fail once in 2,700."""
    A = DenseOperator(np.eye(N, dtype=np.float32))
    failed = []
    for key in keys(200):
        growth = Growth(key, A, 1, None)
        growth.grow(1)
        found = growth.spectrum()
        failed.append(not found.low <= N - 1 <= found.high)
    assert_rate_at_most(failed, 1e-3)


def sums(values, error, rounding=0.0, low=0.0, high=0.0):
    return _Sums(np.zeros(0), RitzValues(np.array(values), 0.0, low, high), error, rounding)


def test_a_rank_suffices_only_if_it_does_with_rounding_and_the_unseen_rest():
    values = [0.991, 0.009]
    assert sums(values, 0.1).rank_upper == 1
    assert sums(values, 0.1, rounding=0.002).rank_upper == 2
    assert sums(values, 0.1, high=0.002).rank_upper == 2


def test_a_rank_is_accepted_only_within_five_percent_of_the_least():
    """A quarter of the total may be left. That takes a rank of 150 if nothing is unseen."""
    assert sums(np.ones(200), 0.5, high=2).tight
    doubtful = sums(np.ones(200), 0.5, high=9)
    assert doubtful.rank_upper > 1.05 * 150 + 1 and not doubtful.tight


def test_nystrom_refuses_an_indefinite_matrix(key):
    """The first shows on the probes. The second is positive there, but its approximation is not."""
    A = np.diag(np.float32(np.append(1, np.full(N - 1, -1e-3))))
    B = np.diag(np.float32(np.append(-1, np.full(N - 1, 0.5))))
    for M in (A, B):
        with pytest.warns(RuntimeWarning, match="not positive semidefinite"):
            assert np.isnan(js.nystrom(key, M, 1, t=8).w).all()


def test_pivoted_cholesky_refuses_an_indefinite_matrix_with_a_positive_diagonal(key):
    with pytest.warns(RuntimeWarning, match="not positive semidefinite"):
        assert np.isnan(js.pivoted_cholesky(key, np.float32([[1, 1.002], [1.002, 1]]), 1)[0]).all()
