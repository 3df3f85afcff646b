"""`embed(eps=, max_t=)`, against the same call with no cap."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

import jsketch as js
from tests.helpers import assert_close, assert_rate_at_most, keys, random, with_spectrum

embed = functools.partial(js.embed, return_stats=True)
additive = functools.partial(embed, eps=0.4, error="additive")


def padded(points, width):
    return np.pad(points, ((0, 0), (0, width - points.shape[1])))


def mixed_ranks(rng, d, dtype=np.float32):
    return np.stack([with_spectrum(rng, (10, d), np.ones(r), dtype) for r in (1, 3, 10)])


def test_a_batch_gets_each_size_and_zeros_beyond_it(key, rng):
    A = mixed_ranks(rng, 600)
    A = np.concatenate([A, np.where(np.eye(10, 600), np.nan, A[:1])])
    found, stats = jax.jit(lambda A: additive(key, A, max_t=200))(A)
    sizes = [js.sketch_size(key, X, eps=0.4) for X in A[:3]]
    assert sizes[0] < sizes[1] < 200 < sizes[2]
    assert stats.size.tolist() == [*sizes[:2], 200, 200]
    assert stats.converged.tolist() == [True, True, False, False]
    for X, points, t in zip(A[:3], found.points, stats.size.tolist(), strict=False):
        assert_close(points, padded(X @ np.asarray(js.gaussian(key, t, 600).todense()).T, 200))
    assert np.isnan(found.points[3, :, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"error": "additive", "rule": "stable"}, {"sketch": js.countsketch}, {"dtype": "float16"}],
    ids=["default", "additive", "measured", "rounded"],
)
def test_a_cap_that_is_not_reached_changes_nothing_but_the_shape(options):
    A = np.eye(20, 3000, dtype=np.float32)
    call = functools.partial(embed, **options)
    capped = functools.partial(call, max_t=2000)
    found, stats = jax.jit(jax.vmap(lambda key, eps: capped(key, A, eps=eps), (0, None)))(
        keys(4), 0.5
    )
    assert stats.converged.all()
    assert "sketch" not in options or len(set(stats.size.tolist())) > 1  # some were doubled
    for key, points, size in zip(keys(4), found.points, stats.size, strict=True):
        plain = call(key, A, eps=0.5)[0].points
        assert size == plain.shape[1]
        assert_close(points, padded(plain, 2000), 1e-3)
        assert_close(points, capped(key, A, eps=0.5)[0].points, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("eps", [0.9, 0.1], ids=["sketched", "kept"])
def test_the_map_is_a_sketch_like_any_other(key, rng, eps):
    A, y = random(rng, (4, 90)), random(rng, 100)
    found, stats = embed(key, A, eps=eps, max_t=100)
    t = min(90, js.jl_size(4, eps=eps))
    M = padded((np.eye(90) if t == 90 else js.gaussian(key, t, 90).todense()).T, 100).T
    assert (stats.size, stats.converged, stats.used("direct")) == (t, True, t == 90)
    found = pickle.loads(pickle.dumps(found))
    assert_close(found.map.todense(), M)
    assert_close(found.map.T @ y, M.T @ y)
    for points in (found.points, found.transform(A), found.transform(scipy.sparse.csr_array(A))):
        assert_close(points, A @ M.T)


@pytest.mark.slow
@pytest.mark.parametrize("error", ["relative", "additive"])
@pytest.mark.parametrize("kind", ["flat", "decaying", "spiky"])
def test_the_guarantee_holds_over_keys(rng, kind, error):
    """Of 1000 trials, 137 may fail. At twice the rate, 200 would, with a deviation of 13."""
    A = with_spectrum(rng, (6, 300), np.ones(6) if kind == "flat" else 1 / np.arange(1, 7))
    A = np.eye(6, 300, dtype=np.float32) + A / 100 if kind == "spiky" else A
    call = functools.partial(embed, A=A, delta=0.1, error=error, max_t=200)
    found, stats = jax.jit(jax.vmap(lambda key, eps: call(key, eps=eps), (0, None)))(
        keys(1000), 0.5
    )
    before = pdist(A, "sqeuclidean")
    changes = abs(np.array([pdist(z, "sqeuclidean") for z in np.asarray(found.points)]) - before)
    unit = before if error == "relative" else 2 * np.linalg.norm(A, 2) ** 2
    assert stats.converged.all()
    assert_rate_at_most((changes > 0.5 * unit).any(1), 0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_gradient_is_that_at_the_size_chosen(key, rng):
    A = mixed_ranks(rng, 250, np.float64)
    direction = random(rng, A.shape, np.float64)
    loss = jax.jit(lambda A: jnp.sin(1 + additive(key, A, max_t=260)[0].points).sum())
    assert additive(key, A, max_t=260)[1].method_name == ["sketch", "sketch", "direct"]
    slope = (loss(A + 1e-6 * direction) - loss(A - 1e-6 * direction)) / 2e-6
    assert_close(jnp.vdot(jax.grad(loss)(A), direction), slope, 1e-6)


def test_a_traced_eps_out_of_range_gives_nan(key):
    found, stats = jax.jit(lambda eps: embed(key, jnp.eye(2, 9), eps=eps, max_t=9))(1.0)
    assert np.isnan(found.points).all()
    assert not stats.converged


def test_a_cap_that_stops_an_eager_call_short_warns_unless_stats_say_so(key):
    with pytest.warns(UserWarning, match="not reached within max_t=4"):
        js.embed(key, jnp.eye(2, 9), eps=0.5, max_t=4)
    assert not embed(key, jnp.eye(2, 9), eps=0.5, max_t=4)[1].converged


@pytest.mark.slow
def test_a_measured_embedding_that_fails_at_the_cap_says_so(key):
    assert not embed(key, jnp.eye(20, 50), eps=0.5, sketch=js.countsketch, max_t=10)[1].converged


def test_a_cap_goes_with_eps_and_a_traced_eps_with_a_cap(key):
    with pytest.raises(TypeError, match="max_t caps"):
        js.embed(key, jnp.eye(3), t=2, max_t=2)
    with pytest.raises(ValueError, match="max_t must be at least 1"):
        js.embed(key, jnp.eye(3), eps=0.5, max_t=0)
    with pytest.raises(TypeError, match="Give max_t"):
        jax.jit(lambda eps: js.embed(key, jnp.eye(3), eps=eps))(0.5)
