import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from tests.contract.test_compiling import nothing_compiled
from tests.helpers import assert_close, gaussian_kernel, gaussian_kernel_operator, on_cpu, random


def lopsided(x, z):
    return jnp.exp(1j * jnp.sum(x)) / (1 + jnp.linalg.norm(x - 2 * z))


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("n", "m", "point"), [(1501, 733, (3,)), (1, 5, (2, 2)), (900, 1, (1,)), (130, 70, (1500,))]
)
def test_products_columns_and_the_diagonal(n, m, point, rng):
    X, Z = (random(rng, (count, *point)) / 30 for count in (n, m))
    P, Q = X.reshape(n, 1, -1), Z.reshape(m, -1)
    M = np.exp(1j * P.sum(2)) / (1 + np.linalg.norm(P - 2 * Q, axis=2))
    K, V, W = js.kernel_operator(lopsided, X, Z), random(rng, (m, 2)), random(rng, n, np.complex64)
    assert_close(
        (K @ V, K.H @ W, K.columns([m - 1, 0]), K.T.columns([0]), K.diagonal(), K.todense()),
        (M @ V, M.conj().T @ W, M[:, [-1, 0]], M.T[:, :1], np.diagonal(M), M),
    )


def test_gradients_reach_the_points_and_the_closure(rng):
    X, v = np.float32(rng.random((800, 2))), random(rng, 800)

    def dense(X, length):
        return jnp.exp(-((X[:, None] - X) ** 2).sum(2) / (2 * length**2))

    found, true = (
        jax.jit(jax.grad(lambda *a, K=K: ((K(*a) @ v) ** 2).sum(), (0, 1)))(X, 0.3)
        for K in (gaussian_kernel_operator, dense)
    )
    assert_close(found, true, 1e-4)


@on_cpu
def test_only_a_block_is_held_forwards_and_backwards():
    def energy(X, length):
        return ((gaussian_kernel_operator(X, length) @ X) ** 2).sum()

    X = jax.ShapeDtypeStruct((50_000, 20), np.float32)
    for function in (energy, jax.grad(energy, (0, 1))):
        used = jax.jit(function).lower(X, 0.3).compile().memory_analysis().temp_size_in_bytes
        assert used < 50_000**2 * 4 / 100


def test_new_points_and_numbers_compile_nothing(rng):
    gaussian_kernel_operator(rng.random((30, 2)), 0.3) @ np.ones(30)
    X = rng.random((30, 2))
    with nothing_compiled():
        found = gaussian_kernel_operator(X, 0.4) @ np.ones(30)
    assert_close(found, gaussian_kernel(X, 0.4).sum(1))


SHORT = {
    "norm": lambda x, z: jnp.exp(-jnp.linalg.norm((x - z) / jnp.arange(1, 4))),
    "dot": lambda x, z: (1 + x @ z) ** 2 + jnp.vdot(x > 0, z),
    "product": lambda x, z: jnp.prod(jnp.where(x > z, jnp.cos(x - z), 1) + jnp.minimum(x, 0.5)),
    "whole vectors": lambda x, z: jnp.cumsum(jax.nn.relu(x - z))[1:].sum() + abs(x - z).max(),
    "matrix": lambda x, z: (x - z) @ jnp.tri(3) @ (x + z),
}


@pytest.mark.sampled
@pytest.mark.parametrize("kernel", SHORT.values(), ids=SHORT)
def test_short_vectors_are_written_out_with_the_same_values_and_gradients(kernel, rng):
    X, Z = random(rng, (9, 3)), random(rng, (7, 3))
    forms = (
        lambda X: js.kernel_operator(kernel, X, Z).todense(),
        lambda X: jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(X, Z),
    )
    found, true = ((K(X), jax.grad(lambda X, K=K: (K(X) ** 2).sum())(X)) for K in forms)
    assert_close(found, true)
