import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jsketch as js
from jsketch.execution import platform
from tests.helpers import FAMILIES, assert_close, keys, on_cpu, random

pytestmark = pytest.mark.sampled


@pytest.fixture
def tree(rng):
    return {
        "a": random(rng, (7, 5)),
        "b": [jnp.asarray(random(rng, 50), jnp.bfloat16), np.arange(4), 2.5],
        "empty": np.zeros((0, 3)),
        "none": None,
    }


@pytest.mark.parametrize("family", FAMILIES)
def test_matches_the_flattened_vector(family, tree, key, rng, monkeypatch):
    monkeypatch.setattr(platform, "WORK", 64)  # so that the half-precision leaf goes in blocks
    flat, S, y = (
        np.concatenate([np.float32(x).ravel() for x in jax.tree.leaves(tree)]),
        family(key, 6, 90),
        random(rng, 6),
    )
    dense = np.asarray(S.todense())  # a GPU would round its products to TF32
    assert_close(js.sketch_tree(S, tree), dense @ flat)
    back = js.unsketch_tree(S, y, tree)
    assert jax.tree.map(np.shape, back) == jax.tree.map(np.shape, tree)
    assert (back["b"][0].dtype, back["b"][1].dtype) == (jnp.bfloat16, np.float32)
    assert_close(ravel_pytree(back)[0], y @ dense, 1e-2)
    assert_close(back["a"].ravel(), (y @ dense)[:35])


def test_under_every_transformation(rng):
    tree = [random(rng, (3, 4)), random(rng, 5)]

    def loss(key, tree):
        return (js.sketch_tree(js.sparse_sign(key, 6, 17), tree) ** 2).sum() / 2

    gradients = jax.jit(jax.vmap(jax.grad(loss, 1), (0, None)))(keys(2), tree)
    S = js.sparse_sign(keys(2)[1], 6, 17)
    assert_close([g[1] for g in gradients], js.unsketch_tree(S, js.sketch_tree(S, tree), tree))
    text = jax.export.export(jax.jit(loss), platforms=["cuda", "tpu"])(
        keys(2)[0], tree
    ).mlir_module()
    assert "custom_call" not in text


@on_cpu
def test_makes_no_flattened_copy(key):
    narrow = jnp.bfloat16 if jax.__version_info__ >= (0, 12) else np.int16  # see docs/scale.md
    tree = [jax.ShapeDtypeStruct((5000, 10000), dtype) for dtype in (np.float32, narrow)]
    compiled = jax.jit(js.sketch_tree).lower(js.sparse_sign(key, 4096, 10**8), tree).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**8
