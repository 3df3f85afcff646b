"""Principal component analysis: the SVD of the centred data, without its left vectors."""

import dataclasses
from typing import Any, Literal, overload

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled, entry_point, stop_gradient
from jsketch.kernels.products.signs import phases, scale_columns
from jsketch.linalg import magnitude, project_out, reciprocal, square
from jsketch.operators import Operator, as_operator
from jsketch.operators.first_pass import Prepared
from jsketch.operators.frobenius import squared_norm
from jsketch.sketches import normal, subkey
from jsketch.spectral.derivatives.padded import padded_right_vectors
from jsketch.spectral.derivatives.singular import right_vectors
from jsketch.spectral.fitted import PCA
from jsketch.spectral.methods.check import Request
from jsketch.spectral.methods.choice import MAX_ITERS
from jsketch.spectral.preparation import (
    decompose_to_cap,
    prepare_and_decompose,
    require_finite_if_eager,
)
from jsketch.spectral.rank.capped import ladder
from jsketch.spectral.svd import tolerance
from jsketch.stats import Stats, charged
from jsketch.types import MatrixLike, Scalar, SvdMethod

_MOST_EXACT = 512  # products for the total variance of a matrix-free A; past that it is probed
_PROBES = 128


# fmt: off
@overload
def pca(key: Array, A: MatrixLike, k: int | None = ..., *, variance: Scalar | None = ...,
    max_k: int | None = ..., whiten: bool = ..., tol: float | None = ..., method: SvdMethod = ...,
    progress: bool | None = ..., return_stats: Literal[False] = ...) -> PCA: ...
@overload
def pca(key: Array, A: MatrixLike, k: int | None = ..., *, variance: Scalar | None = ...,
    max_k: int | None = ..., whiten: bool = ..., tol: float | None = ..., method: SvdMethod = ...,
    progress: bool | None = ..., return_stats: Literal[True]) -> tuple[PCA, Stats]: ...
# fmt: on
@entry_point
@inputs.batched
def pca(
    key: Array,
    A: MatrixLike,
    k: int | None = None,
    *,
    variance: Scalar | None = None,
    max_k: int | None = None,
    whiten: bool = False,
    tol: float | None = None,
    method: SvdMethod = "auto",
    progress: bool | None = None,
    return_stats: bool = False,
) -> PCA | tuple[PCA, Stats]:
    """The `k` principal components of the rows of `A`. Sparse data stays sparse.

    Args:
        key: a PRNG key.
        A: (n, d) points, as a dense or sparse matrix or an operator. Out-of-core data is read
            in blocks. A dense array may have leading batch axes, as in `svd`.
        k: how many components.
        variance: in place of `k`, the least fraction of the variance to keep. Without `max_k` the
            call cannot be traced or batched.
        max_k: a cap on the number that `variance` chooses, as in `svd`. The fit has `max_k`
            components. They, their variances and their ratios are zero beyond `stats.size`.
        whiten: whether `transform` scales each coordinate to unit variance.
        tol: as in `svd`.
        method: as in `svd`. The Gram method reads dense data twice, and once more if its
            rounding is in doubt.
        progress: as in `svd`.
        return_stats: whether to return the `Stats` too, with their `explained_variance_ratio`.
            For a matrix-free `A` the total variance takes min(n, d) more products. Past 512 it is
            estimated from k + 128, with a relative standard error below 1 / (16 √k).

    Returns:
        A fitted `PCA`, with `components` of shape (k, d). With `return_stats`, the pair of that and
        its `Stats`.

    Example:
        >>> fit = js.pca(key, jnp.array([[9.0, 5.0], [11.0, 5.0]]), 1)
        >>> fit.mean.tolist(), round(float(fit.explained_variance[0]), 3)
        ([10.0, 5.0], 2.0)
    """
    key = inputs.key(key)
    tol = tolerance(tol)
    whiten = bool(whiten)
    A = as_operator("A", inputs.in_blocks("A", A, (key, variance), progress))
    k, error = inputs.rank_or_error(key, A, k, max_k, variance=variance)
    method = inputs.choice("method", method, SvdMethod)
    if max_k is not None:
        how = {"whiten": whiten, "method": method, "with_ratios": bool(return_stats)}
        fit, stats = _fit_capped(key, A, error, tol, max_k=k, **how)  # type: ignore[arg-type]
        require_finite_if_eager(fit.spread)
        return (fit, stats) if return_stats else fit
    fit, stats = fit_pca(
        key,
        A,
        tol,
        k=k,
        error=error,
        whiten=whiten,
        method=method,
        with_ratios=bool(return_stats),
    )
    return (fit, stats) if return_stats else fit


@compiled(in_stages=True)
def fit_pca(
    key: Array,
    A: Operator,
    tol: Any,
    *,
    k: int,
    error: float | None = None,
    whiten: bool = False,
    method: str = "auto",
    with_ratios: bool = False,
) -> tuple[PCA, Stats]:
    """Returns `pca` of arguments that are already checked, and its `Stats`."""
    data, found, k, spent = prepare_and_decompose(
        key, A, Request(tol), k, error, method, MAX_ITERS, centre=True
    )
    s, V = right_vectors(data.A, found.triplets.s, found.triplets.V)
    fit = _fitted(data.mean, s, V, found.converged, n=A.shape[0], k=k, whiten=whiten)
    if not with_ratios:
        return fit, found.stats
    return fit, _stats(key, data, s, V, found.stats, spent, k)


@compiled
def _fit_capped(
    key: Array,
    A: Operator,
    error: Any,
    tol: Any,
    *,
    max_k: int,
    whiten: bool,
    method: str,
    with_ratios: bool,
) -> tuple[PCA, Stats]:
    """Returns the fit that an `error` takes, padded to `max_k` components, and its `Stats`."""
    data, (found, stats) = decompose_to_cap(
        key, A, error, tol, max_k, method, MAX_ITERS, centre=True
    )
    size = jnp.asarray(stats.size)
    s, V = padded_right_vectors(data.A, found.s, found.Vh.conj().T, size, ladder(max_k))
    fit = _fitted(data.mean, s, V, found.converged, n=A.shape[0], k=max_k, whiten=whiten)
    return fit, _stats(key, data, s, V, stats, 0, max_k) if with_ratios else stats


def _stats(
    key: Array, data: Prepared, s: Array, V: Array, stats: Stats, spent: int, k: int
) -> Stats:
    """Returns `stats` with the variance ratios, and with the products `spent` beforehand."""
    scale = _magnitude(s)
    total = squared_norm(data.A, scale) if data.norm is None else (data.norm / float(scale)) ** 2
    if total is None:
        total, products = _squared_norm_by_products(key, data.A, V, scale)
        stats = charged(stats, products)
    return _with_ratios(stats, spent, s, scale, total, k=k)


_magnitude = compiled(magnitude)


@compiled
def _fitted(
    mean: Array, s: Array, V: Array, converged: Array, *, n: int, k: int, whiten: bool
) -> PCA:
    """Returns the fit to n points, from the first k values and right vectors."""
    components = scale_columns(V, phases(V), transposed=True)[:k].conj()
    return PCA(mean, components, s[:k] / max(1, n - 1) ** 0.5, converged, whiten)


@compiled
def _with_ratios(stats: Stats, spent: Any, s: Array, scale: Array, total: Any, *, k: int) -> Stats:
    ratios = ((s[:k] / scale) ** 2 * reciprocal(total)).astype(s.dtype)
    return dataclasses.replace(charged(stats, spent), explained_variance_ratio=ratios)


@compiled
def _squared_norm_by_products(
    key: Array, A: Operator, V: Array, scale: Array
) -> tuple[Array, Array]:
    """Returns ‖A / scale‖² and the products taken. Probes see only what V leaves of A."""
    short, long = sorted(A.shape)
    if short <= _MOST_EXACT:
        tall = A if A.shape[1] == short else A.H
        squares = blocks.matrix_of(
            lambda X: square(tall.matmat(X / scale)).sum(0, keepdims=True).astype(A.dtype),
            (1, short),
            A.dtype,
            long,
        )
        return squares.real.sum(), jnp.int32(short)
    V = stop_gradient(V)
    probes = project_out(V, normal(subkey(key, 1), (len(V), _PROBES), A.dtype)) / _PROBES**0.5
    return square(A.matmat(jnp.hstack([V, probes])) / scale).sum(), jnp.int32(V.shape[1] + _PROBES)
