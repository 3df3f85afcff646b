"""A scikit-learn transformer that reduces the dimension with a sketch."""

import functools
import numbers
from typing import Any, Literal, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim
from sklearn.utils.validation import check_array, check_is_fitted

from jsketch import inputs
from jsketch.execution import warn
from jsketch.sizes import jl_size
from jsketch.sketches import SketchMaker, build, gaussian, sparse_sign, srht
from jsketch.sketches.hadamard_rank import warn_if_deficient
from jsketch.sketches.sparse_sign import SparseSign
from jsketch.sklearn.conventions import by_blocks, in_memory, in_precision, key_words, validated
from jsketch.types import ArrayLike

_STORED = 2**18  # a matrix with no more entries is kept, and NumPy multiplies by it
_HEIGHTS = 16, 128, 1024, 8192  # of the blocks of rows, so that few programs serve every batch


class RandomProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A replacement for scikit-learn's `GaussianRandomProjection` and `SparseRandomProjection`.

    It multiplies the samples by a random matrix, which lowers their dimension and roughly keeps
    their distances. A matrix of more than 2¹⁸ entries is never stored, so the estimator then
    pickles to a few hundred bytes. A `random_state` gives the same matrix in every release, but not
    scikit-learn's matrix. Inside JAX code, use `js.embed`.

    Args:
        n_components: the new dimension. `"auto"` takes scikit-learn's
            `johnson_lindenstrauss_min_dim`, or more if that is needed to keep all squared distances
            within a factor of 1 ± eps, 19 times in 20. `fit` raises an error if that dimension is
            above the number of features.
        eps: the relative error allowed in squared distances, with `n_components="auto"`.
        sketch: the family of the random matrix, as a function `(key, t, d) -> Sketch`. The default
            is `srht`. With `n_components="auto"` the default is `gaussian`, since the bound is
            proved for that family alone. `srht` can lose rank if the number of features is just
            above a power of two. `fit` then warns, and `js.fast_jl` has full rank.
        density: the fraction of the matrix's entries that are not zero. A number selects
            `sparse_sign`, with `density * n_components` entries in each column, and at least one.
            It cannot be combined with `sketch`, and voids the bound of `n_components="auto"`. The
            default, `"auto"`, leaves the choice to `sketch`.
        dense_output: if false, sparse input gives a CSR matrix, as `SparseRandomProjection` does by
            default. The result is still computed dense, so this saves neither time nor memory.
        compute_inverse_components: whether `fit` stores the pseudo-inverse of the random matrix. If
            not, each `inverse_transform` computes the pseudo-inverse again.
        random_state: an integer seed, a NumPy `RandomState`, or None for NumPy's global state.

    Attributes:
        n_components_: the new dimension.
        sketch_: the random matrix, as a `Sketch` of shape (n_components, n_features).
        inverse_components_: the pseudo-inverse, of shape (n_features, n_components). It is set only
            with `compute_inverse_components`.

    Example:
        >>> from jsketch.sklearn import RandomProjection
        >>> RandomProjection(8, random_state=0).fit_transform(np.eye(3, 100)).shape
        (3, 8)
    """

    # Estimators that were pickled before these were arguments lack them.
    density: float | Literal["auto"] = "auto"
    dense_output = True

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        eps: float = 0.1,
        sketch: SketchMaker | None = None,
        density: float | Literal["auto"] = "auto",
        dense_output: bool = True,
        compute_inverse_components: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.sketch = sketch
        self.density = density
        self.dense_output = dense_output
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        X = validated(self, X)
        t = self._size(*X.shape)
        d = X.shape[1]
        family = self._family(t)
        key: Any = key_words(self.random_state)
        self.sketch_ = build(family, key, t, d)
        if family is srht and self.sketch is None:
            warn_if_deficient(self.sketch_)
        self.n_components_ = self._n_features_out = t
        self._dtype = X.dtype
        self._matrix = None
        if t * d <= _STORED:
            self._matrix = self.components_
        if self.compute_inverse_components:
            self.inverse_components_ = scipy.linalg.pinv(self.components_)
        return self

    def _family(self, t: int) -> SketchMaker:
        if self.density == "auto":
            default = gaussian if self.n_components == "auto" else srht
            return default if self.sketch is None else self.sketch
        if self.sketch is not None:
            raise ValueError(f"give sketch or density, not both; got density={self.density}.")
        if not (isinstance(self.density, numbers.Real) and 0 < float(self.density) <= 1):
            raise ValueError(f"density must be 'auto' or lie in (0, 1], got {self.density!r}.")
        return functools.partial(sparse_sign, nnz=max(1, round(float(self.density) * t)))

    def _size(self, n: int, d: int) -> int:
        if self.n_components != "auto":
            t = inputs.integer("n_components", self.n_components)
            if t > d:
                warn(
                    f"n_components={t} is above n_features={d}, so no dimension is saved.",
                    DataDimensionalityWarning,
                )
            return t
        eps = inputs.fraction("eps", self.eps)
        t = max(int(johnson_lindenstrauss_min_dim(n, eps=eps)), jl_size(n, eps=eps))
        if t > d:
            raise ValueError(
                f"eps={eps} and n_samples={n} need {t} components, more than n_features={d}. "
                f"Allow a larger eps, or give n_components."
            )
        return t

    @property
    def density_(self) -> float:
        """The fraction of nonzero entries if the sketch is `sparse_sign`, and otherwise 1."""
        check_is_fitted(self)
        return (
            self.sketch_.nnz / self.n_components_ if isinstance(self.sketch_, SparseSign) else 1.0
        )

    @property
    def components_(self) -> np.ndarray:
        """The random matrix, as a dense array of shape (n_components, n_features).

        A matrix of more than 2¹⁸ entries is generated again at each access.
        """
        check_is_fitted(self)
        if self._matrix is not None:
            return self._matrix
        with in_precision(self._dtype):
            return np.array(self.sketch_.todense(self._dtype))

    def transform(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        out = by_blocks(self._projected, X)
        if self.dense_output or not scipy.sparse.issparse(X):
            return out  # type: ignore[no-any-return]
        is_array = isinstance(X, scipy.sparse.sparray)
        return (scipy.sparse.csr_array if is_array else scipy.sparse.csr_matrix)(out)  # type: ignore[no-any-return]

    def _projected(self, X: Any) -> np.ndarray:
        X = validated(self, X, reset=False)
        if self._matrix is not None:
            return X @ self._matrix.T.astype(X.dtype, copy=False)
        n = X.shape[0]
        X = X.tocsr() if scipy.sparse.issparse(X) else X
        height = max(h for h in _HEIGHTS if h <= max(n, _HEIGHTS[0]))
        out = np.empty((n, self.n_components_), X.dtype)
        with in_precision(X.dtype):
            for first in range(0, n, height):
                at = slice(max(0, min(first, n - height)), first + height)  # the last overlaps
                out[at] = np.asarray(self.sketch_.apply(_padded(X[at], height), 1))[:n]
        return out

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        X = check_array(in_memory(X), dtype=[np.float64, np.float32], accept_sparse=("csr", "csc"))
        if self.compute_inverse_components:
            return X @ self.inverse_components_.T
        return X @ scipy.linalg.pinv(self.components_).T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _padded(block: Any, height: int) -> Any:
    """Pads a block with zeros to `height` rows and, if it is sparse, to 4ᵏ stored entries."""
    if not scipy.sparse.issparse(block):
        return block if len(block) == height else np.pad(block, ((0, height - len(block)), (0, 0)))
    stored = block.tocoo(copy=False)
    spare = (0, 4 ** max(6, (stored.nnz.bit_length() + 1) // 2) - stored.nnz)
    shape = height, block.shape[1]
    rows, cols = (
        np.pad(index.astype(np.int32), spare, constant_values=past)
        for index, past in zip(stored.coords, shape, strict=True)
    )
    return inputs.Sparse(np.pad(stored.data, spare), rows, cols, shape)  # type: ignore[arg-type]
