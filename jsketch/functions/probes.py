"""What random vectors tell of a Hermitian matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.linalg import inner, magnitude, norm, unit_columns
from jsketch.operators import Operator
from jsketch.operators.derived import frozen
from jsketch.sketches import normal

# Draws of a key. Those from zero up belong to the rounds of a preconditioner.
CHECK, PROBES, MIXING, LEVEL = range(2**31, 2**31 + 4)


def unit_scale(key: Array, A: Operator) -> Array:
    """A power of two near the length of the longest row, or NaN if A is not Hermitian."""
    Z = normal(key, (A.shape[0], 2), A.dtype, CHECK)
    image = frozen(A).matmat(Z)
    size = magnitude(image)
    if A.is_hermitian:
        return size
    image /= size
    G = inner(Z, image)
    return jnp.where(abs(G - G.conj().T).max() <= 1e-3 * norm(image), size, np.nan)


def directions(key: Array, A: Operator, count: int) -> Array:
    """Unit vectors, uniform on the sphere. Unlike signs, they are orthogonal to no eigenvector."""
    return unit_columns(normal(key, (A.shape[0], count), A.dtype, PROBES))


def standard_error(samples: Array) -> Array:
    """Of the mean of independent quadratic forms.

    The factor makes two of them cover nine times in ten even for χ²₁, the most skewed such form.
    """
    m, spread = len(samples) - 1, norm(samples - samples.mean())
    return spread * (1 + 3.4 / m + 7.5 / m**2) / (m * (m + 1)) ** 0.5 if m else spread + np.inf
