import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jsketch as js
from tests.helpers import assert_close, random

pytestmark = pytest.mark.sampled


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_derived_adjoint_is_the_conjugate_transpose(dtype, rng, key):
    M = jnp.asarray(random(rng, (7, 5), dtype))
    A, Y = js.operator(lambda x: M @ x, M.shape), random(rng, (7, 2), np.complex64)
    assert A.dtype == dtype
    assert_close(
        (A.H @ Y, Y.T @ A, A @ Y[:5, 0], A.todense()), (M.conj().T @ Y, Y.T @ M, M @ Y[:5, 0], M)
    )
    for t in (3, 9):
        left, right = js.srht(key, t, 7), js.srht(key, t, 5)
        assert_close(
            (left @ A, A @ right.T, right @ A.H), (left @ M, M @ right.T, right @ M.conj().T)
        )


def test_a_matvec_may_loop():
    A = js.operator(lambda x: jax.lax.fori_loop(0, 2, lambda _, x: jnp.cumsum(x), x), (4, 4))
    assert_close(A.H.todense(), np.linalg.matrix_power(np.tri(4), 2).T)


def test_hessian_matches_jax(key):
    params = {"w": jnp.arange(6.0).reshape(2, 3) / 5, "b": jnp.ones(3)}
    flat, unravel = ravel_pytree(params)

    def loss(p):
        return jnp.tanh(p["w"] @ p["b"] / 3).prod()

    exact = jax.hessian(lambda x: loss(unravel(x)))(flat)
    assert_close(js.hessian(loss, params).todense(), exact)
    assert_close(abs(js.eigh(key, js.hessian(loss, params), 2).w), np.linalg.svd(exact)[1][:2])


def test_rebuilding_around_new_values_does_not_retrace():
    chex.clear_trace_counter()
    apply = jax.jit(chex.assert_max_traces(lambda A: A @ jnp.ones(3), n=1))
    for value in (1.0, 2.0):
        H = js.hessian(lambda p: (p**3).sum(), jnp.full(3, value))
        assert_close(apply(H), np.full(3, 6 * value))


def test_operators_that_differ_only_in_a_constant_are_not_confused():
    for c in (1.0, 1.0 + 2.0**-20, 2.0):
        scales = np.full(3, c, np.float32)
        for matvec in (lambda x, c=c: c * x, jax.jit(lambda x, scales=scales: scales * x)):
            assert (js.operator(matvec, (3, 3)) @ jnp.ones(3) == c).all()
