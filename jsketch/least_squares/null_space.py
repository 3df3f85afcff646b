"""The null space in the matrix's own units, and the shortest of the solutions that differ by it.

The SVD finds null vectors with the columns scaled alike. Undoing that scaling magnifies their
rounding on the small columns, and an orthonormal basis made from them need not be null at all. So
they are first brought to echelon form, in which each expresses one small column by larger ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import repeat, while_loop
from jsketch.kernels.products import small
from jsketch.least_squares.rank import Rank
from jsketch.linalg import dot, epsilon, gram, project_out

_ALIKE = 8  # columns whose sizes differ by no more than this factor need no elimination


class NullSpace(NamedTuple):
    """
    Attributes:
        basis: (d, d), orthonormal columns and zero ones.
        echelon: (d, d), with the same span. Of the rows `pivots`, it is the identity.
        pivots: (d,), the row in which each column has its one, or d if it has no such row.
    """

    basis: Array
    echelon: Array
    pivots: Array

    def shortest(self, X: Array) -> Array:
        """X less its part in the null space.

        X may be huge on small columns. A projection would leave the rounding of those entries, so
        they are first eliminated exactly.
        """
        eliminated = X - dot(self.echelon, X.at[self.pivots].get(mode="fill", fill_value=0))
        return project_out(self.basis, eliminated)


class _Elimination(NamedTuple):
    V: Array
    pending: Array  # the columns that have no pivot yet
    pivots: Array


def null_space(found: Rank) -> NullSpace:
    """By Gauss-Jordan elimination. Its pivots are the largest entries in the matrix's own units."""
    d, scales = len(found.V), found.scales
    index = np.arange(d, dtype=np.int32)
    is_null = index >= found.rank
    noise = jnp.minimum(found.rounding / found.margin, epsilon(scales) ** 0.5)

    def eliminate(last: _Elimination) -> _Elimination:
        sizes = jnp.where(last.pending, abs(last.V), 0).max(1)
        sizes = jnp.where(sizes > noise, sizes, 0)
        V = jnp.where(last.pending & (sizes == 0)[:, None], 0, last.V)
        i = jnp.argmax(jnp.where(sizes > 0, jnp.log(sizes) - jnp.log(scales), -np.inf))
        j = jnp.argmax(jnp.where(last.pending, abs(V[i]), -1))
        column = jnp.where(index == i, 1, V[:, j] / V[i, j])[:, None]
        chosen = index == j
        V = jnp.where(chosen, column, V - column * V[i])
        return _Elimination(V, last.pending & ~chosen, jnp.where(chosen, i, last.pivots))

    pending = (scales.max() > _ALIKE * scales.min()) & is_null
    start = _Elimination(jnp.where(is_null, found.V, 0), pending, jnp.full(d, d))
    V, _, pivots = while_loop(lambda last: last.pending.any(), eliminate, start)
    own = scales.at[pivots].get(mode="clip")
    echelon = V * jnp.where(V == 0, 0, own / scales[:, None])

    def orthonormalised(_: Array, Z: Array) -> Array:
        """Unlike reflections, this only combines columns, which keeps each of them null."""
        return dot(Z, small.cholesky(gram(Z) + jnp.diag(~is_null).astype(Z.dtype))[1])

    return NullSpace(repeat(2, orthonormalised, echelon), echelon, pivots)
