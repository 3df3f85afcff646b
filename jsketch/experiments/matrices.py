"""Matrices with a chosen spectrum and coherence."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point
from jsketch.linalg import dot, range_basis
from jsketch.sketches import normal, subkey
from jsketch.types import ArrayLike


@entry_point
def synthetic_matrix(
    key: Array, shape: tuple[int, int], spectrum: ArrayLike, *, coherence: float = 0.0
) -> Array:
    """Builds a random dense matrix with the given singular values, as data for experiments.

    Args:
        key: a PRNG key.
        shape: `(n, d)`, the shape of the matrix.
        spectrum: a vector of up to `min(shape)` singular values. The other singular values are
            zero.
        coherence: how concentrated the singular vectors of the longer side are. At 0 they are
            uniformly random. At 1 they are coordinate axes, as in [I 0], which is the hard case for
            uniform sampling and for very sparse sketches.

    Returns:
        An array of shape (n, d).

    Example:
        >>> A = js.experiments.synthetic_matrix(key, (5, 100), [3.0, 1.0])
        >>> [round(float(s), 3) for s in jnp.linalg.svdvals(A)]
        [3.0, 1.0, 0.0, 0.0, 0.0]
    """
    key = inputs.key(key)
    shape = inputs.shape(shape)
    spectrum = inputs.array("spectrum", spectrum)
    if spectrum.ndim != 1 or len(spectrum) > min(shape):
        raise ValueError(
            f"spectrum must be a vector of at most {min(shape)} values for shape {shape}, "
            f"got shape {spectrum.shape}."
        )
    if not 0 <= coherence <= 1:
        raise ValueError(f"coherence must lie between 0 and 1, got {coherence}.")
    return _synthetic(key, spectrum, float(coherence), shape=shape)


@compiled
def _synthetic(key: Array, spectrum: Array, coherence: Any, *, shape: tuple[int, int]) -> Array:
    short, long = np.sort(shape).tolist()
    rank = len(spectrum)
    dtype = spectrum.dtype
    U = range_basis(normal(subkey(key, 0), (short, rank), dtype))
    random = normal(subkey(key, 1), (long, rank), dtype) / long**0.5
    V = range_basis((1 - coherence) * random + coherence * jnp.eye(long, rank, dtype=dtype))
    return dot(U * spectrum, V.T) if shape[0] <= shape[1] else dot(V * spectrum, U.T)
