"""`PCA` and `TruncatedSVD`. Only fitting is ours: the rest is inherited, and compiles nothing."""

import functools
import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import decomposition
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import svd_flip

from jsketch import spectral
from jsketch.sklearn import host
from jsketch.sklearn.conventions import in_precision, key_words, validated
from jsketch.spectral.svd import DEFAULT_TOL

_EXACT = 1e-12  # a tolerance that leaves only rounding


def _size(n_components: Any, shape: tuple[int, int]) -> tuple[int, float | None]:
    """A rank, or the largest one and the share of the variance that is to decide."""
    if n_components is None:
        return min(shape), None
    if isinstance(n_components, numbers.Integral) and 1 <= int(n_components) <= min(shape):
        return int(n_components), None
    if 0 < n_components < 1:
        return min(shape), float(n_components)
    raise ValueError(
        f"n_components={n_components} must be between 1 and min(n_samples, n_features)="
        f"{min(shape)}, or a share of the variance between 0 and 1."
    )


def _fit(estimator: Any, X: Any, solver: str, *, centre: bool) -> tuple[Any, ...]:
    """The leading values and components, the column means, and the sum of squares about those."""
    k, share = _size(estimator.n_components, X.shape)
    tol = min(estimator.tol, 0.1) or (_EXACT if solver in ("full", "arpack") else DEFAULT_TOL)
    key, mean = key_words(estimator.random_state), host.column_means(X)
    total = functools.cache(lambda: host.scatter(X, mean))
    allowed = None if share is None else (1 - share) * total()
    found = host.axes(X, mean if centre else None, k, allowed, tol)
    if found is None:
        squares = total() + (0 if centre else X.shape[0] * mean @ mean)
        error = (allowed / squares) ** 0.5 if allowed else 0
        reachable = error > 100 * np.finfo(X.dtype).eps
        found = _by_jax(key, X, None if reachable else k, error, tol, centre)
    s, Vh = found.s.astype(np.float64), np.array(found.Vh, X.dtype, order="C")
    return s, svd_flip(None, Vh, u_based_decision=False)[1], mean, found.total or total()


def _by_jax(key: Any, X: Any, k: int | None, error: float, tol: float, centre: bool) -> host.Axes:
    with in_precision(X.dtype):
        if centre:
            fit = spectral.pca(key, X, k, variance=None if k else 1 - error**2, tol=tol)
            s, Vh = np.asarray(fit.spread) * (X.shape[0] - 1) ** 0.5, fit.components
            converged = fit.converged
        else:
            found = spectral.svd(key, X, k, error=None if k else error, tol=tol)
            s, Vh, converged = np.asarray(found.s), found.Vh, found.converged
    if not converged:
        warnings.warn(
            f"the components did not reach tol={tol}. Allow a larger tol, or ask for fewer.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return host.Axes(s, np.asarray(Vh))


def _shares(estimator: Any, squares: np.ndarray, total: float) -> np.ndarray:
    """Of the total, up to the first that reaches a fractional `n_components`."""
    shares, wanted = squares / (total or 1), estimator.n_components
    if wanted is None or wanted >= 1:
        return shares
    return shares[: np.searchsorted(np.cumsum(shares), wanted) + 1 if total else 1]


class PCA(decomposition.PCA):
    """scikit-learn's `PCA`, fitted by `js.pca`, or by LAPACK if that is quicker than compiling.

    Parameters, attributes and methods are scikit-learn's. Sparse data works with every solver and
    with a fractional `n_components`, and is never made dense.

    The route is chosen from the data, so `svd_solver` only sets what `tol=0` means: rounding
    error for `"full"` and `"arpack"`, and otherwise 1e-3 of each value. `copy`, `iterated_power`,
    `n_oversamples` and `power_iteration_normalizer` have no effect. `n_components="mle"` is left
    to scikit-learn.

    Example:
        >>> from jsketch.sklearn import PCA
        >>> PCA(0.9).fit([[0, 0], [3, 0], [6, 1]]).n_components_
        1
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        if self.n_components == "mle":
            return super().fit(X)
        self._validate_params()
        X = validated(self, X)
        s, Vh, mean, total = _fit(self, X, self.svd_solver, centre=True)
        shares, freedom = _shares(self, s**2, total), max(1, X.shape[0] - 1)
        k, s = len(shares), s[: len(shares)]
        self.n_samples_, self.n_components_, self.components_ = X.shape[0], k, Vh[:k]
        self.mean_, self.singular_values_ = mean.astype(X.dtype), s.astype(X.dtype)
        self.explained_variance_ = (s**2 / freedom).astype(X.dtype)
        self.explained_variance_ratio_ = shares.astype(X.dtype)
        rest = min(X.shape) - k
        self.noise_variance_ = X.dtype.type(rest and max(0, total - s @ s) / freedom / rest)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        return self.fit(X).transform(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = self.n_components != "mle", False
        return tags


class TruncatedSVD(decomposition.TruncatedSVD):
    """scikit-learn's `TruncatedSVD`, fitted by `js.svd`, or by LAPACK as in `PCA`.

    `n_components` may also be a share of the variance to keep. With `tol=0`, values are within
    1e-3, or within rounding error for `algorithm="arpack"`. `n_iter`, `n_oversamples` and
    `power_iteration_normalizer` have no effect.

    Example:
        >>> from jsketch.sklearn import TruncatedSVD
        >>> TruncatedSVD(2).fit(np.diag([3.0, 1.0, 2.0])).singular_values_.tolist()
        [3.0, 2.0]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **decomposition.TruncatedSVD._parameter_constraints,
        "n_components": [numbers.Real],
    }

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        self._validate_params()
        X = validated(self, X, ensure_min_features=2)
        s, Vh, _, total = _fit(self, X, self.algorithm, centre=False)
        Z = X @ Vh.T
        variances = Z.var(0, np.float64)
        shares = _shares(self, X.shape[0] * variances, total)
        k = len(shares)
        self.components_, self.singular_values_ = Vh[:k], s[:k].astype(X.dtype)
        self.explained_variance_ = variances[:k].astype(X.dtype)
        self.explained_variance_ratio_ = shares.astype(X.dtype)
        return Z[:, :k]
