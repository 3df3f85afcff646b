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
    """A fitted projection on the principal components.

    A batch of fits has leading axes on each array. It transforms points of shape (..., points, d)
    with those axes, or one (points, d) matrix by every fit.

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
    @entry_point
    def explained_variance(self) -> Array:
        """(k,), the variance along each component."""
        return self.spread**2

    @entry_point
    def transform(self, points: MatrixLike) -> Array:
        """Coordinates of shape (..., k) for points of shape (..., d), or an operator's rows.

        Whitening gives zero along a component with no variance beyond rounding.

        Returns:
            An array of shape (..., k).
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
        """Points of shape (..., d) for coordinates of shape (..., k).

        Returns:
            An array of shape (..., d).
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
