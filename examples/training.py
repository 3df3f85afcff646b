"""A small network trained through `approx_matmul`, beside the same one with exact products."""

import functools

import jax
import jax.numpy as jnp
import optax
from common import digits, finish, options, panels, save

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
steps, width = (5, 128) if args.small else (400, 1024)
images, labels = digits()
train, test = (images[:1200], labels[:1200]), (images[1200:], labels[1200:])
optimizer = optax.adam(3e-3)


def logits(params, images, product):
    return product(jax.nn.relu((images - images.mean()) @ params[0]), params[1])


@functools.partial(jax.jit, static_argnames="t")
def run(t):
    def loss(params, key):
        product = jnp.matmul if t is None else functools.partial(js.approx_matmul, key, t=t)
        return optax.softmax_cross_entropy_with_integer_labels(
            logits(params, train[0], product), train[1]
        ).mean()

    def step(state, key):
        params, memory = state
        value, gradient = jax.value_and_grad(loss)(params, key)  # a fresh sketch at each step
        updates, memory = optimizer.update(gradient, memory)
        wrong = (logits(params, test[0], jnp.matmul).argmax(1) != test[1]).mean()
        return (optax.apply_updates(params, updates), memory), (value, wrong)

    params = jax.random.normal(key, (64, width)) / 8, jnp.zeros((width, 10))
    return jax.lax.scan(step, (params, optimizer.init(params)), jax.random.split(key, steps))[1]


first, second = panels(2)
for t in (None, 256, 64):
    losses, wrong = run(t)
    label = "exact" if t is None else f"t = {t} of {width}"
    print(f"{label}: final loss {losses[-1]:.3f}, test error {wrong[-1]:.1%}")
    first.semilogy(losses, label=label)
    second.semilogy(wrong, label=label)
finish(first, "Training, through the sketch", "step", "cross-entropy (nats)")
finish(second, "Testing, with the exact product", "step", "share of digits misread")
save(args.out)
