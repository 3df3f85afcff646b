"""Tunes a ridge penalty by gradient descent through `lstsq`."""

import jax
import jax.numpy as jnp
import optax
from common import digits, options

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
images, labels = digits()
features = jnp.cos(2 * images @ js.gaussian(key, 40 if args.small else 300, 64).T * 3 + 1)
targets = jax.nn.one_hot(labels, 10)
optimizer = optax.adam(0.3)


def validation_error(log_ridge):
    fit = js.lstsq(key, features[:400], targets[:400], ridge=jnp.exp(log_ridge))
    return jnp.mean((features[400:] @ fit.x - targets[400:]) ** 2)


@jax.jit
def step(log_ridge, memory):
    error, slope = jax.value_and_grad(validation_error)(log_ridge)
    update, memory = optimizer.update(slope, memory)
    return log_ridge + update, memory, error


log_ridge = jnp.float32(-6)
memory = optimizer.init(log_ridge)
for number in range(2 if args.small else 81):
    ridge, (log_ridge, memory, error) = jnp.exp(log_ridge), step(log_ridge, memory)
    if number % 10 == 0:
        print(f"step {number:2}: ridge {ridge:.4f}, validation error {error:.5f}")
