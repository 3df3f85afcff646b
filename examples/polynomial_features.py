"""Random features for the polynomial kernel (1 + x · z)³, from structured sketches."""

import jax
import jax.numpy as jnp
import numpy as np
from common import digits, finish, options, panels, save

import jsketch as js

args = options(__doc__)
count, sides, trials = (200, [4, 6], 2) if args.small else (1797, [4, 6, 8, 12, 16], 10)
images, labels = (x[:count] for x in digits())
X = images - images.mean(0)
X = np.hstack([X / np.linalg.norm(X, axis=1, keepdims=True), np.ones((count, 1), np.float32)])
kernel = (X @ X.T) ** 3  # the inner products of x ⊗ x ⊗ x, which has 65³ entries
train = count // 2


def by_khatri_rao(keys, side):
    return js.khatri_rao(*(js.rademacher(key, side**3, X.shape[1]) for key in keys))


def by_kron(keys, side):
    return js.kron(*(js.rademacher(key, side, X.shape[1]) for key in keys))


@jax.jit
def scores(K):
    """The error of a kernel matrix, and the held-out accuracy of ridge regression with it."""
    targets = jax.nn.one_hot(labels[:train], 10)
    weights = jnp.linalg.solve(K[:train, :train] + jnp.eye(train), targets)
    right = (K[train:, :train] @ weights).argmax(1) == labels[train:]
    return jnp.linalg.norm(K - kernel) / jnp.linalg.norm(kernel), right.mean()


def trial(make, side, seed):
    S = make(jax.random.split(jax.random.key(seed), 3), side)
    features = S.apply_outer(*[X[:, None]] * 3)  # each point is one term
    return scores(features @ features.T)


axes, ts = panels(2), [side**3 for side in sides]
for name, make in {"khatri_rao": by_khatri_rao, "kron": by_kron}.items():
    found = np.array([[trial(make, side, seed) for seed in range(trials)] for side in sides])
    error, accuracy = np.median(found[-1], 0)
    print(f"{name}, t = {ts[-1]}: kernel error {error:.2f}, accuracy {accuracy:.1%}")
    for ax, values in zip(axes, found.T, strict=True):
        ax.semilogx(ts, np.median(values, 0), "o-", label=name)
        ax.fill_between(ts, *np.quantile(values, [0.1, 0.9], 0), alpha=0.2)
print(f"The exact kernel: accuracy {scores(kernel)[1]:.1%}")
axes[0].set_yscale("log")
axes[1].axhline(scores(kernel)[1], color="k", linestyle="--", label="exact kernel")
finish(axes[0], "The kernel matrix", "features t", "relative error, Frobenius norm")
finish(axes[1], "Ridge regression on the digits", "features t", "held-out accuracy")
save(args.out)
