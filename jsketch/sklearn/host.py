"""Decompositions by BLAS and LAPACK alone, for fits that are over before XLA could compile.

A search over parameters meets a new shape or rank at almost every fit.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jsketch.spectral.costs import eigh_cost, svd_cost
from jsketch.spectral.results import ROUNDING

COMPILING = 6e10  # in the units of spectral/costs.py: about half of what a first call adds
_TINY = 2e7
_SPARSE = 300  # a multiply-add of SciPy's product of two sparse matrices
_BLOCK = 2**21  # entries that are centred at a time


class Axes(NamedTuple):
    s: np.ndarray
    Vh: np.ndarray
    total: float | None = None  # the `scatter`, where it came for free


def column_means(X: Any) -> np.ndarray:
    if scipy.sparse.issparse(X):
        return np.asarray(X.astype(np.float64, copy=False).sum(0)).ravel() / X.shape[0]
    return X.mean(0, np.float64)


def _blocks(X: np.ndarray, mean: np.ndarray | None) -> Iterator[np.ndarray]:
    """Rows of X − mean, or of its transpose if it is wide."""
    wide, step = len(X) < X.shape[1], max(1024, _BLOCK // min(X.shape))
    for first in range(0, max(X.shape), step):
        at = np.s_[:, first : first + step] if wide else np.s_[first : first + step, :]
        block = X[at] if mean is None else X[at] - mean[at[1]].astype(X.dtype)
        yield block.T if wide else block


def scatter(X: Any, mean: np.ndarray) -> float:
    """‖X − mean‖², with no cancellation."""
    if not scipy.sparse.issparse(X):
        lengths = [scipy.linalg.norm(B.ravel("K"), check_finite=False) for B in _blocks(X, mean)]
        return sum(float(length) ** 2 for length in lengths)
    stored = X.tocoo(copy=False)
    gaps = X.shape[0] - np.bincount(stored.col, minlength=X.shape[1])
    return float(np.square(stored.data - mean[stored.col]).sum() + gaps @ mean**2)


def least_rank(squares: np.ndarray, allowed: float) -> int:
    """How many of all these squared values leave no more than `allowed` out."""
    return max(1, int((np.cumsum(squares[::-1]) > allowed).sum()))


def axes(X: Any, mean: np.ndarray | None, k: int, allowed: float | None, tol: float) -> Axes | None:
    """Those of X − mean: `k`, or enough to leave out `allowed`. None if JAX would be quicker."""
    (m, n), sparse = sorted(X.shape), scipy.sparse.issparse(X)
    direct = math.inf if sparse else svd_cost(n, m)
    if direct > _TINY and _gram_cost(X) + eigh_cost(m) < COMPILING:
        with np.errstate(all="ignore"):
            found = _by_gram(X, mean, k, allowed, tol)
        if found is not None:
            return found
    if direct >= COMPILING:
        return None
    _, s, Vh = scipy.linalg.svd(X if mean is None else X - mean.astype(X.dtype), False)
    k = k if allowed is None else least_rank(np.square(s, dtype=np.float64), allowed)
    return Axes(s[:k], Vh[:k])


def _gram_cost(X: Any) -> float:
    m, n = sorted(X.shape)
    if not scipy.sparse.issparse(X):
        return 1.1 * n * m**2
    along_the_long_axis = (X.format == "csr") == (X.shape[0] >= X.shape[1])
    counts = np.diff(X.indptr) if along_the_long_axis else np.bincount(X.indices)
    return _SPARSE * float(np.square(counts, dtype=np.float64).sum())


def _gram(X: Any, mean: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """That of the shorter side, and the rounding error of its diagonal."""
    if not scipy.sparse.issparse(X):
        G = np.zeros((min(X.shape),) * 2)
        for B in _blocks(X, mean):
            G += B.T @ B
        return G, np.finfo(X.dtype).eps * G.diagonal() + np.finfo(X.dtype).tiny * max(X.shape)
    X, wide = X.astype(np.float64, copy=False), X.shape[0] < X.shape[1]
    G = (X @ X.T if wide else X.T @ X).toarray()
    rounding = np.finfo(G.dtype).eps * G.diagonal() + np.finfo(G.dtype).tiny
    if mean is None:
        return G, rounding
    if not wide:
        return G - X.shape[0] * np.outer(mean, mean), rounding
    G -= G.mean(0)
    return G - G.mean(1, keepdims=True), rounding


def _by_gram(
    X: Any, mean: np.ndarray | None, k: int, allowed: float | None, tol: float
) -> Axes | None:
    """None if rounding may have moved a value by more than `svd` promises."""
    G, rounding = _gram(X, mean)
    if not np.isfinite(G).all():
        return None
    # SciPy's BLAS has threads of its own, which wait for NumPy's to stop spinning.
    few, top = allowed is None and len(G) > max(5 * k, 400), (len(G) - k, len(G) - 1)
    pairs = scipy.linalg.eigh(G, subset_by_index=top) if few else np.linalg.eigh(G)
    w, V = (x[..., ::-1] for x in pairs)
    k = k if allowed is None else least_rank(w, allowed)
    s, V = np.sqrt(np.maximum(w[:k], 0)), V[:, :k]
    moved = 8 * rounding @ V**2 + 2 * np.finfo(G.dtype).eps * w[0]
    slack = tol * s + ROUNDING * np.finfo(X.dtype).eps * s[0]
    if len(s) < k or not (moved <= slack * np.maximum(s, slack)).all():
        return None
    total = None if mean is None or scipy.sparse.issparse(X) else np.trace(G)
    if X.shape[0] >= X.shape[1]:
        return Axes(s, V.T, total)
    if scipy.sparse.issparse(X):
        image = X.T @ V - (0 if mean is None else np.outer(mean, V.sum(0)))
    else:
        image = np.concatenate([B @ V.astype(X.dtype) for B in _blocks(X, mean)])
    return Axes(s, np.linalg.qr(image)[0].T, total)
