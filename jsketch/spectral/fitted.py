"""A fitted principal component analysis."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import (
    compiled,
    entry_point,
    pytree,
    static,
)
from jsketch.inputs import Data, Sparse
from jsketch.linalg import dot, epsilon, norm, reciprocal
from jsketch.operators import Operator, SparseOperator, as_operator
from jsketch.operators.centered import shift_full_columns
from jsketch.spectral.results import ROUNDING
from jsketch.types import ArrayLike, MatrixLike


@pytree
@summarized
class PCA:
    """The result of `pca`: a fitted projection of d-dimensional points on k principal components.

    In a batch of fits, each array has the batch axes in front of the shape given here. A batch
    transforms either points of shape (..., points, d), whose leading axes match the batch, or one
    (points, d) matrix, to which every fit is applied.

    Attributes:
        mean: the mean of the n points that were fitted, of shape (d,).
        components: the principal axes, as the orthonormal rows of a (k, d) array, in order of
            descending variance.
        spread: the standard deviation of the fitted points along each component, with n − 1 degrees
            of freedom. The shape is (k,).
        converged: a boolean, true if every entry of `spread` is within the tolerance `tol`.
        whiten: whether `transform` divides each coordinate by its `spread`.
    """

    mean: Array
    components: Array
    spread: Array
    converged: Array
    whiten: bool = static()

    @property
    @entry_point
    def explained_variance(self) -> Array:
        """The variance of the fitted points along each component, `spread**2`, of shape (k,)."""
        return self.spread**2

    @entry_point
    def transform(self, points: MatrixLike) -> Array:
        """Subtracts the fitted mean from points, and projects them on the components.

        If `whiten` is set, each coordinate is then divided by its `spread`. A component with no
        variance beyond rounding then gives the coordinate zero.

        Args:
            points: a dense or sparse array of shape (..., d), or an operator whose rows are the
                points. Out-of-core data is read in blocks.

        Returns:
            The coordinates, as an array of shape (..., k).
        """
        if batch := self.mean.shape[:-1]:
            return inputs.for_each_fit(PCA.transform, self, batch, "points", points)
        A = as_operator("points", points) if inputs.is_operator(points) else points
        A = inputs.points("points", inputs.in_blocks("points", A, self), self.components.shape[-1])
        if isinstance(A, inputs.RowBlocks):
            return A.stacked(lambda block: _transform(self, block))
        return _transform(self, A)

    @entry_point
    def inverse_transform(self, coordinates: ArrayLike) -> Array:
        """Maps coordinates back to points, by undoing any whitening and adding the mean.

        The part of a point that lay outside the span of the components is not recovered.

        Args:
            coordinates: an array of shape (..., k), such as `transform` returns.

        Returns:
            The points, as an array of shape (..., d).
        """
        if batch := self.mean.shape[:-1]:
            inverse = PCA.inverse_transform
            return inputs.for_each_fit(inverse, self, batch, "coordinates", coordinates)
        Z: Any = inputs.array("coordinates", coordinates, item=1)
        Z = inputs.points("coordinates", Z, len(self.spread))
        return dot(Z * self.spread if self.whiten else Z, self.components) + self.mean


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
