"""The derivatives of kernel matrices where two points are equal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlogy

import jsketch as js
from tests.helpers import assert_close, random

slow = pytest.mark.slow


def by_distance(f, X):
    return js.distance_kernel(f, X)


def by_pairs(f, X):
    return js.kernel_operator(lambda x, z: f(jnp.sum((x - z) ** 2)), X)


forms = pytest.mark.parametrize("form", [by_distance, by_pairs])


@pytest.mark.parametrize(
    ("f", "X", "at", "slope"),
    [
        (lambda r2, a: jnp.exp(-jnp.sqrt(r2) / a), [*np.arange(40) / 4, 1e9], 0.1, 189.1),
        (lambda r2, a: jnp.exp(-jnp.sqrt(r2)) + a * (r2 == 0), np.linspace(0, 5e4, 40), 1e-3, 40),
        (lambda r2, a: jnp.exp(-(r2**a)), np.linspace(0, 10, 40), 0.05, -1052.8),
    ],
    ids=["outlier", "white noise", "power"],
)
def test_no_small_distance_stands_in_for_zero(f, X, at, slope):
    def total(a):
        return js.distance_kernel(lambda r2: f(r2, a), np.float32(X)).todense().sum()

    found = jax.jit(lambda a: (jax.grad(total)(a), jax.jacfwd(total)(a)))(at)
    np.testing.assert_allclose(found, slope, rtol=3e-4)


def test_a_norm_of_scaled_differences(rng):
    X, lengths = random(rng, (9, 2)), np.float32([0.5, 2])

    def total(lengths):
        K = js.kernel_operator(lambda x, z: jnp.exp(-jnp.linalg.norm((x - z) / lengths)), X)
        return K.todense().sum() + K.diagonal().sum()

    squares = ((np.float64(X)[:, None] - X) / lengths)[~np.eye(9, dtype=bool)] ** 2
    r = np.sqrt(squares.sum(1))
    assert_close(jax.jit(jax.grad(total))(lengths), np.exp(-r) / r @ squares / lengths, 1e-4)


@jax.custom_vjp
def own_root(x):
    return jnp.sqrt(x)


own_root.defvjp(lambda x: (own_root(x), x), lambda x, g: (g / (2 * jnp.sqrt(x)),))


def matern(r2, a, b):
    r = jnp.sqrt(3 * r2 / b**2)
    return a * (1 + r) * jnp.exp(-r)


def sinc(r2, a, b):
    r = jnp.sqrt(r2 / b)
    return jnp.where(r2 > 0, a * jnp.sin(r) / r, a**2)


def looped(r2, a, b):
    return lax.fori_loop(1, 3, lambda i, total: total + a * jnp.exp(-jnp.sqrt(i * r2 / b)), 0 * a)


KERNELS = {
    "matern": matern,
    "power": lambda r2, a, b: a * jnp.exp(-((r2 / a) ** b)),
    "power by a logarithm": lambda r2, a, b: a * jnp.exp(-jnp.exp(b * jnp.log(r2 / a))),
    "three halves": lambda r2, a, b: a**2 / (1 + (r2 / b) ** 1.5),
    "noise": lambda r2, a, b: jnp.exp(-jnp.sqrt(r2 * b)) + jnp.sqrt(a) * (r2 == 0),
    "sinc": sinc,
    "thin plate": lambda r2, a, b: a * xlogy(r2 / b, r2 / b) + b**2,
    "mixture": lambda r2, a, b: jnp.array([a, b]) @ jnp.exp(-jnp.sqrt(r2 / jnp.array([b, a]))),
    "cancelling": lambda r2, a, b: a**2 - jnp.sqrt(a - a * jnp.exp(-r2 / b)),
    "angle": lambda r2, a, b: a**2 * jnp.exp(-jnp.arccos(1 / (1 + r2 / b))),
    "branch": lambda r2, a, b: lax.cond(r2 < 1, matern, lambda r2, a, b: b / r2, r2, a, b),
    "loop": looped,
    "checkpoint": jax.checkpoint(matern),
    "complex": lambda r2, a, b: a**2 * jnp.exp(1j * jnp.sqrt(r2 / b)),
}


def differences(fn, at, h):
    """Central ones, of values alone, with an axis for the parameters last."""
    return np.stack([(fn(at + e) - fn(at - e)) / (2 * h) for e in h * np.eye(len(at))], -1)


@slow
@pytest.mark.parametrize(
    ("name", "form"), [*((name, by_distance) for name in KERNELS), ("power", by_pairs)]
)
def test_two_orders_in_the_parameters(name, form, rng, x64):
    f = KERNELS[name]
    X, v, at = rng.normal(size=(7, 2)), rng.normal(size=7), np.array([1.3, 0.7])
    X[5] = X[1]
    D = ((X[:, None] - X) ** 2).sum(2)

    def ours(at):
        K = form(lambda r2: f(r2, *at), X)
        return (v @ (K @ v) + K.diagonal().sum()).real

    @jax.jit
    def plain(at):
        M = jnp.vectorize(lambda r2: f(r2, *at))(D)
        return (v @ M @ v + jnp.trace(M)).real

    first = differences(plain, at, 1e-5)
    second = differences(lambda at: differences(plain, at, 1e-4), at, 1e-4)
    modes = jax.grad(ours), jax.jacfwd(ours), jax.hessian(ours), jax.jacrev(jax.grad(ours))
    found = jax.jit(lambda at: [mode(at) for mode in modes])(at)
    assert_close(found, [first, first, second, second], 1e-5)


@slow
@forms
def test_a_rule_of_the_user_s_with_an_infinite_slope(form):
    X = np.arange(5.0)
    r = abs(X[:, None] - X)

    def total(c):
        return (form(lambda r2: jnp.exp(-own_root(c * r2)), X) @ jnp.ones(5)).sum()

    assert_close(jax.grad(total)(1.0), (-r / 2 * np.exp(-r)).sum())


@slow
@pytest.mark.parametrize(
    ("use", "form"), [("solve", by_distance), ("logdet", by_pairs), ("pivots", by_distance)]
)
def test_solvers(use, form, key, rng, x64):
    X, y, at = rng.normal(size=(12, 2)), rng.normal(size=12), np.array([1.3, 0.7])
    X[5] = X[1]

    @jax.jit
    def ours(at):
        K = form(lambda r2: KERNELS["power"](r2, *at), X)
        if use == "solve":
            return y @ js.solve_psd(key, K, y, shift=0.1, method="cg", tol=1e-11).x
        if use == "logdet":
            return js.logdet(key, K, shift=0.1).value
        return (js.pivoted_cholesky(key, K, 4)[0] ** 2).sum()

    assert_close(jax.jit(jax.grad(ours))(at), differences(ours, at, 1e-5), 1e-5)


@slow
@forms
def test_a_smooth_kernel_keeps_its_fourth_derivative_in_a_point(form):
    def entry(x):
        return form(lambda r2: (1 + r2) ** -1.5, jnp.stack([x, 0.0])).todense()[0, 1]

    assert_close(jax.jit(jax.grad(jax.grad(jax.grad(jax.grad(entry)))))(0.0), 24 * 15 / 8)


def test_faults_still_show_in_the_gradient():
    def slope(f, x):
        return jax.grad(lambda a: js.distance_kernel(lambda r2: f(r2, a), [x], [0.0]).diagonal()[0])

    missing = slope(lambda r2, a: a * jnp.log1p(r2), np.nan)
    overflowing = slope(lambda r2, a: (a * r2) ** -1.2, 1e-10)  # of a finite entry
    assert not np.isfinite(jax.jit(lambda a: (missing(a), overflowing(a)))(1.0)).any()
