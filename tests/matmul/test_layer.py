"""`sketched_dot`: an exact product, which keeps a sketch for the backward pass."""

import functools

import hypothesis
import hypothesis.extra.numpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch as js
from tests.helpers import FAMILIES, assert_close, assert_unbiased, keys, random


def gradients(key, x, w, g, **options):
    return jax.vjp(functools.partial(js.sketched_dot, key, **options), x, w)[1](g)


@pytest.fixture
def data(rng):
    return [jnp.asarray(random(rng, shape)) for shape in ((96, 5), (5, 3), (96, 3))]


@pytest.mark.sampled
@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradients_are_exact_for_x_and_sketched_for_w(family, key, data):
    x, w, g = data
    S = np.asarray(family(key, 16, 96).todense())
    assert np.array_equal(js.sketched_dot(key, x, w, t=16, sketch=family), x @ w)
    assert_close(gradients(key, x, w, g, t=16, sketch=family), (g @ w.T, (S @ x).T @ (S @ g)))


@pytest.mark.sampled
@pytest.mark.parametrize("family", [js.sparse_sign, js.gaussian])
def test_the_gradient_for_w_is_unbiased_with_the_variance_of_theory(family, data):
    x, w, g = data
    found = jax.vmap(lambda key: gradients(key, x, w, g, t=16, sketch=family)[1])(keys(4000))
    assert_unbiased(found, x.T @ g)
    variance = (x**2).sum() * (g**2).sum() + ((x.T @ g) ** 2).sum()
    variance -= 2 * (x**2).sum(1) @ (g**2).sum(1) * (family is js.sparse_sign)
    assert_unbiased(((found - x.T @ g) ** 2).sum((1, 2)), variance / 16)


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16, np.float16])
def test_only_the_sketch_and_the_key_are_kept(dtype, key):
    x, w = jnp.ones((512, 64), dtype), jnp.ones((64, 32), dtype)
    layer = functools.partial(js.sketched_dot, jax.random.key_data(key), t=128, sketch=js.gaussian)
    kept = jax.tree.leaves(jax.eval_shape(lambda x, w: jax.vjp(layer, x, w)[1], x, w))
    assert (
        x.nbytes / 4 <= sum(a.size * a.dtype.itemsize for a in kept) - w.nbytes <= 0.27 * x.nbytes
    )


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16])
def test_half_precision_stays_and_its_sums_do_not_overflow(dtype, key, data):
    x, w, g = (a.astype(dtype) for a in (15000 * data[0], data[1] / 100, data[2] / 1000))
    found = gradients(key, x, w, g, t=4)
    assert [a.dtype for a in (js.sketched_dot(key, x, w, t=4), *found)] == [dtype] * 3
    wide = gradients(key, *(a.astype(np.float32) for a in (x, w, g)), t=4)
    assert_close([np.float32(a) for a in found], wide, 2e-2)


@hypothesis.settings(max_examples=4)
@hypothesis.given(hypothesis.extra.numpy.array_shapes(min_dims=0, max_dims=3, max_side=4))
def test_leading_axes_are_rows_and_few_rows_are_exact(leading):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    x, w, g = (random(rng, s, np.complex64) for s in ((*leading, 5), (5,), leading))
    rows, flat = x.reshape(-1, 5), g.reshape(-1)
    assert_close(gradients(key, x, w, g, t=len(rows))[1], flat @ rows)
    S = np.asarray(js.sparse_sign(key, 2, len(rows)).todense()) if len(rows) > 2 else np.eye(g.size)
    assert_close(gradients(key, x, w, g, t=2)[1], (S @ flat) @ (S @ rows))


def test_forward_mode_is_the_transpose_of_reverse_mode(key, data):
    x, w, g = data
    change = jax.jvp(lambda w: js.sketched_dot(key, x, w, t=8), (w,), (w**2,))[1]
    assert_close(jnp.vdot(g, change), jnp.vdot(gradients(key, x, w, g, t=8)[1], w**2), 1e-4)


def test_scan_and_checkpoint_change_nothing(key, rng):
    x, weights = random(rng, (4, 10, 6)), random(rng, (2, 6, 6)) / 3

    def layer(h, own):
        return jnp.tanh(js.sketched_dot(own[0], h, own[1], t=8)), None

    def unrolled(weights):
        return functools.reduce(lambda h, i: layer(h, (keys(2)[i], weights[i]))[0], (0, 1), x).sum()

    def scanned(weights):
        return jax.lax.scan(jax.checkpoint(layer), x, (keys(2), weights))[0].sum()

    assert_close(jax.jit(jax.grad(scanned))(weights), jax.jit(jax.grad(unrolled))(weights))


def test_sparse_data_has_an_exact_gradient(key, data):
    x, w, g = data
    M = scipy.sparse.csr_array(np.where(x > 1, x, 0))
    assert_close(jax.grad(lambda w: jnp.vdot(js.sketched_dot(key, M, w, t=2), g))(w), M.T @ g)
