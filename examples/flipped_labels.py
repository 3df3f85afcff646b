"""Finds flipped labels by their influence on a clean held-out loss, from sketched gradients."""

import jax
import jax.numpy as jnp
import numpy as np
from common import digits, finish, options, panels, save
from network import loss, trained
from scipy.stats import spearmanr

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
count, width, ts, trials = (
    (200, 32, [64, 256], 2) if args.small else (1400, 512, [8, 32, 128, 512, 2048], 10)
)
images, labels = (x[: count + 390] for x in digits())
flipped = np.arange(count) < count // 10
labels[: count // 10] += np.random.default_rng(0).integers(1, 10, count // 10)
labels %= 10
params = trained(key, images[:count], labels[:count], 60, width)


def harm(gradients):
    """How far a step on each training point hurts the 20 held-out points that it hurts most.

    To first order, that influence is minus the inner product of two gradients.
    """
    influence = -gradients[:count] @ gradients[count:].T
    return jax.lax.top_k(influence, 20)[0].mean(1)


def found(scores):
    """The share of the flipped labels that are among as many of the most harmful points."""
    return flipped[np.argsort(-scores)[: flipped.sum()]].mean()


def sketched_harm(key, t):
    return harm(js.sketch_gradients(js.layerwise(key, t, params), loss, params, images, labels))


whole = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))(params, images, labels)
whole = jnp.hstack([leaf.reshape(len(images), -1) for leaf in jax.tree.leaves(whole)])
exact = np.asarray(harm(whole))
print(f"Whole gradients of {whole.shape[1]} numbers find {found(exact):.0%} of the flipped labels.")

agreement, recall = np.zeros((2, len(ts), trials))
for i, j in np.ndindex(agreement.shape):
    scores = np.asarray(jax.jit(sketched_harm, static_argnums=1)(jax.random.key(j), ts[i]))
    agreement[i, j], recall[i, j] = spearmanr(scores, exact).statistic, found(scores)
for t, rho, share in zip(ts, np.median(agreement, 1), np.median(recall, 1), strict=True):
    print(f"t = {t}: rank correlation {rho:.2f} with the exact scores; {share:.0%} found.")

first, second = panels(2)
for ax, values in ((first, agreement), (second, recall)):
    ax.semilogx(ts, np.median(values, 1), "o-", label="sketched gradients")
    ax.fill_between(ts, *np.quantile(values, [0.1, 0.9], 1), alpha=0.2)
second.axhline(found(exact), color="k", linestyle="--", label="whole gradients")
finish(first, "Agreement with the exact ranking", "sketch size t", "Spearman's correlation")
finish(second, "Flipped labels found", "sketch size t", f"share in the top {flipped.sum()}")
save(args.out)
