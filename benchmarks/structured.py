"""Rotations, and sketches of per-example gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jsketch as js
from benchmarks.harness import KEY, Case, measure, normal
from benchmarks.record import Yardstick
from benchmarks.tables import size

T = 2048
KEYS = 5  # over which an error is averaged


def rotations():
    rotate, transform = jax.jit(lambda x: x @ js.rotation(KEY, x.shape[1]).T), jax.jit(js.hadamard)
    shapes = [(n, d) for d in (768, 4096, 11008) for n in (1, 64, 4096)]
    for n, d in (*shapes, (4096, 1000), (4096, 2047), (4096, 4099), (64, 8191)):
        x, padded = jnp.array(normal(n, d)), jnp.array(normal(n, 1 << (d - 1).bit_length()))
        yield Case(
            f"`rotation`, {n} vectors of length {d}",
            functools.partial(rotate, x),
            {
                Yardstick(f"`hadamard` of length {padded.shape[1]}"): functools.partial(
                    transform, padded
                )
            },
            calls=max(1, 2**21 // x.size),
        )


# A model is a function of `dense(name, h)`, which applies a layer, and of one example.
def perceptron(dense, x, y):
    h = jax.nn.relu(dense("second", jax.nn.relu(dense("first", x))))
    return -jax.nn.log_softmax(dense("last", h))[0, y]


def transformer(dense, x, y):
    tokens = len(x)
    h = jax.nn.standardize(x)
    q, k, v = (dense(name, h).reshape(tokens, 6, -1) for name in "qkv")
    weights = jax.nn.softmax(jnp.einsum("thw,shw->hts", q, k) / 8)
    x += dense("out", jnp.einsum("hts,shw->thw", weights, v).reshape(x.shape))
    x += dense("down", jax.nn.gelu(dense("up", jax.nn.standardize(x))))
    return ((x - jax.nn.one_hot(y, x.shape[1])) ** 2).mean()


MODELS = {
    "a 784-1024-1024-10 perceptron, 128 examples": (
        perceptron,
        {"first": (784, 1024), "second": (1024, 1024), "last": (1024, 10)},
        (128, 1, 784),
    ),
    "a transformer block of width 384, 32 examples of 32 tokens": (
        transformer,
        dict.fromkeys(["q", "k", "v", "out"], (384, 384))
        | {"up": (384, 1536), "down": (1536, 384)},
        (32, 32, 384),
    ),
}


def problem(model, layers, shape):
    """The loss, its parameters and the data."""
    rng = np.random.default_rng(1)
    params = {
        name: {
            "w": rng.standard_normal(s, np.float32) / s[0] ** 0.5,
            "b": np.zeros(s[1], np.float32),
        }
        for name, s in layers.items()
    }

    def loss(params, x, y):
        return model(lambda name, h: h @ params[name]["w"] + params[name]["b"], x, y)

    return loss, *jax.tree.map(jnp.array, (params, normal(*shape), np.arange(shape[0]) % 10))


def by_factors(loss, key, params, x, y):
    return js.sketch_gradients(js.layerwise(key, T, params), loss, params, x, y)


def by_forming(loss, key, params, x, y):
    S = js.sparse_sign(key, T, sum(leaf.size for leaf in jax.tree.leaves(params)))
    return jax.vmap(lambda x, y: js.sketch_tree(S, jax.grad(loss)(params, x, y)))(x, y)


def of_batch(loss, _, params, x, y):
    return jax.grad(lambda p: jax.vmap(loss, (None, 0, 0))(p, x, y).sum())(params)


def logra(model, k, key, params, x, y):
    """A k × k Kronecker sketch of each layer, from its inputs and its output gradients."""

    def tapped(taps, x, y):
        inputs = {}

        def dense(name, h):
            inputs[name] = jnp.pad(h, ((0, 0), (0, 1)), constant_values=1)  # for the bias
            return h @ params[name]["w"] + params[name]["b"] + taps[name]

        return model(dense, x, y), inputs

    def projected(key, h):
        n = h.shape[-1]
        return h if n <= k else h @ jax.random.rademacher(key, (n, k), h.dtype) / k**0.5

    taps = {name: jnp.zeros((x.shape[1], len(p["b"]))) for name, p in params.items()}
    slopes, inputs = jax.vmap(jax.grad(tapped, has_aux=True), (None, 0, 0))(taps, x, y)
    parts = [
        jnp.einsum("nta,ntb->nab", projected(first, inputs[name]), projected(second, slopes[name]))
        for name, (first, second) in zip(
            params, jax.random.split(key, (len(params), 2)), strict=True
        )
    ]
    return jnp.concatenate([part.reshape(len(x), -1) for part in parts], 1)


def _row(name, model, layers, shape):
    loss, *args = problem(model, layers, shape)
    each = jax.vmap(lambda p, x, y: ravel_pytree(jax.grad(loss)(p, x, y))[0], (None, 0, 0))
    G = np.asarray(jax.jit(each)(*args))
    gram = G @ G.T
    del G

    def error(fn):
        found = (np.asarray(fn(key, *args)) for key in jax.random.split(KEY, KEYS))
        return np.mean([np.linalg.norm(Y @ Y.T - gram) for Y in found]) / np.linalg.norm(gram)

    ours, formed, batch = (
        jax.jit(functools.partial(f, loss)) for f in (by_factors, by_forming, of_batch)
    )
    reached = error(ours)
    for k in (16, 24, 32, 48, 64, 96, 128, 192, 256):
        by_hand = jax.jit(functools.partial(logra, model, k))
        if error(by_hand) <= reached:
            break
    width = jax.eval_shape(by_hand, KEY, *args).shape[1]
    peers = {
        "`vmap` of `sketch_tree` with `sparse_sign`": formed,
        f"LoGra by hand, {width} numbers an example": by_hand,
        Yardstick("one gradient of the batch"): batch,
    }
    calls = {peer: functools.partial(fn, KEY, *args) for peer, fn in peers.items()}
    result = measure(Case(name, functools.partial(ours, KEY, *args), calls))
    for timing, fn in zip(
        [result.ours, *result.peers.values()], [ours, *peers.values()], strict=True
    ):
        timing.error = None if fn is batch else error(fn)
        timing.note = size(fn.lower(KEY, *args).compile().memory_analysis().temp_size_in_bytes)
    result.ours.extra_bytes = None
    return result


def example_gradients():
    return (_row(name, *spec) for name, spec in MODELS.items())


GROUPS = [rotations, example_gradients]
