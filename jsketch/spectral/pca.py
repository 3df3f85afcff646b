"""Principal component analysis."""

from typing import Any

from jax import Array

from jsketch import inputs
from jsketch.inputs import Data, Sparse
from jsketch.linalg import dot, epsilon, norm, reciprocal
from jsketch.operators import Operator, SparseOperator, as_operator
from jsketch.operators.centered import centered, shift_full_columns
from jsketch.settings import isolated
from jsketch.spectral.results import ROUNDING
from jsketch.spectral.svd import tolerance, truncated_svd
from jsketch.tracing import compiled, pytree, static


@pytree
class PCA:
    """A fitted projection on the principal components.

    Attributes:
        mean: (d,).
        components: (k, d), with orthonormal rows.
        spread: (k,), the standard deviation along each, with n − 1 degrees of freedom.
        converged: whether each spread is within the tolerance.
        whiten: whether `transform` divides by the spread.
    """

    mean: Array
    components: Array
    spread: Array
    converged: Array
    whiten: bool = static()

    @property
    @isolated
    def explained_variance(self) -> Array:
        """(k,), the variance along each component."""
        return self.spread**2

    @isolated
    def transform(self, points: Any) -> Array:
        """Coordinates of shape (..., k) for points of shape (..., d), or an operator's rows.

        Whitening gives zero along a component with no variance beyond rounding.
        """
        A = as_operator("points", points) if inputs.is_operator(points) else points
        return _transform(self, inputs.points("points", A, self.components.shape[-1]))

    @isolated
    def inverse_transform(self, coordinates: Any) -> Array:
        """Points of shape (..., d) for coordinates of shape (..., k)."""
        Z = inputs.points("coordinates", inputs.array("coordinates", coordinates), len(self.spread))
        return dot(Z * self.spread if self.whiten else Z, self.components) + self.mean  # type: ignore[arg-type,operator]


@compiled
def _transform(fit: PCA, points: Data | Operator) -> Array:
    V = fit.components.conj().T
    if isinstance(points, Sparse):
        rows, shift = shift_full_columns(points.as_row(), fit.mean)
        Z = SparseOperator(rows).matmat(V) - dot(fit.mean - shift, V)
        Z = Z.reshape(*points.shape[:-1], -1)
    elif isinstance(points, Operator):
        Z = points.matmat(V) - dot(fit.mean, V)
    else:
        Z = dot(points - fit.mean, V)
    if not fit.whiten:
        return Z
    # A component inherits rounding only from the columns that it is made of.
    rounding = epsilon(V) * (abs(fit.mean) + ROUNDING * norm(V * fit.spread, 1))
    return Z * reciprocal(fit.spread, dot(rounding, abs(V)))


@isolated
def pca(key: Array, A: Any, k: int, *, whiten: bool = False, tol: float | None = None) -> PCA:
    """The `k` principal components of the rows of `A`. Sparse data stays sparse.

    Args:
        key: a PRNG key.
        A: (n, d) points, as a dense or sparse matrix or an operator.
        k: how many components.
        whiten: whether `transform` scales each coordinate to unit variance.
        tol: as in `svd`.

    Example:
        >>> fit = js.pca(key, jnp.array([[9.0, 5.0], [11.0, 5.0]]), 1)
        >>> fit.mean.tolist(), round(float(fit.explained_variance[0]), 3)
        ([10.0, 5.0], 2.0)
    """
    key, A = inputs.key(key), as_operator("A", A)
    return fit_pca(key, A, tolerance(tol), k=inputs.rank(k, A.shape), whiten=bool(whiten))


@compiled
def fit_pca(key: Array, A: Operator, tol: Any, *, k: int, whiten: bool = False) -> PCA:
    B, mean = centered(A)
    found = truncated_svd(key, B, tol, k=k)
    return PCA(mean, found.Vh, found.s / max(1, A.shape[0] - 1) ** 0.5, found.converged, whiten)
