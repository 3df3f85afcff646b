"""One network trained plainly, and with less kept, less remembered or less sent at each step."""

import functools

import jax
import mnist
import optax
from common import finish, options, panels, save

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
steps, count = (5, 1) if args.small else (600, 5)
images, labels = mnist.load()
train, held_out = (images[:4000], labels[:4000]), (images[4000:], labels[4000:])
params, adam, sgd = mnist.initial(key), optax.adam(3e-3), optax.sgd(0.1, 0.9)


def size(tree):
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def activations(t):
    """The optimizer, the layers' product, and the bytes kept for the backward pass."""
    dot = functools.partial(js.sketched_dot, t=t) if t else mnist.exact_dot
    batch = images[: mnist.BATCH], labels[: mnist.BATCH], jax.random.key_data(key)
    backward = jax.vjp(lambda params: mnist.loss(params, *batch, dot), params)[1]
    return adam, dot, size(backward)


def moments(rank):
    optimizer = js.optim.low_rank(key, adam, rank, every=50) if rank else adam
    return optimizer, mnist.exact_dot, size(optimizer.init(params))


def traffic(rank):
    if not rank:
        return sgd, mnist.exact_dot, size(params)
    sent = sum(min(x.size, rank * sum(x.shape)) * x.itemsize for x in jax.tree.leaves(params))
    return optax.chain(js.optim.compress(key, rank), sgd), mnist.exact_dot, sent


TOOLS = [
    ("sketched_dot", activations, "t", [64, 32, 16, 8, 4], "kept for the backward pass"),
    ("optim.low_rank", moments, "rank", [32, 16, 8, 4, 2], "optimizer state"),
    ("optim.compress", traffic, "rank", [16, 8, 4, 2, 1], "sent at each step"),
]
for ax, (name, tool, knob, values, what) in zip(panels(3, sharey=True), TOOLS, strict=True):
    points = []
    for value in [None, *values[:count]]:
        optimizer, dot, nbytes = tool(value)
        found = mnist.accuracy(
            mnist.trained(key, optimizer, *train, steps=steps, dot=dot), *held_out
        )
        print(f"{name}, {knob} = {value or 'all'}: {nbytes / 1e3:.0f} kB {what}, {found:.1%} right")
        points.append((nbytes / 1e3, 100 * found))
        if value:
            ax.annotate(f"{knob} {value}", points[-1], (6, -3), textcoords="offset points", size=8)
    ax.semilogx(*zip(*points[1:], strict=True), "o", label="with the tool")
    ax.semilogx(*points[0], "ks", label="plain training")
    ax.margins(0.12)
    finish(ax, name, f"{what} (kB)", "held-out accuracy (%)")
save(args.out)
