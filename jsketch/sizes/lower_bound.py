"""A rough lower bound on the sketch size that a product needs, from a sample of its terms.

The bound is used only to choose the exact product, so a wrong guess costs time and never accuracy.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, has_tracer, is_eager, platform, unless
from jsketch.kernels.products import tall
from jsketch.linalg import square
from jsketch.operators import DenseOperator, Operator
from jsketch.operators.stored import host_view
from jsketch.sizes.rules import auto_size
from jsketch.sizes.spectrum import Spectrum
from jsketch.sizes.traced import namespace

_SIDE = 384  # of the first sample
_BAND = 2**19  # entries that stay in cache
_RUN = 16  # neighbouring terms, which are quick to read together


def is_too_flat(
    X: Operator, Y: Operator, eps: Any, delta: float, worth_sizing: float, most: int
) -> Any:
    """Returns whether a sample of the terms shows a spectrum too flat for any sketch to pay.

    Only dense data on one CPU is sampled. First a small sample, which takes a few milliseconds,
    gives a size to compare with `worth_sizing`, the size above which a pilot sketch would not pay.
    If that sample is too small to tell, up to a sixteenth of the terms give a size to compare with
    `most`, the most rows that a sketch may have. The second sample takes about a sixth of the exact
    product's time.
    """
    (n, d), m = X.shape, Y.shape[1]
    few = min(_SIDE, d // 32)
    dense = isinstance(X, DenseOperator) and isinstance(Y, DenseOperator)
    if few < _RUN or not dense or not platform.on_one_cpu():
        return False
    factors: Any = (host_view(A) if is_eager((X, Y)) else A.todense() for A in (X, Y))
    left, right = factors
    eps = max(eps, 1e-100) if isinstance(eps, float) else eps

    def spectra(count: int, rows: int, *, sharp: bool) -> tuple[Spectrum, Spectrum]:
        """Estimates both spectra from `count` terms, in at most `rows` rows of X and Yᵀ."""
        starts = np.linspace(0, d - _RUN, count // _RUN).astype(np.int32)
        terms = (starts[:, None] + np.arange(_RUN)).ravel()
        x, y = left[:, terms][:: -(-n // rows)], right[terms][:, :: -(-m // rows)]
        return _sampled_spectrum(x, sharp), _sampled_spectrum(y.T, sharp)

    def by_many_terms() -> Any:
        def enough() -> Any:
            x, y = spectra(min(d // 16, max(_SIDE, 2 * min(n, m))), min(n, m), sharp=True)
            return auto_size(x, y, eps, delta) > most

        # A few long terms may hold the top of the spectrum, and escape the sample.
        x, y = _squared_lengths(left, 0), _squared_lengths(right, 1)
        return unless((x.max() > 2 * x.mean()) | (y.max() > 2 * y.mean()), False, enough)

    with np.errstate(all="ignore"):  # a sample that is zero or not finite gives NaN, and so false
        x, y = spectra(few, 1024, sharp=False)
        too_large = auto_size(x, y, eps, delta) >= worth_sizing
        # A sample of so few terms cannot show a stable rank much above this.
        saturated = x.stable_rank + y.stable_rank >= min(few, n, m) / 2
        return unless(too_large | ~saturated, too_large, by_many_terms)


def _squared_lengths(A: Any, axis: int) -> Any:
    """Returns the sums of squares along an axis, without copying real data."""
    if not has_tracer(A):
        return np.einsum(A.conj(), [0, 1], A, [0, 1], [1 - axis]).real

    def band(first: Any, count: int) -> Array:  # inside a branch, XLA would store all the squares
        return square(lax.dynamic_slice_in_dim(A, first, count)).sum(axis)

    zeros = jnp.zeros(A.shape[1 - axis], A.real.dtype)
    height = 1 + _BAND // A.shape[1]
    if axis:
        return blocks.fill(band, zeros, 0, len(A), height)
    return blocks.fold(lambda total, *at: total + band(*at), zeros, len(A), height)


def _sampled_spectrum(sample: Any, sharp: bool) -> Spectrum:
    """Estimates a matrix's spectrum from a sample of its columns, erring towards less flat.

    Sampling spreads a spectrum out. A top eigenvalue x shows in the sample as about x (1 + Σ λ / (x
    − λ) / count), with the sum over the other eigenvalues λ. By Jensen's inequality the sum is at
    least mass / (x − typical), where typical = energy / mass. Unless `sharp` is true, `typical` is
    taken as zero.
    """
    xp = namespace(sample)
    rows, count = sample.shape
    sample = sample / abs(sample).max()
    lengths = (abs(sample) ** 2).sum(0)
    of_columns = count <= max(rows, _SIDE)
    if xp is np:
        G = sample.conj().T @ sample if of_columns else sample @ sample.conj().T
    else:  # XLA would not use the symmetry, as NumPy does
        G = tall.gram_matrix(sample, of_columns=of_columns)
    x = G @ np.cos(np.arange(len(G), dtype=lengths.dtype) ** 2)
    for _ in range(12):
        x = G @ (x / xp.linalg.norm(x))
    shown = xp.linalg.norm(x)
    mass = lengths.sum()
    energy = (abs(G) ** 2).sum() - (lengths**2).sum()
    typical = sharp * energy / mass
    half = (shown + typical - mass / count) / 2
    top = xp.maximum(half + xp.maximum(half**2 - shown * typical, 0) ** 0.5, mass / count / 4)
    return Spectrum(np.ones(1), xp.maximum(0, mass / top - 1), xp.maximum(0, energy / top**2 - 1))
