"""Calibrates the constants of the size rules in jsketch/sizes/rules.py.

For a Gaussian sketch and Y = Xᵀ, the error is ‖Σ (W/t − I) Σ‖ with W a Wishart matrix. This
simulates it in NumPy alone, finds the least t for each spectrum, eps and delta, and prints the
constants that cover them all with a margin. The tests check the rules on other spectra.
"""

import itertools

import numpy as np

from jsketch.sizes import rules
from jsketch.sizes.spectrum import Spectrum

EPS, DELTA, TRIALS, MARGIN = (0.05, 0.1, 0.25, 0.5), (0.01, 0.03, 0.1), 3000, 1.1
INDEX = np.arange(1.0, 65)
SPECTRA = {
    **{f"{r} equal": np.ones(r) for r in (1, 2, 4, 16, 64)},
    **{f"i^-{c}": INDEX**-c for c in (0.25, 0.5, 1, 2)},
    "0.9^i": 0.9 ** (INDEX - 1),
    "1, then 0.2": np.where(INDEX == 1, 1, 0.2),
    "3 ones, then 0.5": np.where(INDEX <= 3, 1, 0.5),
}


def gaussian_errors(rng, s, t, trials):
    """Samples of the error at size t, for singular values s with s[0] = 1."""
    r = len(s)
    if t < r:
        root = rng.standard_normal((trials, r, t), np.float32)
    else:  # Bartlett's decomposition costs the same for every t
        root = np.tril(rng.standard_normal((trials, r, r), np.float32), -1)
        root[:, range(r), range(r)] = np.sqrt(rng.chisquare(t - np.arange(r), (trials, r)))
    root *= s[:, None] / np.sqrt(t)
    return abs(np.linalg.eigvalsh(root @ root.mT - np.diag(s**2).astype(np.float32))).max(1)


def least_sizes(rng, s):
    """The least t for each (eps, delta), by interpolating quantiles on log axes."""
    rank = (s**2).sum()
    ts = np.geomspace(10 + 2 * rank, 2000 * (4 + rank), 7).astype(int)
    errors = np.array([gaussian_errors(rng, s, t, TRIALS) for t in ts])
    return {
        (eps, delta): np.exp(
            np.interp(-np.log(eps), -np.log(np.quantile(errors, 1 - delta, 1)), np.log(ts))
        )
        for eps, delta in itertools.product(EPS, DELTA)
    }


def main():
    rng, rows = np.random.default_rng(0), []
    for s in SPECTRA.values():
        sr, nr, spectrum = (s**2).sum(), s.sum(), Spectrum(s**2)
        for case, least in least_sizes(rng, s).items():
            stable = rules.stable_size(sr, sr, *case) / rules.STABLE
            nuclear = rules.nuclear_size(nr, nr, *case) / rules.NUCLEAR
            edge, tail = rules.edge_size(spectrum, spectrum, case[0]), rules.tail_size(*case)
            rows.append(np.array([stable, nuclear, edge, tail]) / least)
    stable, nuclear, edge, tail = np.transpose(rows)
    print(f"STABLE >= {MARGIN / stable.min():.2f}  (in use: {rules.STABLE})")
    print(f"NUCLEAR >= {MARGIN / nuclear.min():.2f}  (in use: {rules.NUCLEAR})")
    needed = ((MARGIN - rules.EDGE * edge) / tail).max()
    print(f"TAIL >= {needed:.2f}  (in use: {rules.TAIL}, with EDGE = {rules.EDGE})")
    auto = rules.EDGE * edge + rules.TAIL * tail
    print(f"auto over the least size: {auto.min():.2f} to {auto.max():.2f}")


if __name__ == "__main__":
    main()
