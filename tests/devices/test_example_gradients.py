"""Examples that are spread over devices keep their own gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jsketch as js
from tests.helpers import assert_close, random

pytestmark = pytest.mark.sampled

X = random(np.random.default_rng(0), (8, 2, 6))
PARAMS = {"w": random(np.random.default_rng(1), (2, 6, 6)), "b": np.ones(6, np.float32)}


def loss(params, x):
    return jax.lax.scan(lambda h, w: (jnp.tanh(h @ w + params["b"]), None), x, params["w"])[0].sum()


def sketches(key, params, x):
    rows = js.sketch_gradients(js.layerwise(key, 5, params), loss, params, x)
    return rows @ js.rotation(key, 5).T


@pytest.mark.parametrize("how", ["auto", "explicit", "shard_map"])
def test_sharded_examples(key, how):
    expected = sketches(key, PARAMS, X)
    mesh = jax.make_mesh(
        (4,), ("data",), (AxisType.Explicit if how == "explicit" else AxisType.Auto,)
    )
    x = jax.device_put(X, NamedSharding(mesh, P("data")))
    call = sketches
    if how == "shard_map":
        call = jax.shard_map(call, mesh=mesh, in_specs=(P(), P(), P("data")), out_specs=P("data"))
    with jax.set_mesh(mesh):
        found = jax.jit(call)(key, PARAMS, x)
    assert_close(found, expected)
    assert found.sharding.spec[:1] == ("data",)
