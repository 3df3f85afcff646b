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
    """Fits a principal component analysis to the rows of `A`.

    The components are the leading right singular vectors of `A` after its mean row is subtracted.
    Sparse data stays sparse, since the mean is subtracted inside each product. Use `svd` if the
    data should not be centred, and `jsketch.sklearn.PCA` in a scikit-learn pipeline.

    The derivative is the exact decomposition's, evaluated at the result. So the derivative of a
    component is accurate only if `tol` is well below the relative gap after the k-th `spread`. If
    that gap is zero, no derivative exists. Where two of the `k` variances are equal, their
    components have no derivative, and second derivatives are wrong.

    Args:
        key: a PRNG key.
        A: n points in d dimensions, as the rows of an (n, d) dense or sparse matrix, or of an
            operator. Out-of-core data is read in blocks in an eager call, and loaded whole inside a
            transformation. A dense array may have leading batch axes, which every array in the
            result then has too.
        k: the number of components, at most min(n, d). Give either `k` or `variance`.
        variance: in place of `k`, the least fraction of the total variance to keep, between 0 and
            1. Without `max_k` the call cannot be traced or batched.
        max_k: a cap on the number of components that `variance` chooses. The cap fixes the shapes,
            so the call can be traced, `variance` included. The fit has `max_k` components. The
            components, their variances and their variance ratios are zero beyond the number found,
            `stats.size`. If the cap is too low to keep `variance`, `converged` is false.
        whiten: whether the fit's `transform` scales each coordinate to unit variance.
        tol: the relative error allowed in the standard deviation along each component. The default
            is 1e-3. Each may also be off by 50 machine epsilons of the largest, so scale the
            columns first if their units differ by many orders of magnitude.
        method: `"auto"` to choose by cost, or `"direct"`, `"gram"` or `"lanczos"`, which the table
            in `svd` compares. The Gram method reads dense data twice, and a third time if the
            rounding of the Gram matrix has to be checked.
        progress: whether passes over out-of-core data show a progress bar. The default shows one on
            a terminal, after two seconds, if tqdm is installed.
        return_stats: whether to also return `Stats`, which include `explained_variance_ratio`. That
            ratio needs the total variance, which for a matrix-free `A` takes min(n, d) more
            products. If min(n, d) is above 512, the total is instead estimated from k + 128
            products, with a relative standard error below 1 / (16 √k).

    Returns:
        A fitted `PCA`, with `components` of shape (k, d), and a method `transform` that projects
        points on them. With `return_stats`, the pair `(PCA, Stats)`.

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
    """Returns the result of `pca` and its `Stats`, for arguments that are already checked."""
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
    """Returns the fit that meets `error`, padded to `max_k` components, and its `Stats`."""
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
    """Returns the squared Frobenius norm of A / scale, and the number of products taken.

    For a large A, the part of the norm outside the span of V is estimated from random probes.
    """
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
