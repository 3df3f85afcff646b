"""What singular vectors and eigenvectors share: their rotations among themselves."""

import jax.numpy as jnp
from jax import Array

from jsketch.linalg import reciprocal
from jsketch.spectral.results import rounding_floor


def rotation(change: Array, values: Array) -> tuple[Array, Array]:
    """Splits a Hermitian `change`, given in the basis of the vectors, into two parts.

    The first is the rotation among vectors of distinct `values`. The second is the coupling: the
    entries between repeated values, which no rotation can express.
    """
    gaps = values - values[:, None]
    floor = 2 * rounding_floor(values)
    repeated = (abs(gaps) <= floor) & ~jnp.eye(len(values), dtype=bool)
    return change * reciprocal(gaps, floor), jnp.where(repeated, change, 0)
