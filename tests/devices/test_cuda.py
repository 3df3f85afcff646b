"""Each device runs the emulated CUDA kernels on its own shard. Needs four devices."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jsketch as js
from tests.helpers import assert_close, keys, random
from tests.kernels.cuda.card import lowered, needs_emulator

pytestmark = [needs_emulator, pytest.mark.sampled]


def on_a_grid(x, spec, kind):
    return jax.device_put(x, NamedSharding(jax.make_mesh((2, 2), ("x", "y"), (kind,) * 2), spec))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("family", [js.tiled, js.sparse_sign, js.srht])
def test_shards_of_rows_and_columns(family, kind, key, rng):
    S, A = family(key, 24, 3000), random(rng, (3000, 10))
    M, sharded = np.asarray(S.todense(), np.float64), on_a_grid(A, P("x", "y"), kind)

    def both(A):
        return S @ A, jax.grad(lambda A: ((S @ A) ** 2).sum() / 2)(A)

    program = lowered(both, sharded).compile()
    assert_close(program(sharded), (M @ A, M.T @ M @ A))
    assert "jsketch_cuda_" in program.as_text() and "all-gather" not in program.as_text()


@pytest.mark.parametrize("family", [js.tiled, js.sparse_sign, js.srht])
def test_a_sharded_batch(family, rng):
    A = random(rng, (4, 300, 6))
    sharded = on_a_grid(A, P("x", None, "y"), AxisType.Auto)
    each = jax.vmap(lambda key, A: family(key, 24, 300) @ A)
    program = lowered(each, keys(4), sharded).compile()
    assert_close(program(keys(4), sharded), each(keys(4), A))
    assert "jsketch_cuda_" in program.as_text() and "all-gather" not in program.as_text()
