"""Each size constant, on the spectrum that needs it, and the checks of a measured error."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.stats

import jsketch as js
from jsketch.matmul import to_error
from jsketch.operators import as_operator
from jsketch.sizes import rules
from jsketch.sizes.spectrum import Spectrum
from tests.helpers import assert_rate_at_most, keys
from tools.calibrate import gaussian_errors


def sizes(rank, eps, delta):
    """By each rule, for so many equal singular values."""
    flat = Spectrum(np.ones(rank))
    return [
        math.ceil(rules.rank_size(rank, eps, delta)),
        math.ceil(rules.stable_size(rank, rank, eps, delta)),
        math.ceil(rules.nuclear_size(rank, rank, eps, delta)),
        math.ceil(rules.auto_size(flat, flat, eps, delta)),
    ]


def chance_of_stretching(t, eps):
    """That a Gaussian sketch changes one squared length by more than eps."""
    return scipy.stats.chi2.sf(t * (1 + eps), t) + scipy.stats.chi2.cdf(t * (1 - eps), t)


def test_the_rules_cover_the_tail_of_a_single_direction():
    for eps in (0.05, 0.5):
        for t in sizes(1, eps, 0.01):
            assert chance_of_stretching(t, eps) <= 0.01


def test_the_rules_cover_the_edge_of_a_flat_spectrum(rng):
    for t in sizes(64, 0.5, 0.1):
        assert_rate_at_most(gaussian_errors(rng, np.ones(64), t, 200) > 0.5, 0.1)


def test_the_size_for_distances_covers_every_pair_on_both_sides():
    for n, eps in ((2, 0.1), (1000, 0.2)):
        assert math.comb(n, 2) * chance_of_stretching(js.jl_size(n, eps=eps), eps) <= 0.05


def test_the_sketch_of_sparse_factors_keeps_the_bound_on_coherent_data():
    rank, eps, delta = 16, 0.25, 0.05
    X = as_operator("X", scipy.sparse.eye_array(rank, dtype=np.float32))
    family = functools.partial(js.sparse_sign, nnz=to_error._entries_in_column(X, X, eps, delta))
    t = sizes(rank, eps, delta)[-1]
    S = np.asarray(jax.jit(jax.vmap(lambda key: family(key, t, rank).todense()))(keys(200)))
    assert_rate_at_most(np.linalg.norm(S.mT @ S - np.eye(rank), 2, (1, 2)) > eps, delta)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored(js.Sketch):
    matrix: jax.Array

    @property
    def shape(self):
        return self.matrix.shape

    def map(self, x, axis, adjoint):
        M = self.matrix.T if adjoint else self.matrix
        return jnp.moveaxis(jnp.tensordot(M, x, (1, axis)), 0, axis)


def stretching(error, below):
    """Keeps the first coordinates. With too few rows, it stretches their squares by `error`."""
    return lambda _, t, d: Stored(np.eye(t, d, dtype=np.float32) * (1 + error * (t < below)) ** 0.5)


def test_a_product_whose_measured_error_may_exceed_eps_is_refused(key, monkeypatch):
    """The measurement is 10% too low, as `matmul_error` may be."""
    monkeypatch.setattr(to_error, "relative_error", lambda key, X, Y, C: 0.9 * abs(C[0, 0] - 1))
    monkeypatch.setattr(to_error, "size_for", lambda *_: 8)
    X = np.zeros((512, 512), np.float32)
    X[0, 0] = 1
    for error, returned in ((0.49, 1.49), (0.51, 1)):
        C = js.approx_matmul(key, X, X, eps=0.5, sketch=stretching(error, 16))
        assert abs(np.asarray(C)[0, 0] - returned) < 1e-5


def test_an_embedding_whose_measured_distortion_exceeds_eps_is_refused(key):
    t = js.jl_size(2, eps=0.5)
    points = np.eye(2, 3 * t, dtype=np.float32)
    for error, size in ((0.49, t), (0.51, 2 * t)):
        assert (
            js.embed(key, points, eps=0.5, sketch=stretching(error, 2 * t)).points.shape[1] == size
        )
