"""Factorisations of small matrices, safe at any scale and on NaN."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import derivative_rule
from jsketch.floats import magnitude
from jsketch.kernels.products import small
from jsketch.linalg.products import dot, inner
from jsketch.linalg.scaling import epsilon, reciprocal, root, square

singular_values = small.singular_values
thin_svd = small.graded_svd  # U, s and V, not Vᴴ


@jax.custom_jvp
def descending_eigh(M: Array) -> tuple[Array, Array]:
    """Returns the eigenvalues of a Hermitian M in descending order, and its eigenvectors.

    The derivative leaves out rotations within the eigenspace of a repeated value.
    """
    return small.eigh(M)


@derivative_rule(descending_eigh)
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    w, V = descending_eigh(*primals)
    change = inner(V, dot(tangents[0], V))
    rotation = change * reciprocal(w - w[:, None], 8 * epsilon(w) * abs(w).max())
    return (w, V), (jnp.diagonal(change).real, dot(V, rotation))


@jax.custom_jvp
def _largest_eigenvalue(G: Array) -> Array:
    return small.largest_eigenvalue(G)


@derivative_rule(_largest_eigenvalue)
def _largest_eigenvalue_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda G: descending_eigh(G)[0][0], primals, tangents)


def largest_singular_value(M: Array) -> Array:
    """Returns ‖M‖₂ for a matrix with a short side. Its derivative is finite everywhere."""
    scale = magnitude(M)
    M = M / scale if len(M) >= M.shape[1] else M.T / scale
    return root(_largest_eigenvalue(inner(M, M))) * scale


def upper_part(H: Array) -> Array:
    """Returns the upper triangular T with T + Tᴴ = H + Hᴴ and a real diagonal."""
    return jnp.triu(H + H.conj().T) - jnp.diag(jnp.diagonal(H).real).astype(H.dtype)


@jax.custom_jvp
def cholesky(G: Array) -> tuple[Array, Array]:
    """Returns the upper triangular R with RᴴR equal to the Hermitian part of G, and R⁻¹."""
    return small.cholesky((G + G.conj().T) / 2)


@derivative_rule(cholesky)
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiates G = RᴴR: R⁻ᴴ dG R⁻¹ = T + Tᴴ, where T = dR R⁻¹ is upper triangular."""
    R, inverse = cholesky(*primals)
    T = upper_part(inner(inverse, dot(tangents[0], inverse))) / 2
    return (R, inverse), (dot(T, R), -dot(inverse, T))


@jax.custom_jvp
def triangular_inverse(R: Array) -> Array:
    """Returns R⁻¹ for an upper triangular R."""
    return small.substitute(R, jnp.eye(len(R), dtype=R.dtype), adjoint=False)


@derivative_rule(triangular_inverse)
def _triangular_inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = triangular_inverse(*primals)
    return inverse, -dot(dot(inverse, jnp.triu(tangents[0])), inverse)


def scaled_cholesky(G: Array, loss: float) -> tuple[Array, Array, Array]:
    """Factors a Gram matrix G = YᴴY as RᴴR, after scaling it to a unit diagonal.

    It returns R, R⁻¹, and whether Y R⁻¹ is orthonormal to within `loss`.
    """
    lengths = jnp.sqrt(jnp.diagonal(G).real)
    R, inverse = small.cholesky(G / lengths / lengths[:, None])
    # Orthogonality is lost as eps · condition². A breakdown or an overflow gives NaN, which
    # compares false, and G keeps no digits where the squares underflow.
    safe = square(inverse).sum() * epsilon(G) < loss
    safe &= lengths.min() * epsilon(G) > jnp.finfo(G.dtype).tiny ** 0.5
    return R * lengths, inverse / lengths[:, None], safe
