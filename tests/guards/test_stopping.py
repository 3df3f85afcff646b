"""Each of Lanczos's stopping tests, on a Krylov space that only that one refuses."""

import types

import jax
import numpy as np
import pytest
import scipy.stats

import jsketch as js
from jsketch.kernels.runtime.library import use_kernels
from jsketch.linalg import stopping
from jsketch.linalg.lanczos import KrylovDecomposition, Plan, lanczos
from tests.helpers import assert_close

N, SIZE, TOL = 400, 4, 0.01
ritz_pairs = jax.jit(stopping.ritz_pairs, static_argnames="by_magnitude")


def ritz(values, start, steps, *, kept=(), wanted=1, age=None, by_magnitude=False):
    """`ritz_test` after so many steps on diag(values), in NumPy, with some axes `kept` as known."""
    basis = list(np.eye(N)[list(kept)])
    w = start
    for _ in range(steps):
        basis.append(w / np.linalg.norm(w))
        Q = np.transpose(basis)
        w = values * basis[-1]
        w = w - Q @ (Q.T @ w)
    Q = np.float32(np.pad(Q, ((0, 0), (0, SIZE - len(basis)))))
    space = KrylovDecomposition(
        Q,
        np.float32(Q.T * values @ Q),
        np.float32(w[:, None]),
        np.float32(1),
        np.int32(len(basis)),
        np.eye(SIZE, 1, -len(kept), np.float32),
        np.int32(steps if age is None else age),
        np.int32(steps),
    )
    return verdict(space, wanted, TOL, by_magnitude)


def verdict(space, wanted, tol, by_magnitude):
    """The plain path's, which the kernels must share. Both test the same vectors."""
    pairs = ritz_pairs(space, by_magnitude=by_magnitude)
    arguments = space, pairs, wanted, tol, 0.0, 4.0
    with use_kernels(False):
        assert_close(ritz_pairs(space, by_magnitude=by_magnitude).values, pairs.values)
        plain = stopping.ritz_test(*arguments, by_magnitude=by_magnitude)
    assert_close(stopping.ritz_test(*arguments, by_magnitude=by_magnitude).stacked, plain.stacked)
    return jax.device_get(plain)


def start_with(*first):
    return np.append(first, np.ones(N - len(first)))


def test_a_value_just_above_a_cluster_is_not_missed():
    """The start's part along it is as small as one in 500 is. The residual is far below tol."""
    start = start_with(scipy.stats.halfnorm.ppf(1 / 500))
    assert not ritz(start_with(1 + 1.1 * TOL), start, 1).converged
    assert ritz(start_with(1), start, 1).converged


def test_a_value_beyond_a_pair_that_is_exact_is_not_missed():
    """The kept pair has no residual. Only the unwanted pair's shows that there is more."""
    start = start_with(0, scipy.stats.halfnorm.ppf(1 / 500))
    for hidden, by_magnitude in ((1.1, False), (-1.1, True)):
        values = np.append([1, hidden], np.full(N - 2, hidden / 2))
        assert not ritz(values, start, 1, kept=[0], by_magnitude=by_magnitude).converged
        values[1] = hidden / 2
        assert ritz(values, start, 1, kept=[0], by_magnitude=by_magnitude).converged


def test_the_least_overlap_is_that_of_one_start_in_a_thousand():
    for b in (1, 2, 8):
        assert 0.7e-3 < scipy.stats.chi(b).cdf(stopping._least_overlap(b)) <= 1e-3


def test_the_overlaps_are_waived_only_after_the_steps_that_find_any_end():
    """Kuczyński and Woźniakowski's bound, for a risk of 1e-3 and a spectrum of width one."""
    steps = int(np.log(1.648 * N**0.5 / 1e-3) / TOL**0.5 + 1) // 2
    values = np.append(1 + 1.1 * TOL, np.arange(N - 1) % 2)
    assert not ritz(values, start_with(), 2, age=steps).converged
    assert ritz(values, start_with(), 2, age=3 * steps).converged


def test_no_number_of_steps_waives_the_residuals():
    signs = (-1) ** np.arange(N)
    assert ritz(1 + 0.9 * TOL * signs, start_with(), 1, age=10**6).converged
    assert not ritz(1 + 1.1 * TOL * signs, start_with(), 1, age=10**6).converged


@pytest.mark.slow
@pytest.mark.parametrize("by_magnitude", [False, True])
@pytest.mark.parametrize("block", [1, 3])
def test_the_kernels_give_the_verdicts_of_the_plain_path(block, by_magnitude, key):
    step = jax.jit(lambda space, w: space.extended(key, 1, lambda X: w[:, None] * X))
    index = np.arange(N)
    seen = set()
    for w in (1 / (1 + index), (-0.8) ** index, 0.6 ** (index // 4), 1e-20 * np.cos(index)):
        space = KrylovDecomposition.empty(N, block, 19 * block, np.float32)
        for _ in range(18):
            space = step(space, np.float32(w))
            for wanted, tol in ((1, 0.1), (2, 1e-3), (6, 0.02)):
                found = verdict(space, wanted, tol, by_magnitude)
                seen.add((bool(found.converged), bool(found.repeated)))
    assert len(seen) == 4


def test_one_vector_finds_every_copy_of_a_value(key):
    values = np.float32(np.append([2, 2, 2, 1, 0.9], np.linspace(0.3, 0, 59)))[:, None]
    like = types.SimpleNamespace(shape=(64, 64), dtype=values.dtype)
    run = jax.jit(
        lambda key: lanczos(key, lambda X: values * X, like, Plan(3, 1, 6, 16, 1), 0.1, 99)
    )
    found = run(key)
    assert found.converged
    assert_close(found.values, np.full(3, 2), 0.1)


def test_eigh_measures_its_residuals(key):
    """The direct method sees only the Hermitian part, whose vectors leave the skew as residual."""
    for skew, converged in ((0.4 * TOL, True), (1.1 * TOL, False)):
        A = np.float32([[1, skew], [-skew, 0]])
        assert js.eigh(key, A, 1, tol=TOL).converged == converged
