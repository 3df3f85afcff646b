"""`approx_matmul(eps=)` inside `jit`, `vmap`, `scan` and `grad`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jsketch as js
from jsketch.execution import platform
from tests.helpers import (
    assert_close,
    assert_rate_at_most,
    keys,
    matrix_free,
    random,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("always_sketch")
N, D = 14, 450


def product(key, X, eps=0.3, convert=lambda X: X, **options):
    return js.approx_matmul(key, convert(X), convert(X.T), eps=eps, return_stats=True, **options)


def mixed_ranks(rng, dtype=np.float32):
    """The last needs more rows than it has terms."""
    return np.stack([with_spectrum(rng, (N, D), np.ones(r), dtype) for r in (1, 4, N)])


@pytest.mark.parametrize("name", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_each_item_takes_its_own_size_or_the_exact_product(key, rng, name):
    X = mixed_ranks(rng)
    X = np.concatenate([X, np.where(np.eye(N, D), np.nan, X[:1])])
    with platform.changed(name=name):
        C, stats = jax.jit(jax.vmap(functools.partial(product, key)))(X)
    sizes = [js.sketch_size(key, A, A.T, eps=0.3) for A in X[:2]]
    assert stats.size.tolist() == [*sizes, D, D]
    assert stats.method_name == ["sketch", "sketch", "direct", "direct"]
    assert stats.converged.tolist() == [True, True, True, False]
    for A, found, t in zip(X, C, sizes, strict=False):
        S = np.asarray(js.fast_jl(key, t, D).todense())
        assert_close(found, A @ S.T @ S @ A.T)
    assert_close(C[2], X[2] @ X[2].T)
    assert np.isnan(C[3]).all()


FORMS = {
    "deflated": {"deflate": 2},
    "measured": {"sketch": js.tiled},
    "doubled": {"sketch": lambda key, t, d: js.countsketch(key, t, d), "eps": 0.5},
    "operator": {"convert": matrix_free},
    "sparse": {"convert": lambda X: sparse.BCOO.fromdense(X, nse=X.size)},
    "half": {"dtype": jnp.bfloat16, "precision": "default"},
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_traced_call_gives_the_eager_size_and_result(rng, form):
    X = np.eye(N, 2 * D, dtype=np.float32) * (np.arange(N) < 8)[:, None]
    call = functools.partial(product, **FORMS[form])
    C, stats = jax.jit(jax.vmap(call, (0, None)))(keys(12), X)
    eager = [call(key, jnp.asarray(X)) for key in keys(12)]
    assert stats.size.tolist() == [int(stats.size) for _, stats in eager]
    assert stats.size.min() < 2 * D
    assert form != "doubled" or len(set(stats.size.tolist())) > 1
    assert_close(np.float32(C), np.float32([C for C, _ in eager]), 1e-2 if form == "half" else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flat", "decaying", "spiky"])
def test_the_guarantee_holds_over_keys(rng, kind):
    """Of 2000 trials, 253 may fail. At twice the rate, 400 would, with a deviation of 18."""
    X = with_spectrum(rng, (N, 3 * D), np.ones(6) if kind == "flat" else 1 / np.arange(1, N + 1))
    if kind == "spiky":
        X = np.eye(N, 3 * D, dtype=np.float32) * (np.arange(N) < 3)[:, None] + X / 100
    C, stats = jax.jit(jax.vmap(lambda key: product(key, X, delta=0.1)))(keys(2000))
    errors = np.linalg.norm(C - X @ X.T, 2, (1, 2)) / np.linalg.norm(X, 2) ** 2
    assert stats.used("sketch").all()
    assert_rate_at_most(errors > 0.3, 0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_derivatives_are_those_of_the_product_at_the_size_chosen(key, rng):
    X = mixed_ranks(rng, np.float64)
    direction = random(rng, X.shape, np.float64)

    def loss(X):
        C, stats = jax.vmap(lambda X: product(key, X))(X)
        return jnp.sin(C).sum(), stats.size

    def slope(X):
        return jnp.vdot(jax.grad(loss, has_aux=True)(X)[0], direction)

    value, slope = jax.jit(loss), jax.jit(slope)
    steps = X + 1e-6 * direction, X - 1e-6 * direction
    (above, sizes), (below, others) = map(value, steps)
    assert (sizes == others).all()
    assert_close(slope(X), (above - below) / 2e-6, 1e-6)
    assert_close(jax.jvp(lambda X: value(X)[0], (X,), (direction,))[1], slope(X), 1e-10)
    curvature = jnp.vdot(jax.jit(jax.grad(slope))(X), direction)
    assert_close(curvature, (slope(steps[0]) - slope(steps[1])) / 2e-6, 1e-5)


@pytest.mark.slow
def test_a_scan_may_change_eps_and_a_wrong_one_gives_nan(key, rng):
    X, eps = mixed_ranks(rng)[0], np.float32([0.5, 0.25, 0.01, 0, 1])
    _, (C, stats) = jax.lax.scan(lambda X, eps: (X, product(key, X, eps)), X, eps)
    assert stats.size[:3].tolist() == [int(product(key, X, x)[1].size) for x in eps[:3]]
    assert stats.converged.tolist() == [True, True, True, False, False]
    assert np.isnan(C[3:]).all()


def test_a_traced_eps_is_one_number_and_needs_dense_factors(key):
    X = jnp.eye(3)
    with pytest.raises(TypeError, match="eps must be one number"):
        jax.jit(product)(key, X, jnp.ones(2) / 2)
    with pytest.raises(TypeError, match="a factor is sparse"):
        jax.jit(product)(key, sparse.BCOO.fromdense(X), 0.5)


def test_a_traced_eps_that_the_dtype_cannot_hold_gives_nan(key):
    call = jax.jit(functools.partial(product, key, jnp.eye(1), dtype=jnp.bfloat16))
    assert [bool(call(eps)[1].converged) for eps in (0.5, 1e-3)] == [True, False]
