"""Users' functions are used as they are now, are compiled once, and are not kept."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jsketch as js
from jsketch.execution import compiling
from jsketch.execution.host import aligned_empty
from tests.contract.test_compiling import nothing_compiled
from tests.helpers import assert_close, random

KEY = jax.random.key(0)
ONES = np.ones(2, np.float32)
# Each gives g(1), for a function g of a number.
USES = {
    "apply_function": lambda g: js.apply_function(g, np.eye(2), ONES).x[0],
    "by Lanczos": lambda g: js.apply_function(g, np.eye(2), ONES, method="lanczos").x[0],
    "trace_function": lambda g: js.trace_function(KEY, g, np.eye(2)).value / 2,
    "operator": lambda g: (js.operator(lambda x: g(1.0) * x, (2, 2)).H @ ONES)[0],
    "kernel_operator": lambda g: js.kernel_operator(lambda x, z: g(x * z), ONES).todense()[0, 1],
    "hessian": lambda g: js.hessian(
        lambda w, x: (g(x[0]) * w**2).mean() / 2, ONES[:1], np.ones(3), batch_size=2
    ).todense()[0, 0],
    "gauss_newton": lambda g: js.gauss_newton(
        lambda w, _: w, lambda out, _: g(1.0) * out @ out / 2, ONES, None, None
    ).diagonal()[0],
    "sweep": lambda g: js.experiments.sweep(KEY, lambda _, t: g(t / 2), [2], trials=1).errors[0, 0],
    "static sweep": lambda g: js.experiments.sweep(
        KEY, lambda _, t: g(t), [1.0], trials=1, static=True
    ).errors[0, 0],
}
uses = pytest.mark.parametrize("use", USES.values(), ids=USES)


@pytest.mark.sampled
@uses
@pytest.mark.parametrize("kind", [float, np.float64, jnp.float32, lambda s: np.full(1, s)])
def test_new_values_in_a_closure_are_used_and_compile_nothing(kind, use):
    def g(x):
        return jnp.exp(-x * s).sum()

    s, later = kind(0.1), kind(1.0)
    assert_close(use(g), np.exp(-0.1))
    s = later
    with nothing_compiled():
        assert_close(use(g), np.exp(-1))


def test_the_same_function_object_is_traced_again():
    def scaled(x, y=1):
        return s * x * y

    def trial(_, t):
        return s * t

    for s in (2.0, 3.0):
        assert js.apply_function(scaled, np.eye(2), ONES).x[0] == pytest.approx(s)
        assert (js.operator(scaled, (2, 2)) @ ONES)[0] == s
        assert js.kernel_operator(scaled, ONES).diagonal()[0] == s
        assert js.experiments.sweep(KEY, trial, [1], trials=1).errors == s


NESTED = {
    "scan": lambda s, x: lax.scan(lambda y, c: (s * y * c, y), x, jnp.ones(1))[0],
    "while": lambda s, x: lax.while_loop(lambda y: y[0] < s / 16, lambda y: s * y, x / 8) * 8,
    "cond": lambda s, x: lax.cond(x[0] > 0, lambda: s * x, lambda: x),
    "checkpoint": lambda s, x: lax.fori_loop(0, 1, jax.checkpoint(lambda _, y: s * y), x),
    "jit": lambda s, x: jax.jit(lambda y: np.float32(s * np.eye(2)) @ y)(x),
    "power": lambda s, x: (2 * x) ** float(np.log2(s)),
}


@pytest.mark.sampled
@pytest.mark.parametrize("fn", NESTED.values(), ids=NESTED)
def test_a_new_float_inside_a_loop_a_branch_or_a_jitted_function_is_used(fn):
    for s in (5.0, 7.0):
        assert_close(js.operator(functools.partial(fn, s), (2, 2)) @ ONES, s * ONES)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["scan", "while", "cond", "checkpoint"])
def test_a_new_array_inside_a_loop_or_a_branch_compiles_nothing(name):
    first, second = (functools.partial(NESTED[name], jnp.float32(s)) for s in (5, 7))
    assert_close(js.operator(first, (2, 2)) @ ONES, 5 * ONES)
    with nothing_compiled():
        assert_close(js.operator(second, (2, 2)) @ ONES, 7 * ONES)


@pytest.mark.parametrize("name", ["jit", "power"])
def test_a_jitted_function_s_new_array_or_a_new_exponent_compiles_nothing(name):
    js.operator(functools.partial(NESTED[name], 5.0), (2, 2)) @ ONES
    with nothing_compiled():
        assert_close(js.operator(functools.partial(NESTED[name], 7.0), (2, 2)) @ ONES, 7 * ONES)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
def test_an_array_changed_in_place_is_read_again(dtype):
    M = np.eye(2, dtype=dtype)
    gc.disable()  # JAX reuses its converted copy for as long as anything holds that
    try:
        first = js.operator(lambda x: M @ x, (2, 2))
        assert_close(first @ ONES, ONES)
        M *= 3
        assert_close((js.operator(lambda x: M @ x, (2, 2)) @ ONES, first @ ONES), (3 * ONES, ONES))
    finally:
        gc.enable()


def test_rules_that_differ_only_in_their_derivative_are_not_confused():
    def with_jvp(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda dx, *_: slope * dx)
        return identity

    def with_vjp(slope):
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, y: (slope * y,))
        return identity

    for rule in (with_jvp, with_vjp):
        for slope in (1.0, 2.0, np.full(2, 3.0), np.full(2, 4.0)):
            assert_close(js.operator(rule(slope), (2, 2)).H @ ONES, slope * ONES)
        with nothing_compiled():
            js.operator(rule(2.0), (2, 2)).H @ ONES


@pytest.mark.sampled
@uses
def test_neither_a_function_nor_what_it_closes_over_is_kept(use):
    def call():
        held = np.ones(3), jnp.ones(3)

        def g(x):
            return x * (held[0] @ held[1])

        assert_close(use(g), 3)
        return [weakref.ref(x) for x in (g, *held)]

    references = call()
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_only_so_many_programs_stay_compiled(monkeypatch):
    few = compiling.functools.lru_cache(4)(compiling._jit_for.__wrapped__)
    monkeypatch.setattr(compiling, "_jit_for", few)

    def live_after(powers):
        for power in powers:
            js.kernel_operator(lambda x, z, power=power: (x * z) ** power, ONES).diagonal()
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert live_after(range(2, 8)) >= live_after(range(8, 20))


def busy():
    """Work that keeps JAX's queue waiting for some tenths of a second, and gives zero."""
    M = jnp.zeros((1000, 1000))
    return jax.jit(lambda M: lax.fori_loop(0, 12, lambda _, M: M @ M, M)[0, 0]), M


N = 1500
X = np.ones(N, np.float32)
LATE = {
    "operator": lambda A, x: js.operator(lambda v: A @ v, A.shape) @ x,
    "hessian": lambda A, x: js.hessian(lambda w: ((A @ w) ** 2).sum(), x) @ x,
    "hessian's data": lambda A, x: js.hessian(lambda w, A: ((A @ w) ** 2).sum(), x, A) @ x,
    "hessian's parameters": lambda A, x: js.hessian(lambda A: (A**3).sum(), A) @ jnp.tile(x, N),
    "kernel": lambda A, x: js.kernel_operator(lambda p, q: (A[0] * p * q).sum(), x) @ x,
    "kernel's points": lambda A, x: js.kernel_operator(jnp.vdot, A[:300]) @ x[:300],
    "sum": lambda A, x: (js.operator(jnp.cumsum, A.shape) + A) @ x,
    "sketched_dot": lambda A, x: js.sketched_dot(KEY, A, x, t=4),
    "its weights": lambda A, x: js.sketched_dot(KEY, x[None], A, t=4),
    "transform": lambda A, x: js.Embedding(x, x[None], N).transform(A),
    "vmap": lambda A, x: jax.vmap(lambda x: js.approx_matmul(KEY, A, x, t=4))(x[None]),
    "grad": lambda A, x: jax.grad(lambda x: js.approx_matmul(KEY, A, x, t=4).sum())(x),
    "tree": lambda A, x: js.sketch_tree(js.countsketch(KEY, 4, N * N + N), [A, x]),
    "optimizer": lambda A, x: js.optim.compress(KEY, 1).update(
        A, js.optim.CompressState(x * x[:, None], x[:, None])
    )[0],
}


@pytest.mark.sampled
@pytest.mark.parametrize("call", LATE.values(), ids=LATE)
def test_an_array_may_be_overwritten_while_jax_is_still_busy(call, rng):
    (work, M), A = busy(), aligned_empty((N, N), np.dtype(np.float32))
    A[:] = random(rng, A.shape)
    expected = np.asarray(call(A.copy(), X + work(M)))
    found = call(A, X + work(M))
    A[:] = 0
    assert_close(found, expected)


@pytest.mark.slow
def test_scipy_operators_share_a_program_and_are_not_kept(rng):
    def calls(M):
        A, b = aslinearoperator(M), np.ones(len(M), np.float32)
        found = (
            js.svd(KEY, A, 1).s,
            (js.operator(lambda x: x[:1] + 0 * b, M.shape) + A) @ b[:5],
            jax.grad(lambda b: js.lstsq(KEY, A, b).x.sum())(b),
        )
        assert_close(
            found, (np.linalg.svdvals(M)[:1], M.sum(1) + 1, np.linalg.pinv(M).sum(0)), 1e-4
        )
        return weakref.ref(M)

    first = calls(random(rng, (9, 5)))
    with nothing_compiled():
        second = calls(random(rng, (9, 5)))
    gc.collect()
    assert first() is None and second() is None


def test_a_scipy_operator_lasts_as_long_as_what_was_built_on_it(rng):
    M, b = random(rng, (9, 5)), np.ones(9, np.float32)
    total = js.operator(jnp.cumsum, (5, 5)) @ aslinearoperator(M.T)
    program = jax.jit(lambda b: js.lstsq(KEY, aslinearoperator(M), b).x).lower(b).compile()
    _, pull = jax.vjp(lambda b: js.lstsq(KEY, aslinearoperator(M), b).x, b)
    gc.collect()
    inverse = np.linalg.pinv(M)
    expected = np.cumsum(M.sum(0)), inverse @ b, inverse.sum(0)
    assert_close((total @ b, program(b), pull(b[:5])[0]), expected, 1e-4)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_what_a_scipy_operator_raises_comes_through(error):
    def fail(x):
        raise error("from the operator")

    with pytest.raises(error, match="from the operator"):
        js.trace(KEY, LinearOperator((50, 50), fail, dtype=np.float32), queries=8)
