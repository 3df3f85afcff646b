import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jsketch as js
from jsketch.execution import platform
from jsketch.kernels.products.distances import squared_distances
from jsketch.kernels.runtime.library import use_kernels
from tests.contract.test_compiling import nothing_compiled
from tests.helpers import assert_close, on_cpu, random

paths = pytest.mark.parametrize("kernels", [True, False], ids=["kernels", "plain"])
# Each is a function of the module of arrays, the distance and the length scale.
MATERN = {
    "1/2": lambda xp, r, length: xp.exp(-r / length),
    "3/2": lambda xp, r, length: (1 + 3**0.5 * r / length) * xp.exp(-(3**0.5) * r / length),
    "5/2": lambda xp, r, length: (
        (1 + 5**0.5 * r / length + 5 * r**2 / (3 * length**2)) * xp.exp(-(5**0.5) * r / length)
    ),
}


def cauchy(r2):
    return 1 / (1 + r2)


def two_clusters(rng, n, d):
    """Far from the origin and from each other, with one point there three times."""
    X = random(rng, (n, d)) / d**0.5 + np.float32([[3000], [-1000]])[np.arange(n) % 2]
    X[[5, 9]] = X[3]
    return X


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["cpu", "gpu", "tpu"])
@pytest.mark.parametrize(("n", "m", "d"), [(333, None, 3), (290, None, 21), (70, 301, 130)])
def test_products_columns_and_the_diagonal(n, m, d, name, rng):
    X, Z = random(rng, (n, d)) / d**0.5, m and random(rng, (m, d)) / d**0.5
    M = cauchy(cdist(X, X if Z is None else Z, "sqeuclidean"))
    V, W = random(rng, (M.shape[1], 3)), random(rng, n, np.complex64)

    @jax.jit
    def uses(X, Z):
        K = js.distance_kernel(cauchy, X, Z)
        assert K.is_hermitian == (Z is None)
        return K @ V, (2 * K).T @ W, K.columns([4, 0]), K.diagonal(), K.todense()

    with js.work_limit(2**14), platform.changed(name=name):
        assert_close(uses(X, Z), (M @ V, 2 * M.T @ W, M[:, [4, 0]], np.diagonal(M), M))


@pytest.mark.slow
@hypothesis.given(st.integers(1, 300), st.integers(1, 300), st.integers(1, 300), st.booleans())
def test_distances_of_any_shape(n, m, d, wide):
    rng = np.random.default_rng(0)
    P, Q = (random(rng, (count, d), np.float64 if wide else np.float32) for count in (n, m))
    with jax.enable_x64(wide):
        found = squared_distances(P, Q)
    assert_close(found, cdist(P, Q, "sqeuclidean"), 1e-13 if wide else 1e-5)


@paths
@pytest.mark.parametrize("d", [2, 40])
def test_close_points_far_from_the_origin(d, kernels, rng):
    """Nine lost bits of 23 leave 6e-5."""
    for X in (two_clusters(rng, 90, d), random(rng, (90, d)) + np.float32(1e4)):
        with use_kernels(kernels):
            found = js.distance_kernel(lambda r2: r2 + 0, X).todense()
        np.testing.assert_allclose(found, cdist(X, X, "sqeuclidean"), rtol=1e-4, atol=0)


def test_points_are_moved_to_the_origin_before_they_are_rounded(rng):
    times = 1_700_000_000 + rng.integers(0, 50, 40)
    K = js.distance_kernel(cauchy, times, times[:7] + 0.25)
    assert_close(K.todense(), cauchy((times[:, None] - times[:7] - 0.25) ** 2))


def test_complex_points_and_values(rng):
    X, v = random(rng, (150, 2, 2), np.complex64) / 3, random(rng, 150, np.complex64)
    M = np.exp(1j * (abs(X[:, None] - X) ** 2).sum((2, 3)))
    with js.work_limit(2**14):
        K = js.distance_kernel(lambda r2: jnp.exp(1j * r2), X)
        assert_close((K @ v, K.H @ v), (M @ v, M.conj() @ v))
    assert not K.is_hermitian


@pytest.mark.sampled
@paths
@pytest.mark.parametrize("d", [2, 12])
@pytest.mark.parametrize("order", MATERN)
@pytest.mark.slow
def test_matern_gradients_with_equal_points(order, d, kernels, rng):
    """Against central differences in float64, which at a cusp give the mean of its slopes."""
    X, v = random(rng, (100, d)) / d**0.5, random(rng, 100)
    X[[7, 70, 71]] = X[[0, 60, 60]]
    at = np.float32(1.3), np.float32(0.7), X
    along = np.float32(1), np.float32(1), random(rng, X.shape)

    def ours(amplitude, length, X):
        def f(r2):
            return amplitude * MATERN[order](jnp, jnp.sqrt(r2 / length**2), 1)

        K = js.distance_kernel(f, X)
        return v @ (K @ v) + K.diagonal().sum() + K.columns([0, 60]).sum()

    def exact(amplitude, length, X):
        M = amplitude * MATERN[order](np, cdist(X, X), length)
        return v @ M @ v + np.trace(M) + M[:, [0, 60]].sum()

    def moved(i, h):
        return exact(
            *(np.float64(x) + h * (j == i) * np.float64(along[j]) for j, x in enumerate(at))
        )

    true = [(moved(i, 1e-6) - moved(i, -1e-6)) / 2e-6 for i in range(3)]
    with use_kernels(kernels), js.work_limit(2**14):
        slopes = jax.jit(jax.grad(ours, (0, 1, 2)))(*at)
        forward = jax.jit(lambda: jax.jvp(ours, at, along)[1])()
    assert_close([(x * y).sum() for x, y in zip(slopes, along, strict=True)], true, 1e-3)
    assert_close(forward, sum(true), 1e-3)


@pytest.mark.sampled
@pytest.mark.parametrize("d", [2, 40])
def test_gradients_in_close_points_far_from_the_origin(d, rng):
    X, v = two_clusters(rng, 60, d), random(rng, 60)
    found = jax.grad(lambda X: v @ (js.distance_kernel(cauchy, X) @ v))(X)
    differences = np.float64(X)[:, None] - X
    slopes = -np.outer(v, v) * cauchy((differences**2).sum(2)) ** 2
    assert_close(found, 4 * (slopes[..., None] * differences).sum(1), 1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_square_root_has_its_gradient_in_any_units(unit, rng):
    X = np.float32(rng.random(30) * unit)
    r = abs(np.float64(X)[:, None] - X) / unit

    def total(c):
        return js.distance_kernel(lambda r2: jnp.exp(-jnp.sqrt(c * r2) / unit), X).todense().sum()

    assert_close(jax.grad(total)(1.0), (-r / 2 * np.exp(-r)).sum(), 1e-4)


def test_a_jump_at_zero_keeps_its_gradient():
    def total(nugget):
        K = js.distance_kernel(lambda r2: jnp.exp(-jnp.sqrt(r2)) + nugget * (r2 == 0), np.arange(5))
        return K.todense().sum()

    assert jax.grad(total)(0.1) == 5


@pytest.mark.sampled
@pytest.mark.parametrize("d", [2, 10])
def test_second_derivatives_at_a_training_point_and_under_vmap(d, rng):
    X, v = random(rng, (20, d)) / 3, random(rng, 20)

    def ours(x):
        return (js.distance_kernel(cauchy, x[None], X) @ v)[0]

    def plain(x):
        return cauchy(((x - X) ** 2).sum(1)) @ v

    found, true = (jax.jit(jax.vmap(jax.hessian(f)))(X[:3]) for f in (ours, plain))
    assert_close(found, true, 1e-4)


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["distance", "two sets", "lopsided"])
def test_the_trace_on_a_basis_takes_half_the_tiles(form, rng):
    X, Z, V = random(rng, (200, 3)), random(rng, (200, 3)), random(rng, (200, 5), np.complex64)
    K = {
        "distance": lambda: js.distance_kernel(cauchy, X),
        "two sets": lambda: js.distance_kernel(cauchy, X, Z),
        "lopsided": lambda: js.kernel_operator(lambda x, z: jnp.exp(1j * x[0]) * (x @ z), X, Z),
    }[form]()
    with js.work_limit(2**14):
        found = (2 * K + K).trace_on(jnp.asarray(V))
    assert_close(found, 3 * np.trace(V.conj().T @ np.complex128(K.todense()) @ V), 1e-4)


@on_cpu
def test_memory_is_linear_forwards_and_backwards():
    def energy(X, length):
        return ((js.distance_kernel(lambda r2: jnp.exp(-jnp.sqrt(r2) / length), X) @ X) ** 2).sum()

    X = jax.ShapeDtypeStruct((100_000, 20), np.float32)
    for function in (energy, jax.grad(energy, (0, 1))):
        used = jax.jit(function).lower(X, 0.3).compile().memory_analysis().temp_size_in_bytes
        assert used < 100_000**2 * 4 / 100


def test_new_points_and_numbers_compile_nothing(rng):
    def product(X, length):
        return js.distance_kernel(lambda r2: cauchy(r2 / length), X) @ np.ones(30)

    product(rng.random((30, 2)), 0.3)
    X = rng.random((30, 2))
    with nothing_compiled():
        found = product(X, 0.4)
    assert_close(found, cauchy(cdist(X, X, "sqeuclidean") / 0.4).sum(1))
