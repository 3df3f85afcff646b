"""A rough lower bound on the size that a product needs, from a few of its terms.

It can only send a product to the exact method, so a wrong guess costs time and never accuracy.
"""

from typing import Any

import numpy as np

from jsketch.execution import is_eager, platform
from jsketch.operators import DenseOperator, Operator
from jsketch.operators.stored import host_view
from jsketch.sizes.rules import auto_size
from jsketch.sizes.spectrum import Spectrum
from jsketch.sizes.traced import namespace

_SIDE = 384  # of the sample
_RUN = 16  # neighbouring terms, which are quick to read together


def size_lower_bound(X: Operator, Y: Operator, eps: Any, delta: float) -> Any:
    """The bound takes a few milliseconds. It is 1 unless both factors are dense and on one CPU."""
    count = min(_SIDE, X.shape[1] // 32) // _RUN * _RUN
    dense = isinstance(X, DenseOperator) and isinstance(Y, DenseOperator)
    if not (count and dense and platform.on_one_cpu()):
        return 1
    starts = np.linspace(0, X.shape[1] - _RUN, count // _RUN).astype(np.int64)
    terms = (starts[:, None] + np.arange(_RUN)).ravel()
    eager = is_eager((X, Y))

    def sample(A: Operator, axis: int) -> Any:
        """Those terms, as columns, of at most 1024 rows of X or columns of Y."""
        step = -(-A.shape[1 - axis] // 1024)
        if eager:
            view: Any = host_view(A)
            return (view if axis else view.T)[::step, terms]
        return A.rows(terms, axis)[:, ::step].T

    with np.errstate(all="ignore"):  # a sample that is zero or not finite gives NaN
        x, y = _sampled_spectrum(sample(X, 1)), _sampled_spectrum(sample(Y, 0))
        size = auto_size(x, y, eps if namespace(eps) is not np else max(eps, 1e-100), delta)
    xp = namespace(size)
    return xp.where(xp.isnan(size), 1, size)


def _sampled_spectrum(sample: Any) -> Spectrum:
    """Sampling spreads a spectrum out, so this one is less flat than that of the whole matrix."""
    xp = namespace(sample)
    count = sample.shape[1]
    sample = sample / abs(sample).max()
    G = sample.conj().T @ sample
    x = G @ np.cos(np.arange(count, dtype=G.real.dtype) ** 2)
    for _ in range(12):
        x = G @ (x / xp.linalg.norm(x))
    # The columns' own lengths lie on the diagonal, and raise every eigenvalue by about their mean.
    mass = xp.trace(G).real
    mean = mass / count
    top = xp.maximum(xp.linalg.norm(x) - mean, mean / 4)
    energy = (abs(G) ** 2).sum() - (abs(xp.diagonal(G)) ** 2).sum()
    return Spectrum(np.ones(1), xp.maximum(0, mass / top - 1), xp.maximum(0, energy / top**2 - 1))
