"""JAX's checks of keys and of values."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

import jsketch as js
from tests.contract.cases import each
from tests.helpers import assert_close


@pytest.mark.slow
@each(lambda case: case.keyed, large=True)
def test_debug_key_reuse_changes_nothing(case, shape, key):
    A = case.matrix(shape)
    with jax.debug_key_reuse(True):
        found = case.call(key, A), jax.jit(case.call)(key, A)
        jax.jit(jax.grad(lambda A, key: case.call(key, A).sum())).trace(A, key)
    assert_close(found, (case.call(key, A),) * 2, 1e-3)


@pytest.mark.slow
def test_debug_key_reuse_changes_nothing_outside_the_table(key):
    A = np.cos(np.arange(48, dtype=np.float32) ** 2).reshape(8, 6)
    optimizer = optax.chain(js.optim.compress(key, 2), js.optim.low_rank(key, optax.sgd(1.0), 2))
    state = js.streaming_svd(key, A.shape, 2)

    def everything(key, state):
        S = js.srht(key, 4, 8)
        return (
            optimizer.update(A, optimizer.init(A))[0],
            jax.lax.fori_loop(0, 2, lambda _, state: state.update(A, 0), state).result().s,
            js.svd(key, js.operator(lambda x: S @ x, S.shape), 1).s,
            js.experiments.sweep(key, lambda k, t: t * jax.random.normal(k), [2], trials=2).errors,
        )

    with jax.debug_key_reuse(True):
        found = everything(key, state), jax.jit(everything)(key, state)
    assert_close(found, (everything(key, state),) * 2)


def guarded(A, limit):
    def product(x):
        checkify.check(jnp.abs(A).max() < limit, "an entry is past {}", jnp.asarray(limit))
        return A @ x

    return js.operator(product, A.shape)


@pytest.mark.slow
@each(lambda case: case.operators, large=True)
def test_checkify_sees_a_check_inside_a_product(case, shape, key):
    A = case.matrix(shape)
    checked = jax.jit(checkify.checkify(lambda limit: case.call(key, guarded(A, limit))))
    error, found = checked(9.0)
    assert error.get() is None
    assert_close(found, case.call(key, js.operator(lambda x: A @ x, A.shape)), 1e-3)
    assert "an entry is past 0" in checked(0.0)[0].get()


@pytest.mark.slow
@each(lambda case: case.operators, large=True)
def test_a_product_with_a_check_has_a_gradient(case, shape, key):
    gradient = jax.grad(lambda A: case.call(key, guarded(A, 9.0)).sum())
    jax.jit(checkify.checkify(gradient)).lower(case.matrix(shape))


@pytest.mark.slow
@each(large=True)
def test_checkify_changes_nothing(case, shape, key):
    A = case.matrix(shape)
    error, found = jax.jit(checkify.checkify(case.call))(key, A)
    assert error.get() is None
    assert_close(found, case.call(key, A), 1e-3)


def test_a_check_raises_in_an_eager_call():
    A = np.eye(2, dtype=np.float32)
    assert_close(guarded(A, 2.0) @ A, A)
    with pytest.raises(checkify.JaxRuntimeError, match="an entry is past"):
        guarded(A, 0.5) @ A


def test_a_solver_runs_under_both_checks(key):
    A = np.diag(np.float32([3, 2, 1]))

    def twice(key, limit):
        return [js.svd(key, guarded(A, limit), 1).s, js.svd(key, A, 1).s, js.svd(key, A, 1).s]

    with jax.debug_key_reuse(True):
        error, found = jax.jit(checkify.checkify(twice))(key, 0.0)
    assert "an entry is past 0" in error.get()
    assert_close(np.array(found), np.full((3, 1), 3.0))
