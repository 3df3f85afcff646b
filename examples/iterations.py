"""Power, subspace and Krylov iteration against passes over the data, with and without a gap."""

import jax
import numpy as np
from common import finish, options, panels, save

import jsketch as js

jax.config.update("jax_enable_x64", True)
args, key, k = options(__doc__), jax.random.key(0), 5
n, counts = (60, [1]) if args.small else (600, [0, 1, 2, 4, 6, 9, 13, 20])
slope = np.linspace(1, 0, n)
spectra = {
    "A gap: σ₆ = 0.7 σ₅": np.where(np.arange(n) < k, 1, 0.7) * slope,
    "No gap: evenly spaced values": slope,
}
# Each with its passes for q iterations. The power method does its k vectors in turn.
methods = {
    "power, with deflation": (
        lambda A, q: js.power_iteration(key, A, k, iters=q).U,
        lambda q: 2 * k * q + 3,
    ),
    "subspace": (lambda A, q: js.subspace_iteration(key, A, k, iters=q), lambda q: 2 * q + 2),
    "block Krylov": (lambda A, q: js.block_krylov(key, A, k, iters=q), lambda q: 2 * q + 2),
}
for ax, (title, s) in zip(panels(2), spectra.items(), strict=True):
    A = js.experiments.synthetic_matrix(key, (2 * n, n), s)
    for name, (basis, passes) in methods.items():
        missed = [1 - ((basis(A, q).T @ A) ** 2).sum() / (s[:k] ** 2).sum() for q in counts]
        ax.loglog(
            [passes(q) for q in counts], np.maximum(np.array(missed), 1e-15), "o-", label=name
        )
    finish(ax, title, "passes over A", f"share of the top {k} values' energy missed")
save(args.out)
