"""Finds the training points whose gradients are most like a query's, from sketches of them."""

import jax
import jax.numpy as jnp
from common import digits, options
from jax.flatten_util import ravel_pytree
from network import loss, trained

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
images, labels = (x[: 100 if args.small else 1500] for x in digits())
queries = 5  # the first few are held out
params = trained(key, images[queries:], labels[queries:], 30)
S = js.sparse_sign(key, 512, sum(leaf.size for leaf in jax.tree.leaves(params)))


def most_alike(flatten):
    gradients = jax.jit(jax.vmap(lambda *point: flatten(jax.grad(loss)(params, *point))))(
        images, labels
    )
    unit = gradients / jnp.linalg.norm(gradients, axis=1, keepdims=True)
    return jax.lax.top_k(unit[:queries] @ unit[queries:].T, 5)[1] + queries


sketched, exact = (
    most_alike(lambda g: js.sketch_tree(S, g)),
    most_alike(lambda g: ravel_pytree(g)[0]),
)
print(f"Each gradient of {S.shape[1]} numbers is kept as {S.shape[0]}.")
for label, found, true in zip(labels, sketched.tolist(), exact.tolist(), strict=False):
    print(f"A {label} is most like points {found}, labelled {labels[found]};", end=" ")
    print(f"{len({*found} & {*true})} of 5 agree with the full gradients.")
