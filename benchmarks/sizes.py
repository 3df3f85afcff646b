"""Sizes that are chosen from an error inside `jit`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jsketch as js
from benchmarks.harness import KEY, Case, normal, with_spectrum
from benchmarks.ranks import capped_ranks

EPS = 0.2
product = functools.partial(js.approx_matmul, KEY, eps=EPS)


def _factors(n, d, spectrum):
    X = normal(n, d) if spectrum is None else with_spectrum((n, d), spectrum)
    return jnp.array(X), jnp.array(X.T)


def traced_sizes():
    jitted, exact = jax.jit(product), jax.jit(jnp.matmul)
    for n, d, name, spectrum in (
        (100, 2000, "σᵢ = 1/i", 1 / np.arange(1, 101)),
        (512, 32768, "σᵢ = 1/i", 1 / np.arange(1, 513)),
        (1024, 65536, "σᵢ = 1/i", 1 / np.arange(1, 1025)),
        (1024, 65536, "30 equal σᵢ", np.ones(30)),
        (2048, 16384, "σᵢ = 1/i", 1 / np.arange(1, 513)),
        (400, 8192, "flat", None),
        (1024, 16384, "flat", None),
        (1024, 65536, "flat", None),
    ):
        X, Y = _factors(n, d, spectrum)
        size = int(product(X, Y, return_stats=True)[1].size)
        yield Case(
            f"jitted `approx_matmul(eps={EPS})`, {n} × {d} × {n}, {name}; size {size}",
            lambda X=X, Y=Y: jitted(X, Y),
            {
                "the eager call": lambda X=X, Y=Y: product(X, Y),
                "jitted `X @ Y`": lambda X=X, Y=Y: exact(X, Y),
            },
        )
    yield _mixed_ranks(64, 400, 4096)
    yield _mixed_ranks(8, 768, 16384)


def _mixed_ranks(count, n, d):
    rng = np.random.default_rng(0)
    ranks = np.geomspace(1, n, count).round().astype(int)
    X = jnp.stack([rng.standard_normal((n, r), np.float32) @ normal(r, d) for r in ranks])
    Y = X.mT
    mapped = jax.jit(jax.vmap(product))
    looped = jax.jit(functools.partial(jax.lax.map, lambda pair: product(*pair)))
    name = f"`vmap` of it over {count} matrices of {n} × {d}, of ranks 1 to {n}"
    return Case(name, lambda: mapped(X, Y), {"`lax.map`": lambda: looped((X, Y))})


GROUPS = [traced_sizes, capped_ranks]
