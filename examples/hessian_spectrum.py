"""The top Hessian eigenvalues of a small network, as optax trains it."""

import jax
from common import digits, options
from network import loss, trained

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
images, labels = (x[: 100 if args.small else 1000] for x in digits())
for steps in (10,) if args.small else (10, 100, 1000):
    H = js.hessian(lambda params: loss(params, images, labels), trained(key, images, labels, steps))
    top, total = js.eigh(key, H, 5), js.trace(key, H, queries=100)
    values = ", ".join(f"{w:.3g}" for w in top.w)
    print(f"After {steps} steps: {values} (converged: {top.converged});", end=" ")
    print(f"trace {total.value:.3g} ± {total.stderr:.1g} over {H.shape[0]} parameters")
