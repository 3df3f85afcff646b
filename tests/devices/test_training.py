"""Training with a batch or a model that is spread over four devices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jsketch as js
from tests.devices.test_sharding import KEY, assert_moves_little, mesh
from tests.helpers import assert_close, random
from tests.optim.test_conventions import OPTIMIZERS, run

pytestmark = pytest.mark.sampled

kinds = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])


def slopes(x, w):
    return jax.grad(lambda x, w: jnp.tanh(js.sketched_dot(KEY, x, w, t=16)).sum(), (0, 1))(x, w)


@kinds
def test_sketched_dot_of_a_sharded_batch_moves_only_sketches(kind, rng):
    x, w = random(rng, (8, 64, 24)), random(rng, (24, 12)) / 5
    expected = slopes(x, w)
    with jax.set_mesh(mesh(4, kind)):
        placed = jax.device_put(x, P("x"))
        assert_close(jax.jit(slopes)(placed, w), expected, 1e-4)
        assert_moves_little(slopes, placed, w, limit=16 * 24 + 1)


def test_sketched_dot_in_shard_map_sketches_each_device_s_rows(rng):
    x, w = random(rng, (4, 64, 24)), random(rng, (24, 12)) / 5
    spread = jax.shard_map(slopes, mesh=mesh(4), in_specs=(P("x"), P()), out_specs=(P("x"), P()))
    assert_close(jax.jit(spread)(x, w)[1], sum(slopes(rows, w)[1] for rows in x), 1e-4)


@kinds
@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_optimizers_take_sharded_parameters(optimizer, kind, rng):
    G = [random(rng, (3, 16, 12)), random(rng, (3, 16, 16))]
    expected = run(optimizer, G)[1]
    with jax.set_mesh(mesh(4, kind)):
        found = jax.jit(lambda G: run(optimizer, G)[1])(jax.device_put(G, P(None, "x")))
    assert_close(found, expected, 1e-3)


def loss(params, x):
    return jnp.tanh(x @ params["w"] + params["b"]).mean()


def step_on_devices(optimizer, own):
    def step(params, state, x):
        return optimizer.update(jax.grad(loss)(own(params), x), state)

    specs = js.optim.CompressState(P("x"), P())
    init = jax.shard_map(optimizer.init, mesh=mesh(4), in_specs=P(), out_specs=specs)
    return init, jax.shard_map(
        step, mesh=mesh(4), in_specs=(P(), specs, P("x")), out_specs=(P(), specs)
    )


def test_compress_moves_only_factors(rng):
    params, x = {"w": random(rng, (96, 64)) / 10, "b": random(rng, 64)}, random(rng, (32, 96))
    init, step = step_on_devices(
        js.optim.compress(KEY, 2, axis_name="x"), lambda p: jax.lax.pcast(p, "x", to="varying")
    )
    alone, x = js.optim.compress(KEY, 2), jax.device_put(x, NamedSharding(mesh(4), P("x")))
    state, one = jax.jit(init)(params), alone.init(params)
    for _ in range(2):
        sent, state = jax.jit(step)(params, state, x)
        expected, one = alone.update(jax.grad(loss)(params, np.asarray(x)), one)
        assert_close(sent, expected, 1e-4)
    assert "all-reduce" in assert_moves_little(step, params, state, x, limit=96 * 2 + 1)


def test_compress_warns_of_gradients_that_have_crossed_already(rng):
    params = {"w": random(rng, (96, 64)), "b": random(rng, 64)}
    init, step = step_on_devices(js.optim.compress(KEY, 2, axis_name="x"), lambda p: p)
    with pytest.warns(UserWarning, match="pcast"):
        jax.eval_shape(step, params, jax.eval_shape(init, params), random(rng, (32, 96)))


def test_both_optimizers_run_a_whole_loop_inside_shard_map(rng):
    G = random(rng, (4, 3, 16, 12))
    inner = js.optim.low_rank(KEY, optax.sgd(0.1, 0.9), 2, every=2)
    shared, alone = (
        optax.chain(js.optim.compress(KEY, 3, axis_name=a), inner) for a in ("x", None)
    )

    def loop(G):
        return run(shared, G[0], shared.init(jnp.zeros((16, 12))))[1]

    found = jax.jit(jax.shard_map(loop, mesh=mesh(4), in_specs=P("x"), out_specs=P()))(G)
    assert_close(found, run(alone, G.mean(0))[1], 1e-3)
