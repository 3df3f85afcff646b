"""A scan follows a matrix whose rank drifts, and asks for the same error at every step."""

import jax
import jax.numpy as jnp
from common import finish, options, panels, save

import jsketch as js

args = options(__doc__)
n, d, steps = (16, 2048, 6) if args.small else (200, 8192, 60)
eps, max_t = 0.3, 2048
left_key, right_key, key = jax.random.split(jax.random.key(0), 3)
U = jnp.linalg.qr(jax.random.normal(left_key, (n, n)))[0]
V = jnp.linalg.qr(jax.random.normal(right_key, (d, n)))[0]


def step(key, time):
    key, own = jax.random.split(key)
    rank = 1 + 24 * jnp.sin(jnp.pi * time) ** 2
    A = (U * jax.nn.sigmoid(4 * (rank - 0.5 - jnp.arange(n)))) @ V.T
    embedding, stats = js.embed(own, A, eps=eps, error="additive", max_t=max_t, return_stats=True)
    Z = embedding.points  # of a fixed shape, and zero from stats.size on
    error = jnp.linalg.norm(Z @ Z.T - A @ A.T, 2) / jnp.linalg.norm(A, 2) ** 2
    return key, (rank, stats, error)


_, (ranks, stats, errors) = jax.lax.scan(step, key, jnp.linspace(0, 1, steps))
print(f"Sizes from {stats.size.min()} to {stats.size.max()}; the worst error is {errors.max():.2f}")

first, second = panels(2)
first.plot(stats.size, label="size chosen")
first.axhline(max_t, color="k", linestyle="--", label="max_t")
finish(first, f"The rank goes from 1 to {ranks.max():.0f} and back", "step", "sketch size t (rows)")
second.plot(errors, ".-", label="error reached")
second.axhline(eps, color="k", linestyle="--", label="eps")
second.set_ylim(0)
finish(second, f"{n} points of length {d}", "step", "‖ZZᵀ − AAᵀ‖ / ‖A‖²")
save(args.out)
