"""Principal component analysis."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.inputs import Data, Sparse
from jsketch.linalg import dot, epsilon, norm, reciprocal
from jsketch.operators import Operator, SparseOperator, as_operator, in_place
from jsketch.operators.centered import centered, shift_full_columns
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.spectral import gram
from jsketch.spectral.costs import Route, svd_routes
from jsketch.spectral.derivatives import low_rank
from jsketch.spectral.results import ROUNDING, rounding_floor
from jsketch.spectral.svd import MAX_ITERS, METHODS, by_routes, tolerance
from jsketch.tracing import compiled, pytree, staged, static, unless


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
    # A component inherits rounding only from its own columns, and none from a constant one.
    varies = norm(V * fit.spread, 1)
    rounding = jnp.minimum(epsilon(V) * abs(fit.mean), 2 * varies) + ROUNDING * epsilon(V) * varies
    return Z * reciprocal(fit.spread, dot(rounding, abs(V)))


@isolated
def pca(
    key: Array,
    A: Any,
    k: int,
    *,
    whiten: bool = False,
    tol: float | None = None,
    method: str = "auto",
) -> PCA:
    """The `k` principal components of the rows of `A`. Sparse data stays sparse.

    Args:
        key: a PRNG key.
        A: (n, d) points, as a dense or sparse matrix or an operator.
        k: how many components.
        whiten: whether `transform` scales each coordinate to unit variance.
        tol: as in `svd`.
        method: as in `svd`. The Gram route reads dense data only twice.

    Example:
        >>> fit = js.pca(key, jnp.array([[9.0, 5.0], [11.0, 5.0]]), 1)
        >>> fit.mean.tolist(), round(float(fit.explained_variance[0]), 3)
        ([10.0, 5.0], 2.0)
    """
    key, A = inputs.key(key), as_operator("A", A)
    k, method = inputs.rank(k, A.shape), inputs.choice("method", method, METHODS)
    (n, d), by_gram = A.shape, svd_routes(A, k, method, MAX_ITERS)[0].name == "gram"
    own_work = n + d * d if by_gram and n >= d else (n + d) * k
    return in_place(
        fit_pca, key, A, tolerance(tol), own_work=own_work, k=k, whiten=bool(whiten), method=method
    )


@staged
def fit_pca(
    key: Array, A: Operator, tol: Any, *, k: int, whiten: bool = False, method: str = "auto"
) -> PCA:
    chosen, (n, d) = svd_routes(A, k, method, MAX_ITERS), A.shape
    B, mean = centered(A)
    fixed = frozen(B)

    def by_svd(chosen: tuple[Route, ...]) -> gram.Axes:
        found, converged = by_routes(key, fixed, tol, None, chosen, k, MAX_ITERS)
        return gram.Axes(found.s, found.U if n < d else found.V, converged)

    if chosen[0].name != "gram" or n < d or not A.is_dense:
        return _fitted(B, mean, by_svd(chosen), whiten=whiten)
    # With no left vectors to find, the data need not be read again.
    _, axes = gram.axes(key, fixed, tol, k, chosen[0], MAX_ITERS)
    return _fitted(B, mean, unless(axes.converged, axes, lambda: by_svd(chosen[1:])), whiten=whiten)


@compiled
def _fitted(A: Operator, mean: Array, axes: gram.Axes, *, whiten: bool) -> PCA:
    # Only a derivative needs the left vectors, and otherwise the compiler drops them.
    U = frozen(A).matmat(axes.V) * reciprocal(axes.s, rounding_floor(axes.s))
    found = low_rank(A, U, axes.s, axes.V)
    return PCA(mean, found.Vh, found.s / max(1, A.shape[0] - 1) ** 0.5, axes.converged, whiten)
