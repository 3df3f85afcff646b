"""Decompositions by BLAS and LAPACK alone, for fits that are over before XLA could compile.

A search over parameters meets a new shape or rank at almost every fit.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.utils import assert_all_finite

from jsketch.execution import first_success
from jsketch.inputs import RowBlocks
from jsketch.spectral.methods import gram_rounding
from jsketch.spectral.methods.choice import FEW_TIMES_K, eigh_cost, gram_cost, svd_cost

COMPILING = 6e10  # in the units of `svd_cost`: about half of what a first call adds
_TINY = 2e7
_SPARSE = 300  # a multiply-add of SciPy's product of two sparse matrices
_BLOCK = 2**21  # entries that are centred at a time
_LONGEST = 2**15  # rows in a block; the blocks' sums are added in float64
_BIAS = 256  # epsilons, as in `summation_bias`: BLAS adds runs of up to 512 terms one by one
_DIGITS = 1e3  # how many times its rounding error a difference must be, to be of use


class Components(NamedTuple):
    """The leading singular values and right vectors, with two sums of squares if they are known."""

    s: np.ndarray
    Vh: np.ndarray
    total: float | None = None  # the `scatter`, where it came for free
    left: float | None = None  # the sum of the other squared values, likewise


def moments(X: Any) -> tuple[np.ndarray, float | None]:
    """Returns the column means and, for a block reader, the `scatter`, or else None.

    A reader takes one pass, which also checks that the data is finite.
    """
    if not isinstance(X, RowBlocks):
        return _column_means(X), None
    mean = np.zeros(X.shape[1])
    total = 0.0
    for rows, block in X:
        assert_all_finite(block, input_name="X")
        if X.is_sparse:
            block = block.astype(np.float64)
            block.sum_duplicates()
        own = _column_means(block)
        share = 1 - rows.start / rows.stop
        total += scatter(block, own) + rows.start * share * (own - mean) @ (own - mean)
        mean += share * (own - mean)
    return mean, total


def _column_means(X: Any) -> np.ndarray:
    if scipy.sparse.issparse(X):
        return np.asarray(X.astype(np.float64, copy=False).sum(0)).ravel() / X.shape[0]
    return X.mean(0, np.float64)


def _blocks(X: np.ndarray, mean: np.ndarray | None, dtype: Any) -> Iterator[np.ndarray]:
    """Yields blocks of rows of X − mean, or of its transpose if X is wide.

    The mean is rounded to `dtype` before it is subtracted.
    """
    wide = len(X) < X.shape[1]
    step = np.clip(_BLOCK // min(X.shape), 1024, _LONGEST)
    for first in range(0, max(X.shape), step):
        at = np.s_[:, first : first + step] if wide else np.s_[first : first + step, :]
        block = np.asarray(X[at], dtype) if mean is None else X[at] - mean[at[1]].astype(dtype)
        yield block.T if wide else block


def scatter(X: Any, mean: np.ndarray) -> float:
    """Returns ‖X − mean‖² in the Frobenius norm, computed without cancellation."""
    if scipy.sparse.issparse(X):
        return float(_column_scatter(X, mean).sum())
    return sum(_squares(B) for B in _blocks(X, mean, np.float64))


def _squares(B: np.ndarray) -> float:
    return float(np.einsum("ij,ij", B, B))


def _column_scatter(X: Any, mean: np.ndarray) -> np.ndarray:
    stored = X.tocoo(copy=False)
    n, d = X.shape
    gaps = n - np.bincount(stored.col, minlength=d)
    return np.bincount(stored.col, np.square(stored.data - mean[stored.col]), d) + gaps * mean**2


def left_out(X: Any, mean: np.ndarray, Vh: np.ndarray, total: float, kept: float) -> float:
    """Returns the part of the `scatter` outside the span of the rows of `Vh`.

    That is `total − kept`, unless the difference cancels. The residual is then measured.
    """
    if total - kept >= _DIGITS * _BIAS * np.finfo(X.dtype).eps * total:
        return total - kept
    Q = np.linalg.qr(Vh.T.astype(np.float64))[0]
    if not isinstance(X, RowBlocks):
        return _residual(X, mean, Q)
    return sum(_residual(block, mean, Q) for _, block in X)


def _residual(X: Any, mean: np.ndarray, Q: np.ndarray) -> float:
    """Returns the sum of squares of (X − mean) (I − QQᵀ)."""
    n, d = X.shape
    if not scipy.sparse.issparse(X):
        blocks = (X[rows] - mean for rows in _row_ranges(n, d))
        return sum(_squares(B - B @ Q @ Q.T) for B in blocks)
    X = X.tocsr()
    return sum(_sparse_residual(X[rows], mean, Q) for rows in _row_ranges(n, Q.shape[1]))


def _sparse_residual(X: Any, mean: np.ndarray, Q: np.ndarray) -> float:
    """Returns the sum of squares of (X − mean) (I − QQᵀ), for a sparse X.

    With Y = (X − mean) Q, a centred column x leaves ‖x − Y q‖² = ‖x‖² − (2 xᵀY − qᵀYᵀY) q, where q
    is the matching row of Q. Only the columns in which that too cancels are made dense, a block at
    a time.
    """
    n = X.shape[0]
    X.sum_duplicates()
    Y = X @ Q - mean @ Q
    whole = _column_scatter(X, mean)
    left = whole - ((2 * (X.T @ Y - np.outer(mean, Y.sum(0))) - Q @ (Y.T @ Y)) * Q).sum(1)
    lost = left < _DIGITS * n * np.finfo(float).eps * (whole + n * mean**2)
    X = X[:, lost]
    mean = mean[lost]
    Q = Q[lost]
    blocks = (X[rows].toarray() - mean - Y[rows] @ Q.T for rows in _row_ranges(*X.shape))
    return left[~lost].sum() + sum(map(_squares, blocks))


def dense_rows(X: Any) -> Iterable[np.ndarray]:
    """Returns dense blocks of rows: X itself if it is dense, and otherwise a band at a time."""
    if not scipy.sparse.issparse(X):
        return [X]
    X = X.tocsr()
    return (X[rows].toarray() for rows in _row_ranges(*X.shape))


def _row_ranges(n: int, d: int) -> Iterator[slice]:
    height = 1 + _BLOCK // (1 + d)
    return (slice(first, first + height) for first in range(0, n, height))


def least_rank(squares: np.ndarray, allowed: float) -> int:
    """Returns the least rank that leaves out at most `allowed` of the descending `squares`."""
    return max(1, int((np.cumsum(squares[::-1]) > allowed).sum()))


def components(
    X: Any, mean: np.ndarray | None, k: int, allowed: float | None, tol: float
) -> Components | None:
    """Returns the leading components of X − mean, or None if JAX would be quicker.

    There are `k` of them or, with `allowed`, enough to leave out at most that sum of squares.
    """
    if isinstance(X, RowBlocks):
        return None
    m, n = sorted(X.shape)
    sparse = scipy.sparse.issparse(X)
    direct_cost = 8 * n * m**2 + svd_cost(m, m) if sparse else svd_cost(n, m)
    if sparse and allowed is None and m <= FEW_TIMES_K * k:  # JAX would do the same
        direct_cost = min(direct_cost, COMPILING - 1)
    attempts: list[Any] = []
    if direct_cost > _TINY and _gram_cost(X) + eigh_cost(m) < COMPILING:
        dtypes = [X.dtype, np.float64] if X.dtype == np.float32 and not sparse else [np.float64]
        attempts += [
            lambda _, dtype=dtype: _from_eigenpairs(X, mean, k, allowed, tol, dtype)
            for dtype in dtypes
        ]
    attempts.append(lambda _: _from_svd(X, mean, k, allowed) if direct_cost < COMPILING else None)
    with np.errstate(all="ignore"):
        return first_success(attempts, bool)


def _from_svd(X: Any, mean: np.ndarray | None, k: int, allowed: float | None) -> Components:
    sparse = scipy.sparse.issparse(X)
    M = _r_factor(X, mean) if sparse else np.asarray(X if mean is None else X - mean, np.float64)
    _, s, Vh = scipy.linalg.svd(M, False)
    k = k if allowed is None else least_rank(s**2, allowed)
    Vh = Vh[:k]
    if sparse and X.shape[0] < X.shape[1]:  # those are the left vectors
        Vh = np.linalg.qr(np.vstack([B @ Vh.T for B in _bands(X, mean)]))[0].T
    return Components(s[:k], Vh, left=s[k:] @ s[k:])


def _bands(X: Any, mean: np.ndarray | None) -> Iterator[np.ndarray]:
    """Yields dense bands of rows of a sparse X − mean, or of its transpose if X is wide."""
    wide = X.shape[0] < X.shape[1]
    tall = (X.T if wide else X).astype(np.float64, copy=False)
    for rows, band in zip(_row_ranges(*tall.shape), dense_rows(tall), strict=True):
        yield band if mean is None else band - (mean[rows, None] if wide else mean)


def _r_factor(X: Any, mean: np.ndarray | None) -> np.ndarray:
    R = np.zeros((0, min(X.shape)))
    for band in _bands(X, mean):
        R = np.linalg.qr(np.vstack([R, band]), "r")
    return R


def _gram_cost(X: Any) -> float:
    m, n = sorted(X.shape)
    if not scipy.sparse.issparse(X):
        return gram_cost(n, m)
    along_the_long_axis = (X.format == "csr") == (X.shape[0] >= X.shape[1])
    counts = np.diff(X.indptr) if along_the_long_axis else np.bincount(X.indices)
    return _SPARSE * float(np.square(counts, dtype=np.float64).sum())


def _centred(G: np.ndarray, X: Any, offset: np.ndarray) -> np.ndarray:
    """Returns the shorter side's Gram matrix G, corrected for the column means `offset`."""
    if X.shape[0] >= X.shape[1]:
        return G - X.shape[0] * np.outer(offset, offset)
    G = G - G.mean(0)
    return G - G.mean(1, keepdims=True)


def _from_eigenpairs(
    X: Any, mean: np.ndarray | None, k: int, allowed: float | None, tol: float, dtype: Any
) -> Components | None:
    """Returns the components from the Gram matrix, or None if its rounding could exceed `tol`.

    Products are taken in `dtype`, and their sums in float64.
    """
    m, n = sorted(X.shape)
    sparse = scipy.sparse.issparse(X)
    wide = X.shape[0] < X.shape[1]

    def blocks() -> Iterable[Any]:
        if sparse:
            return [(X.T if wide else X).astype(dtype, copy=False)]
        return _blocks(X, mean, dtype)

    def times(Z: np.ndarray) -> np.ndarray:
        return sum((B.T @ (B @ Z.astype(dtype)) for B in blocks()), np.zeros(Z.shape))

    G = raw = np.zeros((m, m))
    for B in blocks():
        raw += (B.T @ B).toarray() if sparse else B.T @ B
    if mean is not None:
        G = _centred(raw, X, mean if sparse else mean - mean.astype(dtype))
    if not np.isfinite(G).all():
        return None
    # SciPy's BLAS has threads of its own, which wait for NumPy's to stop spinning.
    few = allowed is None and m > max(5 * k, 400)
    top = (m - k, m - 1)
    pairs = scipy.linalg.eigh(G, subset_by_index=top) if few else np.linalg.eigh(G)
    w, V = (x[..., ::-1] for x in pairs)
    k = k if allowed is None else least_rank(w, allowed)
    s = np.sqrt(np.maximum(w[:k], 0))
    V = V[:, :k]
    total = G.trace()
    shift = gram_rounding.allowed_shift(s, tol, float(np.finfo(X.dtype).eps))
    bias = np.finfo(dtype).eps * (n / 2 if sparse else _BIAS)
    floor = 2 * np.finfo(float).eps * (w[0] + raw.trace() - total) + 8 * n * np.finfo(dtype).tiny
    if len(s) < k or not floor <= shift[-1]:
        return None
    if not gram_rounding.bias_is_harmless(raw, V, shift, bias):
        probes = np.random.default_rng(0).standard_normal((m, gram_rounding.PROBES))
        if not gram_rounding.measured_error(times, raw, V, shift, probes, np.matmul) <= 1:
            return None
    # Those checks also bound the error in the sum of the other values.
    left = total - s @ s
    doubt = min(bias * raw.trace(), (m - k) ** 0.5 * shift[-1] + k * floor)
    sums: Any = None if mean is None or sparse else total, left if left > _DIGITS * doubt else None
    if not wide:
        return Components(s, V.T, *sums)
    V = V if mean is None else V - V.mean(0)  # which centres the data
    image = np.concatenate([B @ V.astype(dtype) for B in blocks()])
    return Components(s, np.linalg.qr(image)[0].T, *sums)
