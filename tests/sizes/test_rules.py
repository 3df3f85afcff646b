"""The rules, on spectra that tools/calibrate.py does not use."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import jsketch as js
from jsketch.sizes import RULES
from tests.helpers import (
    assert_rate_at_most,
    needs_data,
    photo_patches,
    public_matrix,
    with_spectrum,
)
from tools.calibrate import gaussian_errors

pytestmark = pytest.mark.sampled

INDEX = np.arange(1.0, 41)
SPECTRA = {
    "rank one": np.ones(1),
    "3 equal": np.ones(3),
    "30 equal": np.ones(30),
    "i^-0.7": INDEX**-0.7,
    "0.7^i": 0.7 ** (INDEX - 1),
    "linear": 1 - (INDEX - 1) / 40,
    "spiked": np.where(INDEX <= 2, 1, 0.3),
}


def assert_right_sized(key, X, s, rng, rules=RULES, trials=1500, cases=((0.05, 0.5), (0.01, 0.1))):
    for eps, delta in itertools.product(*cases):
        for rule in rules:
            t = js.sketch_size(key, X, eps=eps, delta=delta, rule=rule)
            assert_rate_at_most(gaussian_errors(rng, s, t, trials) > eps, delta)
        # Half the size fails too often, so the size is at most twice the least that works.
        half = js.sketch_size(key, X, eps=eps, delta=delta) // 2
        assert (gaussian_errors(rng, s, half, trials) > eps).mean() > delta


@pytest.mark.parametrize("name", SPECTRA)
def test_rules_hold_and_auto_is_tight(name, key, rng):
    s = SPECTRA[name]
    assert_right_sized(
        key, with_spectrum(rng, (40, 200), s), s, rng, trials=1500 if len(s) > 3 else 20000
    )


@pytest.mark.parametrize("name", ["flat", "decaying", "spiked", "two levels"])
def test_sizes_from_a_pilot_sketch(name, key, rng):
    index = np.arange(1.0, 201)
    s = {
        "flat": index**0,
        "decaying": index**-0.4,
        "spiked": np.where(index == 1, 1, 0.25),
        "two levels": np.where(index <= 40, 1, 0.3),
    }[name]
    X = scipy.sparse.coo_array((s, (np.arange(200), np.arange(200))), (200, 5000))  # coherent, too
    assert_right_sized(key, X, s, rng, ["auto", "stable"], 60, ((0.05, 0.5), (0.1,)))


@pytest.mark.slow
def test_a_photo_spectrum(key, rng):
    X = photo_patches(2000, 4).T
    X -= X.mean(0)
    s = np.linalg.svd(X, compute_uv=False)
    assert_right_sized(key, X, s / s[0], rng)


@pytest.mark.slow
@needs_data
def test_a_public_spectrum(key, rng):
    X = public_matrix("zenios")
    s = np.sort(abs(np.linalg.eigvalsh(X.toarray())))[::-1][:265]
    assert_right_sized(key, X, s / s[0], rng, ["auto", "rank"], 60, ((0.2,), (0.1,)))


def test_unlike_factors_need_more_than_either_alone(key, rng):
    """Dust beside a spike is harmless against itself, but not against a flat factor."""
    dust, eps = np.append(1, np.full(399, 0.2)), 0.2
    X, Y = np.eye(8, 408), np.vstack([np.zeros((8, 400)), np.diag(dust)])
    t = js.sketch_size(key, X, Y, eps=eps, delta=0.05)
    G = rng.standard_normal((100, t, 408), np.float32)
    assert_rate_at_most(
        np.linalg.norm(G[..., :8].mT @ G[..., 8:] * dust / t, 2, (1, 2)) > eps, 0.05
    )


@pytest.mark.parametrize("rule", RULES)
def test_scale_does_not_matter_and_zero_needs_one_row(rule, key, rng):
    X = with_spectrum(rng, (40, 200), SPECTRA["spiked"])
    sizes = [
        js.sketch_size(key, X * np.float32(c), eps=0.3, rule=rule) for c in (1, 1e20, 1e-20, 0)
    ]
    assert sizes == pytest.approx([sizes[0]] * 3 + [1], rel=0.01)


@pytest.mark.parametrize(("n", "eps"), [(2, 0.9), (1000, 0.2), (10**6, 0.05), (10**4, 0.015)])
def test_jl_size_is_the_least_that_meets_the_union_bound(n, eps):
    def failure(t):
        return math.comb(n, 2) * (
            scipy.stats.chi2.sf(t * (1 + eps), t) + scipy.stats.chi2.cdf(t * (1 - eps), t)
        )

    t = js.jl_size(n, eps=eps)
    assert failure(t) <= 0.05 < failure(t - 1)


def test_jl_size_does_not_overflow():
    z = scipy.stats.norm.isf(0.05 / (2 * 45))  # χ² is normal in this limit
    assert js.jl_size(10, eps=1e-200) / 10**400 == pytest.approx(2 * z**2, rel=1e-6)
    chernoff = 2 * (2 * 400 * math.log(10)) / (0.5 - math.log(1.5))
    assert js.jl_size(10**400, eps=0.5) == pytest.approx(chernoff, rel=0.01)
    assert js.jl_size(1, eps=0.1) == 1


def test_the_size_with_fast_jl_keeps_the_bound_on_coherent_data(key):
    data_key, size_key, trial_key = jax.random.split(key, 3)
    A = js.experiments.synthetic_matrix(data_key, (20_000, 40), np.ones(40), coherence=1)
    t = js.sketch_size(size_key, A.T, eps=0.2)
    products = jax.vmap(lambda key: js.approx_matmul(key, A.T, A, t=t, sketch=js.fast_jl))
    found = np.asarray(products(jax.random.split(trial_key, 100)))
    assert_rate_at_most(np.linalg.norm(found - np.eye(40), 2, (1, 2)) > 0.2, 0.05)
