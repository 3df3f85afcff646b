"""Distortion and nearest-neighbour recall against t, for random and learned maps of digits."""

import jax
import numpy as np
from common import digits, finish, options, panels, save
from scipy.spatial.distance import cdist

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
ts, steps = ([16], 5) if args.small else ([8, 16, 24, 32, 40, 48], 500)
images, _ = digits()
train, held_out = images[:300], images[300:600]
maps = {
    "Gaussian": lambda t: js.embed(key, train, t=t, sketch=js.gaussian),
    "fast JL": lambda t: js.embed(key, train, t=t, sketch=js.fast_jl),
    "PCA": lambda t: js.pca(key, train, t),
    "learned": lambda t: js.learn_embedding(key, train, t=t, steps=steps),
}


def recall(transform):
    """The share of a held-out image's ten nearest training images that stay so."""
    true, found = (cdist(f(held_out), f(train)).argsort(1)[:, :10] for f in (np.asarray, transform))
    return (true[:, :, None] == found[:, None]).any(2).mean()


axes = panels(3)
print(f"{'map':>9} {'t':>3} {'training':>9} {'held out':>9} {'recall':>7}")
for name, fit in maps.items():
    table = []
    for t in ts:
        transform = fit(t).transform
        table.append(
            [
                *(js.distortion(A, transform(A)).relative for A in (train, held_out)),
                recall(transform),
            ]
        )
        print("{:>9} {:>3} {:>9.2f} {:>9.2f} {:>7.2f}".format(name, t, *table[-1]))
    for ax, column in zip(axes, np.transpose(table), strict=True):
        ax.plot(ts, column, "o-", label=name)
for ax, title in zip(axes, ("Training points", "Held-out points"), strict=False):
    ax.set(yscale="log", ylim=(0.005, 8))
    finish(ax, title, "dimension t", "worst relative distortion")
finish(axes[2], "Neighbours of held-out points", "dimension t", "recall of the 10 nearest")
save(args.out)
