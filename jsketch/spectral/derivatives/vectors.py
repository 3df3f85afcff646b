"""What singular vectors and eigenvectors share: their signs, and their rotations."""

import jax.numpy as jnp
from jax import Array, lax

from jsketch.linalg import (
    reciprocal,
)
from jsketch.spectral.results import rounding_floor


def rotation(change: Array, values: Array) -> tuple[Array, Array]:
    """Splits a Hermitian change into a rotation, and a coupling of repeated values."""
    gaps = values - values[:, None]
    floor = 2 * rounding_floor(values)
    repeated = (abs(gaps) <= floor) & ~jnp.eye(len(values), dtype=bool)
    return change * reciprocal(gaps, floor), jnp.where(repeated, change, 0)


def phases(V: Array) -> Array:
    """What makes each column's largest entry positive. Of nearly equal ones, the first decides."""
    size = abs(lax.stop_gradient(V))
    leading = jnp.argmax(size >= (1 - 3e-5) * size.max(0), 0)
    entry = jnp.where(jnp.arange(len(V))[:, None] == leading, V, 0).sum(0)
    if not jnp.iscomplexobj(V):
        return jnp.sign(entry)
    entry = jnp.where(entry == 0, 1, entry)  # a column of padding
    return entry.conj() / abs(entry)
