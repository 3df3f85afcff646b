"""The size rules against the least t that works, and a published tail bound."""

import jax
import jax.numpy as jnp
import numpy as np
from common import finish, options, panels, save

import jsketch as js
from jsketch.experiments import sweep

args, key = options(__doc__), jax.random.key(0)
rank, trials, decays = (8, 10, [0, 1]) if args.small else (64, 200, [0, 0.25, 0.5, 0.75, 1, 1.5, 2])
eps, delta, ts = 0.25, 0.1, np.geomspace(32, 128 * rank, 17).astype(int)
matrices = jnp.stack([jnp.diag(np.arange(1.0, rank + 1) ** -decay) for decay in decays])
rules = "rank", "nuclear", "stable", "auto"


def trial(X, key):
    """The size that each rule chooses, and the error of one Gaussian sketch at each of `ts`."""
    sizes = [js.sketch_size(key, X, eps=eps, delta=delta, rule=rule) for rule in rules]
    sketches = [js.gaussian(key, t, rank).todense() for t in ts]
    changes = jnp.stack([S.T @ S for S in sketches]) - jnp.eye(rank)
    return jnp.stack(sizes), abs(jnp.linalg.eigvalsh(X @ changes @ X.T)).max(1)  # ‖X‖ is 1


def least_size(errors):
    quantiles = np.quantile(errors, 1 - delta, axis=0)
    return np.exp(np.interp(-np.log(eps), -np.log(quantiles), np.log(ts)))


experiment = jax.jit(jax.vmap(jax.vmap(trial, (None, 0)), (0, None)))
sizes, errors = experiment(matrices, jax.random.split(key, trials))

first, second = panels(2)
first.semilogy(decays, np.median(sizes, 1), "o-", label=rules)
first.semilogy(decays, list(map(least_size, errors)), "k--", label="least t that works")
finish(
    first,
    f"ε = {eps}, δ = {delta}, rank {rank}",
    "decay c of $σ_i = i^{-c}$",
    "sketch size t (rows)",
)

# Lemma 4 of Kyrillidis, Vlachos and Zouzias (2014):
# P(‖XGᵀ‖ ≥ ‖X‖_F/√t + ‖X‖ + τ‖X‖/√t) ≤ exp(−τ²/8).
t, taus = 64, np.linspace(-3, 5, 81)
for decay, X in ((decays[0], matrices[0]), (decays[-1], matrices[-1])):

    def tau(key, t, X=X):
        size = jnp.linalg.norm(X @ js.gaussian(key, t, rank).T, 2)
        return (size - 1) * jnp.sqrt(t) - jnp.linalg.norm(X)

    results = sweep(key, tau, [t], trials=25 * trials)
    rates = np.array([results.failure_rate(x)[0] for x in taus])
    second.semilogy(taus[rates > 0], rates[rates > 0], label=f"measured, c = {decay}")
second.semilogy(taus, np.exp(-(np.maximum(taus, 0) ** 2) / 8), "k--", label="bound, exp(−τ²/8)")
finish(
    second,
    f"Lemma 4 of Kyrillidis et al. (2014), t = {t}",
    r"τ, in $‖XG^T‖ = ‖X‖ + (‖X‖_F + τ‖X‖) / \sqrt{t}$",
    "probability of exceeding τ",
)
save(args.out)
