"""Importance sampling against a JL sketch in the Frobenius norm, with the variance formulas."""

import jax
import numpy as np
from common import finish, options, panels, save

import jsketch as js

args, rng = options(__doc__), np.random.default_rng(0)
d, trials = (200, 5) if args.small else (4000, 100)
X, Y = rng.standard_normal((30, d)), rng.standard_normal((d, 30))
heavy = rng.lognormal(sigma=1.5, size=d)
cases = {
    "Terms of equal size": (X, Y),
    "Heavy terms in X alone": (X * heavy, Y),
    "The same heavy terms in both": (X * heavy, Y * heavy[:, None]),
}
for ax, (title, factors) in zip(panels(3, sharey=True), cases.items(), strict=True):
    results = [
        js.experiments.error_vs_t(
            jax.random.key(0),
            *factors,
            2 ** np.arange(3, 10),
            trials=trials,
            sketch=sketch,
            norm="frobenius",
        )
        for sketch in (js.gaussian, "importance")
    ]
    finish(
        js.experiments.plot(results, ax=ax),
        title,
        "sketch size t (rows)",
        "relative Frobenius error",
    )
save(args.out)
