"""A rough lower bound on the size that a product needs, from a sample of its terms.

It can only send a product to the exact method, so a wrong guess costs time and never accuracy.
"""

from typing import Any

import numpy as np

from jsketch.execution import is_eager, platform, unless
from jsketch.operators import DenseOperator, Operator
from jsketch.operators.stored import host_view
from jsketch.sizes.rules import auto_size
from jsketch.sizes.spectrum import Spectrum
from jsketch.sizes.traced import namespace

_SIDE = 384  # of the first sample
_RUN = 16  # neighbouring terms, which are quick to read together


def is_too_flat(
    X: Operator, Y: Operator, eps: Any, delta: float, worth_sizing: float, most: int
) -> Any:
    """Whether a sample shows that no sketch will pay. It is taken only of dense data on one CPU.

    A small sample, which takes a few milliseconds, is compared with the size that is `worth_sizing`
    by a pilot. If it is too small to tell, a sixteenth of the terms are compared with the `most`
    rows that a sketch may have. That takes about a tenth of the exact product's time.
    """
    (n, d), m = X.shape, Y.shape[1]
    few = min(_SIDE, d // 32)
    dense = isinstance(X, DenseOperator) and isinstance(Y, DenseOperator)
    if few < _RUN or not dense or not platform.on_one_cpu():
        return False
    factors: Any = (host_view(A) if is_eager((X, Y)) else A.todense() for A in (X, Y))
    left, right = factors
    eps = max(eps, 1e-100) if isinstance(eps, float) else eps

    def spectra(count: int, rows: int) -> tuple[Spectrum, Spectrum]:
        """Those of so many terms, in at most so many rows of X and columns of Y."""
        starts = np.linspace(0, d - _RUN, count // _RUN).astype(np.int32)
        terms = (starts[:, None] + np.arange(_RUN)).ravel()
        x, y = left[:, terms][:: -(-n // rows)], right[terms][:, :: -(-m // rows)]
        return _sampled_spectrum(x), _sampled_spectrum(y.T)

    def by_many_terms() -> Any:
        def enough() -> Any:
            x, y = spectra(d // 16, min(n, m))
            return auto_size(x, y, eps, delta) > most

        # A few long terms may hold the top of the spectrum, and escape the sample.
        x, y = _squared_lengths(left, "j"), _squared_lengths(right, "i")
        return unless((x.max() > 2 * x.mean()) | (y.max() > 2 * y.mean()), False, enough)

    with np.errstate(all="ignore"):  # a sample that is zero or not finite gives NaN, and so false
        x, y = spectra(few, 1024)
        too_large = auto_size(x, y, eps, delta) >= worth_sizing
        # A sample of so few terms cannot show a stable rank much above this.
        saturated = x.stable_rank + y.stable_rank >= min(few, n, m) / 2
        return unless(too_large | ~saturated, too_large, by_many_terms)


def _squared_lengths(A: Any, kept: str) -> Any:
    """Those of the rows, "i", or the columns, "j", with no copy of real data."""
    return namespace(A).einsum(f"ij,ij->{kept}", A.conj() if A.dtype.kind == "c" else A, A).real


def _sampled_spectrum(sample: Any) -> Spectrum:
    """Sampling spreads a spectrum out, so this one is less flat than that of the whole matrix."""
    xp = namespace(sample)
    rows, count = sample.shape
    sample = sample / abs(sample).max()
    lengths = _squared_lengths(sample, "j")
    G = sample.conj().T @ sample if count <= max(rows, _SIDE) else sample @ sample.conj().T
    x = G @ np.cos(np.arange(len(G), dtype=lengths.dtype) ** 2)
    for _ in range(12):
        x = G @ (x / xp.linalg.norm(x))
    # The columns' own lengths raise every eigenvalue by about their mean.
    mass = lengths.sum()
    top = xp.maximum(xp.linalg.norm(x) - mass / count, mass / count / 4)
    energy = (abs(G) ** 2).sum() - (lengths**2).sum()
    return Spectrum(np.ones(1), xp.maximum(0, mass / top - 1), xp.maximum(0, energy / top**2 - 1))
