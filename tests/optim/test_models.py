"""Stacked layers, Flax's boxes, absent gradients and bad steps, in both transformations."""

import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P

import jsketch as js
from tests.helpers import assert_close, flax_nnx, random
from tests.optim.test_conventions import KEY, PLAIN, both, first, gradients, run

MAKERS = {
    "low_rank": lambda **options: js.optim.low_rank(KEY, PLAIN, 2, every=2, **options),
    "compress": lambda **options: optax.chain(js.optim.compress(KEY, 2, **options), PLAIN),
}
makers = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@pytest.mark.sampled
@pytest.mark.parametrize("optimizer", [MAKERS["low_rank"](), js.optim.compress(KEY, 2)], ids=MAKERS)
@pytest.mark.parametrize(("name", "bad"), [("wide", np.nan), ("wide", np.inf), ("bias", -np.inf)])
def test_a_step_that_is_not_finite_shows_and_is_forgotten(name, bad, optimizer, rng):
    g = {k: x for k, x in gradients(rng, 4).items() if k in ("wide", "bias")}
    spoilt = {k: x.at[1].mul(1e25) for k, x in g.items()}
    spoilt[name] = spoilt[name].at[1, 0].set(bad)
    state, found = run(optimizer, spoilt)
    assert not np.isfinite(found[name][1]).all()

    def good(tree):
        return jax.tree.map(lambda x: x[np.array([0, 2, 3])], tree)

    assert_close((state, good(found)), run(optimizer, good(g)))


def test_apply_if_finite_inside_low_rank_keeps_its_count(rng):
    G = random(rng, (3, 8, 12))
    G[1:, 0, 0] = np.nan
    state, found = run(js.optim.low_rank(KEY, optax.apply_if_finite(PLAIN, 5), 2), G)
    assert state.inner.notfinite_count == 2
    assert not found[1:].any()


@pytest.mark.slow
@makers
def test_a_stack_equals_its_layers(make, rng):
    shapes = {"dense": (8, 12), "conv": (2, 2, 3, 8), "bias": (12,), "scale": ()}
    stack = {name: random(rng, (3, 5, *shape)) for name, shape in shapes.items()}
    stack["dense"][0, 1] = 0  # this layer's refreshes come a step late
    stem = random(rng, (3, 5, 8, 12))
    mask = {"stack": True, "stem": False}
    found = run(make(stacked=mask), {"stack": stack, "stem": stem})[1]
    layers = [{name: x[:, i] for name, x in stack.items()} for i in range(5)]
    apart, whole = run(make(), (layers, stem))[1]
    assert_close(found["stack"], jax.tree.map(lambda *x: np.stack(x, 1), *apart), 1e-4)
    assert_close(found["stem"], whole)


@makers
def test_a_stack_keeps_layers_of_low_rank_whole(make, rng):
    G = random(rng, (1, 8, 16, 2)) @ random(rng, (8, 2, 16))
    assert_close(run(make(stacked=True), G)[1], -0.1 * G, 1e-4)


@makers
def test_the_program_does_not_grow_with_the_layers(make):
    def lines(layers):
        G = jnp.ones((1, layers, 8, 12))
        return jax.jit(lambda G: run(make(stacked=True), G)).lower(G).as_text().count("\n")

    assert lines(40) == lines(5)


@makers
def test_every_form_of_mask(make):
    params = {"a": nn.Partitioned(jnp.ones((5, 8, 12)), ("x",)), "b": jnp.ones((8, 12))}

    def shapes(stacked):
        return jax.tree.map(jnp.shape, jax.eval_shape(make(stacked=stacked).init, params))

    def by_axes(params):
        return jax.tree.map(lambda x: x.ndim == 3, params)

    assert shapes(by_axes) == shapes(by_axes(params)) == shapes({"a": np.True_, "b": False})
    assert shapes(by_axes) != shapes(False)
    for wrong in ("a", 1, {"a": np.ones(5, bool)}, lambda _: 0.5):
        with pytest.raises(TypeError, match="stacked must hold only bools"):
            shapes(wrong)
    with pytest.raises(ValueError, match=r"stacked has the structure .*'c'"):
        shapes({"c": True})


@both
def test_a_gradient_of_none_gives_none_and_its_state_waits(optimizer, rng):
    params = {"a": random(rng, (8, 12)), "b": {"c": random(rng, (8, 12)), "d": random(rng, 3)}}
    state = optimizer.init(params)
    expected = optimizer.update(params, state, params)[0]["a"]
    for absent in (None, {"c": None, "d": None}):
        found, after = optimizer.update(params | {"b": absent}, state, params)
        assert found["b"] == absent
        assert_close(found["a"], expected)
        old, new = (x if hasattr(x, "bases") else x[0] for x in (state, after))
        assert_close([x["b"] for x in new[:2]], [x["b"] for x in old[:2]], 0)


@makers
def test_tree_map_params_reaches_the_moments_alone(make, rng):
    g = gradients(rng, 1)
    optimizer = make(stacked=lambda params: dict.fromkeys(params, False))
    state = jax.tree.map(jnp.ones_like, optimizer.init(first(g)))
    found = optax.tree_map_params(optimizer, lambda x, _: 0 * x, state, first(g))
    zeros = jax.tree.map(jnp.zeros_like, optax.tree_utils.tree_get(state, "trace"))
    assert_close(found, optax.tree_utils.tree_set(state, trace=zeros), 0)


NAMES = {"conv": (None, None, "in", "out"), "bias": ("out",), "wide": ("in", "out")}


def boxed(tree):
    return {k: nn.Partitioned(x, NAMES[k]) if k in NAMES else x for k, x in tree.items()}


def test_the_state_names_its_own_axes(rng):
    params = boxed(first(gradients(rng, 1)))
    params["stack"] = nn.Partitioned(jnp.ones((3, 12, 8)), ("layers", "in", "out"))
    mask = {name: name == "stack" for name in params}
    state = nn.get_partition_spec(MAKERS["low_rank"](stacked=mask).init(params))
    factors = nn.get_partition_spec(MAKERS["compress"](stacked=mask).init(params))[0].factors
    for name, layers, longer, shorter in [
        ("conv", (), "in", "out"),
        ("wide", (), "out", "in"),
        ("stack", ("layers",), "in", "out"),
    ]:
        assert state.bases[name] == factors[name] == P(*layers, shorter, None)
        assert state.waits[name] == P(*layers)
        assert state.inner[0].trace[name] == P(*layers, longer, None)
    assert state.inner[0].trace["bias"] == P("out")


@both
def test_boxes_change_no_step_and_a_state_with_the_parameters_names_resumes(optimizer, rng):
    g = gradients(rng, 3)
    state = run(optimizer, g)[0]
    expected = run(optimizer, g, state)[1]

    def is_tree(x):
        return isinstance(x, dict)

    saved = jax.tree.map(boxed, state, is_leaf=is_tree)  # as release b1d3e6c has it
    blank = optimizer.init(boxed(first(g)))
    restored = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(saved))
    for start in (saved, restored):
        found = run(optimizer, boxed(g), start)[1]
        assert jax.tree.structure(found) == jax.tree.structure(boxed(g))
        assert_close(found, expected)


def test_inner_may_hold_a_mask_with_the_parameters_boxes(rng):
    g = {"wide": gradients(rng, 2)["wide"]}
    inner = optax.masked(PLAIN, boxed({"wide": True}))
    found = run(js.optim.low_rank(KEY, inner, 2, every=2), boxed(g))[1]
    assert_close(found, run(MAKERS["low_rank"](), g)[1])


def nnx_trained(optimizer, inputs, names=None, **metadata):
    """The parameters and the state after two steps, with these names for the kernel's axes."""
    nnx = flax_nnx()
    kernel, bias = nnx.initializers.normal(0.3), nnx.initializers.zeros
    if names:
        kernel = nnx.with_partitioning(kernel, names, **metadata)
        bias = nnx.with_partitioning(bias, names[1:], **metadata)
    model = nnx.Linear(inputs, 16, kernel_init=kernel, bias_init=bias, rngs=nnx.Rngs(0))
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    @nnx.jit
    def step(model, trainer):
        trainer.update(model, jax.tree.map(lambda p: jnp.sin(9 * p + 1), nnx.state(model)))

    for _ in range(2):
        step(model, trainer)
    return nnx.state(model), trainer.opt_state


@both
def test_nnx_without_a_mesh(optimizer):
    found = nnx_trained(optimizer, 8, ("in", "out"), eager_sharding=False)
    assert_close(found, nnx_trained(optimizer, 8))
