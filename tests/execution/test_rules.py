"""A function's derivative rules are used as they were when it was given, and are compiled once."""

import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_derivatives import SymbolicZero

import jsketch as js
from tests.contract.test_compiling import nothing_compiled
from tests.helpers import assert_close, random

ONES = np.ones(3, np.float32)


@contextlib.contextmanager
def flags(*names):
    before = {name: jax.config.values[name] for name in names}
    for name in before:
        jax.config.update(name, True)
    try:
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def newest():
    """Turns on JAX's new implementations."""
    if "jax_custom_jvp3" not in jax.config.values:
        pytest.skip("this JAX has only a part of them")
    return flags("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3")


class Owner:
    """Each method makes an identity whose slope is `factor`."""

    factor = 1.0

    def vjp(self):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (f(x), None), lambda _, y: (self.factor * y,))
        return f

    def jvp(self):
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda x, dx: (f(*x), self.factor * dx[0]))
        return f

    def with_zeros(self):
        f = jax.custom_jvp(lambda x, y: x)

        def rule(x, dx):
            return x[0], (self.factor if isinstance(dx[1], SymbolicZero) else 7.0) * dx[0]

        f.defjvp(rule, symbolic_zeros=True)
        return lambda x: f(x, ONES)

    def with_integers(self):
        f = jax.custom_vjp(lambda i, x: (i, x, x))
        f.defvjp(lambda i, x: (f(i, x), i), lambda i, y: (None, self.factor * i * y[1]))
        return lambda x: f(1, x)[1]

    def in_a_loop(self):
        f = self.vjp()
        return lambda x: lax.fori_loop(0, 1, lambda _, y: f(y), x)

    def in_a_checkpoint(self):
        return jax.checkpoint(self.vjp())

    def in_another_rule(self):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, None), lambda _, y: jax.vjp(self.vjp(), y)[1](y))
        return f


KINDS = [name for name in vars(Owner) if name[0] != "_" and name != "factor"]


def slope(A):
    return jax.grad(lambda x: (A @ x).sum())(ONES).sum()


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        pytest.param(kind, setting, marks=[pytest.mark.slow] * (setting is newest or at > 2))
        for setting in (flags, newest)
        for at, kind in enumerate(KINDS)
    ],
)
def test_a_change_to_one_objects_rule_does_not_reach_anothers(kind, setting):
    jax.clear_caches()
    with setting():
        first, second = Owner(), Owner()
        A = js.operator(getattr(first, kind)(), (3, 3))
        assert_close(A @ ONES, ONES)
        first.factor = 5.0
        assert slope(js.operator(getattr(second, kind)(), (3, 3))) == 3
        assert slope(js.operator(getattr(first, kind)(), (3, 3))) == 15


def test_a_backward_rule_is_read_again_inside_a_jitted_function():
    owner = Owner()
    f = jax.jit(owner.vjp())
    for factor in (1.0, 6.0):
        owner.factor = factor
        assert slope(js.operator(f, (3, 3))) == 3 * owner.factor
    with nothing_compiled():
        slope(js.operator(f, (3, 3)))


def test_an_operator_keeps_the_rule_that_it_was_built_with():
    owner = Owner()
    owner.factor = 4.0
    A = js.operator(owner.vjp(), (3, 3))
    owner.factor = 5.0
    assert_close(A.H @ ONES, 4 * ONES)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3])
def test_rules_that_differ_only_in_a_higher_derivative(order):
    def exp(order, last):
        f = jax.custom_jvp(jnp.exp)
        f.defjvps(lambda dx, _, x: dx * (exp(order - 1, last)(x) if order > 1 else last))
        return f

    for last in (2.0, 3.0):

        def entry(x, last=last):
            return js.kernel_operator(lambda a, b: exp(order, last)(a), x[None]).diagonal()[0]

        for _ in range(order):
            entry = jax.grad(entry)
        assert entry(jnp.zeros(())) == last


def test_our_own_rules_are_told_apart_by_what_they_close_over(key, rng):
    X, w = random(rng, (40, 3)), random(rng, (3,))

    def product(t):
        return lambda w: js.sketched_dot(key, X, w, t=t)

    for t in (2, 32):
        expected = jax.grad(lambda w, t=t: product(t)(w) @ X[:, 0])(w)
        assert_close(js.operator(product(t), (40, 3)).H @ X[:, 0], expected)
    with nothing_compiled():
        js.operator(product(2), (40, 3)).H @ X[:, 0]


@pytest.mark.slow
def test_the_gradient_of_svd_follows_the_sketch_in_its_operator(key, rng):
    X, W = random(rng, (40, 3)), random(rng, (3, 3))

    def product(W, t):
        return lambda v: js.sketched_dot(key, X, W, t=t) @ v

    for t in (2, 32):
        found = jax.grad(lambda W, t=t: js.svd(key, js.operator(product(W, t), (40, 3)), 1).s[0])(W)
        U, _, Vh = np.linalg.svd(X @ W)
        expected = jax.grad(lambda W, t=t, u=U[:, 0], v=Vh[0]: u @ product(W, t)(v))(W)
        assert_close(found, expected, 1e-3)


def test_a_file_beside_the_package_is_not_ours():
    source = """
def identity(owner):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, dx: (x[0], owner.factor * dx[0]), symbolic_zeros=True)
    return lambda x: f(x) + 0
"""
    module = {"jax": jax}
    exec(compile(source, os.path.dirname(js.__file__) + "_user.py", "exec"), module)
    owner = Owner()
    A = js.operator(module["identity"](owner), (3, 3))
    owner.factor = 5.0
    assert slope(A) == 3
    assert slope(js.operator(module["identity"](owner), (3, 3))) == 15


@pytest.mark.parametrize("kind", ["jvp", "in_a_checkpoint"])
def test_jaxs_new_implementations_compile_once(kind):
    def adjoint(scale):
        f = getattr(Owner(), kind)()
        return js.operator(jax.checkpoint(lambda x: f(scale * x)), (3, 3)).H @ ONES

    with newest():
        first, second = jnp.float32(2), jnp.float32(3)
        adjoint(first)
        with nothing_compiled():
            assert_close(adjoint(second), 3 * ONES)
