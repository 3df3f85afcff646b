"""Product error against t for each sketch family, and against wall time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from common import finish, options, panels, photo_patches, save, seconds

import jsketch as js
from jsketch.experiments import error_vs_t, plot, synthetic_matrix

args, key = options(__doc__), jax.random.key(0)
d, trials, ts = (512, 3, [16, 64]) if args.small else (4096, 40, 2 ** np.arange(5, 12))
families = [
    js.gaussian,
    js.rademacher,
    js.sparse_sign,
    js.countsketch,
    js.srht,
    js.fast_jl,
    js.tiled,
    "importance",
]
axes = synthetic_matrix(key, (128, d), np.ones(128), coherence=1)
data = {
    "Photo patches": photo_patches(d, 4).T,
    "Coherent: 128 coordinate axes": jax.random.permutation(key, axes, 1),
}
top, bottom = panels(2, 2)
for ax, (title, X) in zip(top, data.items(), strict=True):
    chosen = families[2:4] if args.small else families
    results = [error_vs_t(key, X, X.T, ts, trials=trials, sketch=f) for f in chosen]
    plot(results, ax=ax, theory=False)
    ax.plot(ts, results[0].median[-1] * np.sqrt(ts[-1] / np.array(ts)), "k--", label="1/√t")
    finish(ax, title, "sketch size t (rows)", "relative spectral error")


def error(C, exact):
    return js.spectral_norm(key, C - exact) / js.spectral_norm(key, exact)


keys, timed = (
    jax.random.split(key, trials // 3),
    (js.countsketch, js.sparse_sign, js.srht, js.tiled),
)
for ax, side in zip(bottom, (2, 6 if args.small else 18), strict=True):
    Y = jnp.array(photo_patches(16 * d, side))
    X, exact = Y.T, Y.T @ Y
    for family in (js.sparse_sign,) if args.small else timed:
        product = functools.partial(js.approx_matmul, X=X, Y=Y, sketch=family)
        sizes = [64] if args.small else [32, 128, 512, 2048, 8192]
        times = [1e3 * seconds(functools.partial(product, key, t=t), 31) for t in sizes]
        errors = [np.mean([error(product(k, t=t), exact) for k in keys]) for t in sizes]
        ax.loglog(times, errors, "o-", color=f"C{families.index(family)}", label=family.__name__)
    ax.axvline(
        1e3 * seconds(functools.partial(jnp.matmul, X, Y)),
        color="k",
        linestyle="--",
        label="exact product",
    )
    finish(
        ax,
        f"{len(X)} × {len(Y)} × {len(X)}",
        "warm time (ms), as t grows from 32 to 8192",
        "relative spectral error",
    )
save(args.out)
