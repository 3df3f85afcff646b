"""Data on one of several devices keeps the methods that need it whole. Needs four devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jsketch as js
from jsketch.execution import platform
from tests.devices.test_sharding import KEY, assert_moves_little, mesh
from tests.helpers import assert_close, with_eigenvalues, with_spectrum

pytestmark = pytest.mark.sampled

RNG = np.random.default_rng(0)
VALUES = 1 / np.arange(1, 301) ** 0.5
A = with_spectrum(RNG, (4000, 300), VALUES)
K = with_eigenvalues(RNG, np.linspace(1, 2, 600))


def svd(A):
    result, stats = js.svd(KEY, A, 30, return_stats=True)
    return result.s, stats


def solve(K):
    result, stats = js.solve_psd(KEY, K, np.ones(600, np.float32), return_stats=True)
    return result.x, stats


CASES = {
    "svd": (svd, A, VALUES[:30], "gram", "lanczos"),
    "solve_psd": (solve, K, np.linalg.solve(np.float64(K), np.ones(600)), "direct", "cg"),
}


@pytest.mark.parametrize("how", ["eager", "jit", "vmap"])
@pytest.mark.parametrize("name", CASES)
def test_data_on_one_device_keeps_its_method(name, how):
    call, data, true, method, _ = CASES[name]
    data = jax.device_put(data, jax.devices()[2])
    if how == "vmap":
        found, stats = jax.tree.map(lambda x: x[0], jax.vmap(call)(data[None]))
    else:
        found, stats = (jax.jit(call) if how == "jit" else call)(data)
    assert stats.method_name == method
    assert_close(found, true, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_data_that_only_jit_shards_is_not_gathered(name):
    """Its type, while it is traced, is that of data on one device."""
    call, data, true, _, method = CASES[name]
    sharded = jax.jit(call, in_shardings=NamedSharding(mesh(4), P("x")))
    found, stats = sharded(data)
    assert stats.method_name == method
    assert_close(found, true, 1e-3)
    assert_moves_little(sharded, data, limit=data.size // 2)


@pytest.mark.slow
def test_the_gradient_of_a_log_determinant_is_exact_on_one_device():
    gradient = jax.jit(jax.grad(lambda K: js.logdet(KEY, K).value))
    assert_close(gradient(K), np.linalg.inv(np.float64(K)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["one device", "automatic", "explicit", "shard_map"])
def test_an_accelerators_kernel_product_has_the_same_gradient_wherever_its_points_lie(how):
    def loss(X):
        return jnp.sin(js.distance_kernel(lambda r2: jnp.exp(-r2), X) @ X[:, 0]).sum()

    def formed(X):
        return jnp.sin(jnp.exp(-((X[:, None] - X) ** 2).sum(-1)) @ X[:, 0]).sum()

    X = 30 * A[:800, :2].reshape(4, 200, 2)
    gradient, placed = jax.vmap(jax.grad(loss)), X
    if how == "shard_map":
        gradient = jax.shard_map(gradient, mesh=mesh(4), in_specs=P("x"), out_specs=P("x"))
    elif how != "one device":
        kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
        placed = jax.device_put(X, NamedSharding(mesh(4, kind), P(None, "x")))
    with js.work_limit(2**15), platform.changed(name="gpu"):
        found = jax.jit(gradient)(placed)
    assert_close(found, jax.vmap(jax.grad(formed))(X), 2e-4)
