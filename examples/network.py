"""A small classifier of digits, which several examples study."""

import jax
import jax.numpy as jnp
import optax


def loss(params, images, labels):
    logits = jnp.tanh(images @ params["hidden"] + params["bias"]) @ params["out"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def trained(key, images, labels, steps, width=64):
    optimizer = optax.adam(1e-2)
    params = {
        "hidden": jax.random.normal(key, (64, width)) / 8,
        "bias": jnp.zeros(width),
        "out": jnp.zeros((width, 10)),
    }

    def step(_, state):
        updates, memory = optimizer.update(jax.grad(loss)(state[0], images, labels), state[1])
        return optax.apply_updates(state[0], updates), memory

    return jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]
