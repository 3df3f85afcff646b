"""A family of your own against ours, and then a CountSketch with learned values."""

import jax
import jax.numpy as jnp
import optax
from common import finish, options, panels, save

import jsketch as js

args, key = options(__doc__), jax.random.key(0)
d, ts, trials, steps = (64, [8, 16], 5, 20) if args.small else (512, [8, 16, 32, 64], 100, 600)


def ternary(key, t, d):
    signs = jax.random.choice(key, jnp.array([-1.0, 0.0, 0.0, 0.0, 0.0, 1.0]), (t, d))
    return js.as_sketch(signs * (3 / t) ** 0.5)


def walks(key):
    """One matrix of the class. Each row is a random walk."""
    return jnp.cumsum(jax.random.normal(key, (20, d)), 1)


def error(S, X):
    Y = X @ S.T
    return jnp.linalg.norm(Y @ Y.T - X @ X.T) / jnp.linalg.norm(X) ** 2


@jax.jit
def learned(S, matrices):
    optimizer = optax.adam(0.03)

    def step(carry, X):
        values, state = carry
        slope = jax.grad(lambda values: error(S.with_values(values), X))(values)
        updates, state = optimizer.update(slope, state)
        return (optax.apply_updates(values, updates), state), None

    (values, _), _ = jax.lax.scan(step, (S.values, optimizer.init(S.values)), matrices)
    return S.with_values(values)


left, right = panels(2, sharey=True)
X = walks(key)
results = [
    js.experiments.error_vs_t(
        key, X, X.T, ts, trials=trials, sketch=family, norm="frobenius", static=family is ternary
    )
    for family in (js.countsketch, js.gaussian, ternary)
]
js.experiments.plot(results, ax=left, theory=False)
finish(left, "A new family against ours", "sketch size t (rows)", "relative Frobenius error")

training = jax.vmap(walks)(jax.random.split(jax.random.key(1), steps))
random = {t: js.countsketch(key, t, d).explicit() for t in ts}
trained = {t: learned(S, training) for t, S in random.items()}


def held_out(key, t):
    X = walks(key)
    return {"random values": error(random[t], X), "learned values": error(trained[t], X)}


results = js.experiments.sweep(jax.random.key(2), held_out, ts, trials=trials, static=True)
js.experiments.plot(results, ax=right)
finish(right, "One CountSketch, on new matrices", "sketch size t (rows)", "")
for name, found in results.items():
    print(f"Median errors with {name} at t = {ts}:", *(f"{x:.3f}" for x in found.median))
save(args.out)
