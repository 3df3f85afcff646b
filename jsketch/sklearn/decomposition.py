"""`PCA` and `TruncatedSVD`. Only fitting compiles: the rest is scikit-learn's arithmetic."""

import functools
import numbers
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn import decomposition
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import svd_flip
from sklearn.utils.validation import check_is_fitted

from jsketch import spectral
from jsketch.execution import warn
from jsketch.sklearn import host
from jsketch.sklearn.conventions import (
    by_blocks,
    in_memory,
    in_precision,
    key_words,
    opened,
    validated,
)
from jsketch.spectral.svd import DEFAULT_TOL
from jsketch.types import ArrayLike

_EXACT = 1e-12  # a tolerance that leaves only rounding


def _size(n_components: Any, shape: tuple[int, int]) -> tuple[int, float | None]:
    """Returns the rank and None, or the largest rank and the fraction of the variance to keep."""
    if n_components is None:
        return min(shape), None
    if isinstance(n_components, numbers.Integral) and 0 <= int(n_components) <= min(shape):
        return int(n_components), None
    if 0 < n_components < 1:
        return min(shape), float(n_components)
    raise ValueError(
        f"n_components={n_components} must be between 0 and min(n_samples, n_features)="
        f"{min(shape)}, or a fraction of the variance between 0 and 1."
    )


def _fit(estimator: Any, X: Any, wanted: Any, solver: str, *, centre: bool) -> tuple[Any, ...]:
    """Decomposes X by LAPACK or by JAX, whichever is quicker.

    Returns the leading singular values, the components, the column means, the sum of squares about
    those means, and the part of that sum which the components leave out, or None if that part is
    unknown.
    """
    k, share = _size(wanted, X.shape)
    tol = min(estimator.tol, 0.1) or (_EXACT if solver in ("full", "arpack") else DEFAULT_TOL)
    key = key_words(estimator.random_state)
    mean, known = host.moments(X)
    total = functools.cache(lambda: host.scatter(X, mean) if known is None else known)
    if not k:
        return np.zeros(0), np.zeros((0, X.shape[1]), X.dtype), mean, total(), total()
    allowed = None if share is None else (1 - share) * total()
    found = host.components(X, mean if centre else None, k, allowed, tol)
    if found is None:
        squares = total() + (0 if centre else X.shape[0] * mean @ mean)
        error = (allowed / squares) ** 0.5 if allowed else 0
        reachable = error > 100 * np.finfo(X.dtype).eps
        found = _by_jax(key, X, None if reachable else k, error, tol, centre)
    s = found.s.astype(np.float64)
    Vh = np.array(found.Vh, X.dtype, order="C")
    Vh = svd_flip(None, Vh, u_based_decision=False)[1]
    return s, Vh, mean, found.total or total(), found.left


def _by_jax(
    key: Any, X: Any, k: int | None, error: float, tol: float, centre: bool
) -> host.Components:
    """Returns the components from `js.pca` or `js.svd`, and warns if they did not converge."""
    with in_precision(X.dtype):
        if centre:
            fit = spectral.pca(key, X, k, variance=None if k else 1 - error**2, tol=tol)
            s = np.asarray(fit.spread) * (X.shape[0] - 1) ** 0.5
            Vh = fit.components
            converged = fit.converged
        else:
            found = spectral.svd(key, X, k, error=None if k else error, tol=tol)
            s = np.asarray(found.s)
            Vh = found.Vh
            converged = found.converged
    if not converged:
        warn(
            f"the components did not reach tol={tol}. Allow a larger tol, or lower n_components.",
            ConvergenceWarning,
        )
    return host.Components(s, np.asarray(Vh))


def _shares(estimator: Any, squares: np.ndarray, total: float) -> np.ndarray:
    """Returns the explained variance ratios, up to where they reach a fractional `n_components`."""
    shares = squares / (total or 1)
    wanted = estimator.n_components
    if wanted is None or not 0 < wanted < 1:
        return shares
    return shares[: np.searchsorted(np.cumsum(shares), wanted) + 1 if total else 1]


class PCA(decomposition.PCA):
    """A replacement for scikit-learn's `PCA`, for pipelines that take and return NumPy arrays.

    It is fitted by `js.pca`, or by LAPACK if that is quicker than compiling. Inside JAX code, call
    `js.pca` directly. The parameters, attributes and methods are scikit-learn's, with these
    differences.

    The method is chosen from the data, and runs until each singular value has a relative error of
    at most `tol`. `fit` warns if it stops short. `svd_solver` only sets what `tol=0` means:
    rounding error for `"full"` and `"arpack"`, and otherwise 1e-3. `copy`, `iterated_power`,
    `n_oversamples` and `power_iteration_normalizer` have no effect. A `random_state` gives other
    random numbers than in scikit-learn.

    Sparse data works with every solver and with a fractional `n_components`, and is never made
    dense as a whole. Data on disk of more than 64 MB is read in blocks. `n_components="mle"` is
    left to scikit-learn, and needs dense data in memory.

    `transform` subtracts the mean after its product, as scikit-learn's does. So centre float32 data
    first if its mean is thousands of times its spread.

    Example:
        >>> from jsketch.sklearn import PCA
        >>> PCA(0.9).fit([[0, 0], [3, 0], [6, 1]]).n_components_
        1
    """

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        if self.n_components == "mle":
            return super().fit(in_memory(X))
        self._validate_params()
        X = validated(self, X)
        s, Vh, mean, total, left = _fit(self, X, self.n_components, self.svd_solver, centre=True)
        shares = _shares(self, s**2, total)
        freedom = max(1, X.shape[0] - 1)
        k = len(shares)
        rest = min(X.shape) - len(shares)
        if left is None:
            left = host.left_out(X, mean, Vh, total, s @ s) if len(s) < min(X.shape) else 0
        s, left = s[:k], left + s[k:] @ s[k:]
        self.n_samples_ = X.shape[0]
        self.n_components_ = k
        self.components_ = Vh[:k]
        self.mean_ = mean.astype(X.dtype)
        self.singular_values_ = s.astype(X.dtype)
        self.explained_variance_ = (s**2 / freedom).astype(X.dtype)
        self.explained_variance_ratio_ = shares.astype(X.dtype)
        self.noise_variance_ = X.dtype.type(rest and left / freedom / rest)
        return self

    def fit_transform(self, X: ArrayLike, y: object = None) -> np.ndarray:
        X = opened(X)
        return self.fit(X).transform(X)

    def transform(self, X: ArrayLike) -> np.ndarray:
        return by_blocks(super().transform, X)  # type: ignore[no-any-return]

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        return super().inverse_transform(in_memory(X))  # type: ignore[no-any-return]

    def get_precision(self) -> np.ndarray:
        """Computes the precision matrix, the inverse of `get_covariance()`, working in float64.

        Returns:
            An array of shape (n_features, n_features).
        """
        return self._in_double().get_precision().astype(self.components_.dtype)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Computes the log-likelihood of each row of `X` under the probabilistic PCA model.

        Returns:
            An array of shape (n_samples,).
        """
        model = self._in_double()

        def scores(X: Any) -> np.ndarray:
            X = validated(self, X, reset=False)
            found = np.concatenate(list(map(model.score_samples, host.dense_rows(X))))
            return found.astype(np.result_type(X.dtype, self.components_))

        return by_blocks(scores, X)  # type: ignore[no-any-return]

    def _in_double(self) -> decomposition.PCA:
        """Returns a copy of the fitted model in float64, as scikit-learn's own `PCA`.

        In float32, the rounding of 1 / noise would swamp the inverse of a large variance.
        """
        check_is_fitted(self)
        model = decomposition.PCA(whiten=self.whiten)
        model.n_components_ = self.n_components_
        for name in ("mean_", "components_", "explained_variance_", "noise_variance_"):
            setattr(model, name, np.float64(getattr(self, name)))
        return model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.n_components != "mle"
        tags.array_api_support = False
        return tags


class TruncatedSVD(decomposition.TruncatedSVD):
    """A replacement for scikit-learn's `TruncatedSVD`, which unlike `PCA` does not centre the data.

    It is fitted by `js.svd`, or by LAPACK if that is quicker than compiling. Inside JAX code, call
    `js.svd` directly. The parameters, attributes and methods are scikit-learn's, with these
    differences.

    `n_components` may also be a fraction of the variance to keep. A count above the number of
    samples is reduced to the number of samples.

    The fit runs until each singular value has a relative error of at most `tol`, and warns if it
    stops short. `tol=0` means 1e-3, or rounding error with `algorithm="arpack"`. `n_iter`,
    `n_oversamples` and `power_iteration_normalizer` have no effect. A `random_state` gives other
    random numbers than in scikit-learn.

    Example:
        >>> from jsketch.sklearn import TruncatedSVD
        >>> TruncatedSVD(2).fit(np.diag([3.0, 1.0, 2.0])).singular_values_.tolist()
        [3.0, 2.0]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **decomposition.TruncatedSVD._parameter_constraints,
        "n_components": [numbers.Real],
    }

    def fit_transform(self, X: ArrayLike, y: object = None) -> np.ndarray:
        self._validate_params()
        X = validated(self, X, ensure_min_features=2)
        wanted = self.n_components
        is_count = isinstance(wanted, numbers.Integral)
        if not (1 <= wanted <= X.shape[1] if is_count else 0 < wanted < 1):
            raise ValueError(
                f"n_components({wanted}) must be <= n_features({X.shape[1]}) and at least 1, or a "
                f"fraction of the variance between 0 and 1."
            )
        wanted = min(wanted, X.shape[0])
        s, Vh, _, total, _ = _fit(self, X, wanted, self.algorithm, centre=False)
        # SciPy adds a row's terms one by one, and in float32 a long row would lose its digits.
        wide = Vh.T.astype(np.float64)
        Z = by_blocks(lambda B: B @ (wide if scipy.sparse.issparse(B) else Vh.T), X)
        variances = Z.var(0, np.float64)
        shares = _shares(self, X.shape[0] * variances, total)
        k = len(shares)
        self.components_ = Vh[:k]
        self.singular_values_ = s[:k].astype(X.dtype)
        self.explained_variance_ = variances[:k].astype(X.dtype)
        self.explained_variance_ratio_ = shares.astype(X.dtype)
        return Z[:, :k].astype(X.dtype, copy=False)

    def transform(self, X: ArrayLike) -> np.ndarray:
        return by_blocks(super().transform, X)  # type: ignore[no-any-return]

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        return super().inverse_transform(in_memory(X))  # type: ignore[no-any-return]
