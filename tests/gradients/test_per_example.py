"""Each model's sketches are compared with the dense matrix times JAX's own gradients."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads

import jsketch as js
from jsketch.execution import platform
from jsketch.execution.compiling import _jit_for
from jsketch.gradients import per_example
from tests.helpers import assert_close, assert_unbiased, flax_nnx, keys, random

T = 5
RNG = np.random.default_rng(0)
X = random(RNG, (3, 2, 8))  # three examples of two tokens
TOKENS = np.array([[0, 11], [5, 5], [-1, 3]], np.int32)


def weights(**shapes):
    return {name: jnp.asarray(random(RNG, shape)) / 3 for name, shape in shapes.items()}


def total(y):
    return jnp.sin(y.astype(jnp.promote_types(y.dtype, np.float32))).sum()


def attention(p, x):
    q, k = (jnp.einsum("td,dhw->thw", x, p[name]) for name in "qk")
    mixed = jnp.einsum("hts,shw->thw", jax.nn.softmax(jnp.einsum("thw,shw->hts", q, k)), k)
    return total(jnp.einsum("thw,hwd->td", mixed, p["o"]))


def stacked(wrap):
    def loss(p, x):
        def layer(h, w):
            return jnp.tanh(h @ w["w"] + w["b"] + h @ p["shared"].T), None

        return total(lax.scan(wrap(layer), x, {"w": p["w"], "b": p["b"]})[0])

    return loss, weights(w=(2, 8, 8), b=(2, 8), shared=(8, 8)), X, 2


def nested(p, x):
    def block(h, w):
        return lax.scan(lambda h, w: (jnp.tanh(h @ w), None), h, w)[0], None

    return total(lax.scan(block, x, p["w"])[0])


def in_half(p, x):
    return total(x.astype(jnp.bfloat16) @ p["w"].astype(jnp.bfloat16))


@jax.custom_vjp
def doubled_slope(x):
    return x


doubled_slope.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))
W = weights(w=(8, 8))
TABLE = weights(e=(12, 8))
# The loss, its parameters, the data, and how many leaves must take the short way.
MODELS = {
    "dense": (
        lambda p, x: total(x @ p["w"] + p["b"]) * p["s"],
        weights(w=(8, 6), b=(6,), s=()),
        X,
        1,
    ),
    "one vector": (lambda p, x: total(p["w"] @ x[0]), weights(w=(6, 8), unused=(4, 4)), X, 1),
    "attention": (attention, weights(q=(8, 2, 4), k=(8, 2, 4), o=(2, 4, 8)), X, 3),
    "permuted": (
        lambda p, x: total(jnp.einsum("tab,dcba->tcd", x.reshape(2, 2, 4), p["w"])),
        weights(w=(3, 2, 4, 2)),
        X,
        1,
    ),
    "sides mixed": (
        lambda p, x: total(jnp.einsum("td,hdw->thw", x, p["w"])),
        weights(w=(2, 8, 4)),
        X,
        0,
    ),
    "experts": (
        lambda p, x: total(jnp.einsum("ed,edw->ew", x, p["w"])),
        weights(w=(2, 8, 9)),
        X,
        1,
    ),
    "reshaped": (lambda p, x: total(x @ p["w"].reshape(8, 8)), weights(w=(8, 2, 4)), X, 1),
    "cut elsewhere": (lambda p, x: total(x @ p["w"].reshape(8, 8)), weights(w=(4, 16)), X, 0),
    "scaled": (lambda p, x: total(x @ (-(0.3 * p["w"]) * x[0, 0] / 2)), W, X, 1),
    "masked": (lambda p, x: total(x @ (p["w"] * np.tri(8, dtype=np.float32))), W, X, 0),
    "decay": (lambda p, x: total(x @ p["w"].T @ p["w"]) + (p["w"] ** 2).sum(), W, X, 1),
    "own rule": (lambda p, x: total(x @ doubled_slope(p["w"])), W, X, 1),
    "half": (in_half, W, X, 1),
    "lookup": (lambda p, i: total(p["e"][i] * 3), TABLE, TOKENS, 1),
    "lookup outside": (lambda p, i: total(p["e"][i * 3]), TABLE, TOKENS, 1),
    "lookup clipped": (
        lambda p, i: total(jnp.take(p["e"], i * 3, 0, mode="clip")),
        TABLE,
        TOKENS,
        1,
    ),
    "lookup mapped": (lambda p, i: total(jax.vmap(lambda j: p["e"][j])(i)), TABLE, TOKENS, 1),
    "lookup of columns": (lambda p, i: total((2 * p["e"]).T[i % 8]), TABLE, TOKENS, 1),
    "lookup of parts": (lambda p, i: total(p["e"][i, :3]), TABLE, TOKENS, 0),
    "lookup permuted": (
        lambda p, i: total(p["e"].transpose(1, 0, 2).reshape(12, 8)[i]),
        weights(e=(3, 4, 8)),
        TOKENS,
        1,
    ),
    "tied": (lambda p, i: total(jnp.tanh(p["e"][i]) @ p["e"].T), TABLE, TOKENS, 1),
    "convolution": (
        lambda p, x: total(lax.conv(x[None], p["k"], (1,), "SAME")),
        weights(k=(4, 2, 3)),
        X,
        0,
    ),
    "remat": (jax.checkpoint(attention), weights(q=(8, 2, 4), k=(8, 2, 4), o=(2, 4, 8)), X, 3),
    "scan": stacked(lambda layer: layer),
    "scan of remat": stacked(jax.checkpoint),
    "nested scans": (nested, weights(w=(2, 2, 8, 8)), X, 1),
    "branch": (lambda p, x: lax.cond(x[0, 0] > 0, lambda: total(x @ p["w"]), lambda: 0.0), W, X, 0),
}


@pytest.fixture
def short(monkeypatch):
    """For each leaf of the latest call, whether it was sketched from its factors."""
    found = []

    def spy(gradient, lengths, t):
        pairs, rest = choose(gradient, lengths, 0)  # at t = 0, forming a leaf is never the cheaper
        found.append(bool(pairs))
        return pairs, rest

    choose = per_example._cheaper_form
    monkeypatch.setattr(per_example, "_cheaper_form", spy)
    return found


def formed(gradient, *data):
    return jax.jit(jax.vmap(lambda *example: ravel_pytree(gradient(*example))[0]))(*data)


def check(key, name, short):
    loss, params, data, count = MODELS[name]
    S = js.layerwise(key, T, params)
    expected = jax.jit(lambda G: G @ S.T)(formed(lambda x: jax.grad(loss)(params, x), data))
    found = js.sketch_gradients(S, loss, params, data)
    assert_close(found, expected, 2**-7 if name == "half" else 1e-5)
    assert sum(short) == count


@pytest.mark.sampled
@pytest.mark.parametrize("name", MODELS)
def test_rows_are_the_sketches_of_the_gradients(key, name, short):
    check(key, name, short)


@pytest.mark.parametrize("name", ["sides mixed", "cut elsewhere", "masked", "lookup of parts"])
def test_a_gradient_that_only_resembles_the_factors_is_formed(key, name, short):
    loss, params, data, _ = MODELS[name]
    jax.eval_shape(lambda: js.sketch_gradients(js.layerwise(key, T, params), loss, params, data))
    assert short == [False]


@pytest.mark.slow
def test_flax_linen(key, short):
    nn = pytest.importorskip("flax.linen", exc_type=ImportError)

    class Block(nn.Module):
        @nn.compact
        def __call__(self, h, _):
            h += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(h))
            return h + nn.Dense(8)(nn.gelu(nn.Dense(16)(h))), None

    class Model(nn.Module):
        @nn.compact
        def __call__(self, tokens):
            table = nn.Embed(12, 8)
            h = nn.Conv(8, (3,))(table(tokens))
            each = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}, "length": 2}
            return table.attend(nn.scan(nn.remat(Block), **each)()(h, None)[0])

    params = jax.jit(Model().init)(key, TOKENS[0])

    def loss(params, tokens):
        return total(Model().apply(params, tokens))

    S = js.layerwise(key, T, params)
    expected = formed(lambda x: jax.grad(loss)(params, x), TOKENS) @ S.T
    assert_close(js.sketch_gradients(S, loss, params, TOKENS), expected, 1e-4)
    assert sum(short) == 7  # the table, attention's four, and two dense layers


@pytest.mark.slow
def test_flax_nnx_with_a_shared_layer(key, short):
    nnx = flax_nnx()
    rngs = nnx.Rngs(0)
    shared = nnx.Linear(8, 8, rngs=rngs)
    norm = nnx.BatchNorm(8, use_running_average=True, rngs=rngs)
    model = nnx.Sequential(nnx.Embed(12, 8, rngs=rngs), shared, jnp.tanh, norm, shared)

    def loss(model, tokens):
        return total(model(tokens))

    S = js.layerwise(key, T, model)
    expected = [js.sketch_tree(S, nnx.grad(loss)(model, x)) for x in TOKENS]
    assert_close(js.sketch_gradients(S, loss, model, TOKENS), np.array(expected))
    assert sum(short) == 2


@pytest.mark.slow
def test_equinox(key, short):
    model = eqx.nn.Embedding(12, 8, key=key), eqx.nn.MultiheadAttention(2, 8, key=key)
    model += (eqx.nn.MLP(8, 4, 8, 1, key=key),)

    def loss(model, tokens):
        h = jax.vmap(model[0])(tokens % 12)
        return total(jax.vmap(model[2])(model[1](h, h, h)))

    S = js.layerwise(key, T, eqx.filter(model, eqx.is_array))
    expected = formed(lambda x: eqx.filter_grad(loss)(model, x), TOKENS) @ S.T
    assert_close(js.sketch_gradients(S, loss, model, TOKENS), expected)
    assert sum(short) == 7


@pytest.mark.slow
def test_any_sketch_batches_shared_scalars_and_wrt(key):
    params = weights(w=(8, 6), frozen=(6, 6))

    def loss(p, x, scale, key):
        return scale * total(x @ p["w"] @ p["frozen"] + jax.random.normal(key))

    wrt = {"w": True, "frozen": False}
    G = formed(lambda x, key: jax.grad(loss)(params, x, 2.0, key)["w"], X, keys(3))
    shapes = jax.eval_shape(lambda: params)
    for S in js.layerwise(key, T, shapes, wrt=wrt), js.sparse_sign(key, T, 48):
        found = js.sketch_gradients(S, loss, params, X, 2.0, keys(3), wrt=wrt, batch_size=2)
        assert_close(found, G @ S.T)
        assert js.sketch_gradients(S, loss, params, X[:0], 2.0, keys(3)[:0], wrt=wrt).shape == (
            0,
            T,
        )


@pytest.mark.slow
def test_no_gradient_is_held_for_each_example(key):
    params = weights(first=(512, 512), stack=(2, 512, 512), table=(512, 512))

    def loss(p, token):
        h = p["table"][token] @ p["first"]
        return total(
            lax.scan(jax.checkpoint(lambda h, w: (jnp.tanh(h @ w), None)), h, p["stack"])[0]
        )

    def sketches(p, tokens):
        return js.sketch_gradients(js.layerwise(key, 64, p), loss, p, tokens)

    program = jax.jit(sketches).lower(params, np.zeros((64, 2), np.int32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 64 * 512 * 512 * 4 / 8


@pytest.mark.slow
def test_layerwise_is_an_ordinary_sketch(key, rng):
    tree = weights(a=(3, 2, 4), b=(5,), c=(0, 3), d=(), e=(4, 1))
    S = js.layerwise(key, T, tree)
    M = np.asarray(S.todense())
    flat, unravel = ravel_pytree(tree)
    y = random(rng, T)
    A = scipy.sparse.random(len(flat), 4, 0.3, random_state=0, dtype=np.float32)
    assert_close(js.sketch_tree(pickle.loads(pickle.dumps(S)), tree), M @ flat)
    assert_close(js.sketch_tree(S, [flat[:7], flat[7:]]), M @ flat)
    assert_close(js.unsketch_tree(S, y, tree), unravel(M.T @ y))
    assert_close(S @ A, M @ A.toarray())
    half = jax.tree.map(lambda x: x.astype(jnp.bfloat16), tree)
    assert_close(js.sketch_tree(S, half), M @ flat, 2**-6)


@pytest.mark.slow
def test_layerwise_is_unbiased_with_the_variance_of_khatri_rao():
    """Its rows are nearly independent, also when there are far more of them than columns."""
    tree = weights(a=(2, 3), b=(2,))
    M = jax.vmap(lambda key: js.layerwise(key, 64, tree).todense())(keys(2000))
    assert_unbiased(np.einsum("kti,ktj->kij", M, M), np.eye(8))
    a, b = np.full(2, 0.5**0.5), np.full(3, 3**-0.5)
    errors = ((M[..., :6] @ np.kron(a, b)) ** 2).sum(1) - 1
    assert (errors**2).mean() <= 8 / 64


def test_a_list_of_labels_is_an_array(key):
    def loss(p, label):
        assert jnp.shape(label) == ()
        return p["e"][label].sum()

    call = functools.partial(js.sketch_gradients, js.layerwise(key, T, TABLE), loss, TABLE)
    assert jax.eval_shape(lambda: call([1, 2, 3])).shape == (3, T)


def test_a_function_with_the_wrong_parameters_is_named(key):
    with pytest.raises(TypeError, match=r"wrt must be.*\(path, leaf\)"):
        js.layerwise(key, T, W, wrt=eqx.is_array)
    with pytest.raises(TypeError, match=r"sketch must take the arguments \(key, t, d\)"):
        js.embed(key, X[0], t=2, sketch=js.rotation)


def test_wrong_arguments_are_named(key):
    loss = MODELS["scaled"][0]
    S = js.layerwise(key, T, W)
    for args, error, message in [
        ((np.ones((T, 64)), loss, W, X), TypeError, "S must be a Sketch"),
        ((S, None, W, X), TypeError, "loss must be a function"),
        ((S, loss, weights(w=(4, 16)), X), ValueError, "same params and wrt"),
        ((js.srht(key, T, 9), loss, W, X), ValueError, "d=64"),
        ((S, loss, W), ValueError, "first axis"),
        ((S, loss, W, X, X[:2]), ValueError, "first axis"),
        ((S, loss, W, scipy.sparse.eye(3)), TypeError, "dense arrays"),
        ((S, lambda p, x: x @ p["w"], W, X), ValueError, r"one number.*\(2, 8\)"),
    ]:
        with pytest.raises(error, match=message):
            js.sketch_gradients(*args)


@pytest.mark.slow
def test_it_nests_in_jit_vmap_and_grad_and_compiles_once(key, x64):
    loss, params, data, _ = MODELS["scan of remat"]
    params, data = jax.tree.map(jnp.float64, (params, data))

    def sketches(key, params, data):
        return js.sketch_gradients(js.layerwise(key, T, params), loss, params, data)

    each = jax.jit(jax.vmap(sketches, (0, None, None)))(keys(2), params, data)
    assert_close(each[1], sketches(keys(2)[1], params, data), 1e-12)
    check_grads(jax.jit(lambda *args: sketches(key, *args)), (params, data), 1)
    before = _jit_for.cache_info().misses
    sketches(key, jax.tree.map(jnp.sin, params), data + 1)
    assert before == _jit_for.cache_info().misses


@pytest.mark.slow
def test_an_accelerator_s_form_gives_the_same_rows(key, short):
    with platform.changed(name="gpu"):
        check(key, "scan", short)
