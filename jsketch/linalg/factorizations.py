"""Factorisations of small matrices, safe at any scale and on NaN."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.floats import magnitude
from jsketch.kernels.products import small
from jsketch.linalg.products import inner
from jsketch.linalg.scaling import epsilon, root, square


def _guarded(factorize: Callable[[Array], Any], M: Array) -> list[Array]:
    """LAPACK may loop forever on non-finite input, so it gets zeros, and NaN comes out."""
    finite = jnp.isfinite(M).all()
    return [jnp.where(finite, x, np.nan) for x in factorize(jnp.where(finite, M, 0))]


def thin_svd(M: Array) -> tuple[Array, Array, Array]:
    """U, s and V, not Vᴴ."""
    U, s, Vh = _guarded(lambda M: jnp.linalg.svd(M, full_matrices=False), M)
    return U, s, Vh.conj().T


def largest_singular_value(M: Array) -> Array:
    """Of a matrix with a short side. Its derivative is finite everywhere."""
    scale = magnitude(M)
    M = M / scale if len(M) >= M.shape[1] else M.T / scale
    return root(_guarded(lambda G: [jnp.linalg.eigvalsh(G)[-1]], inner(M, M))[0]) * scale


def descending_eigh(M: Array) -> tuple[Array, Array]:
    scale = magnitude(M)
    w, V = _guarded(small.eigh, M / scale)
    return w * scale, V


def scaled_cholesky(G: Array, loss: float) -> tuple[Array, Array, Array]:
    """For G = YᴴY: R and R⁻¹ with G = RᴴR, and whether Y R⁻¹ is orthonormal within `loss`."""
    lengths = jnp.sqrt(jnp.diagonal(G).real)
    R, inverse = small.cholesky(G / lengths / lengths[:, None])
    # Orthogonality is lost as eps · condition². A breakdown or an overflow gives NaN, which
    # compares false, and G keeps no digits where the squares underflow.
    safe = square(inverse).sum() * epsilon(G) < loss
    safe &= lengths.min() * epsilon(G) > jnp.finfo(G.dtype).tiny ** 0.5
    return R * lengths, inverse / lengths[:, None], safe
