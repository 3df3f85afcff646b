"""Orthonormal bases of tall matrices of any rank."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import derivative_rule
from jsketch.floats import magnitude
from jsketch.kernels.products import orthonormal as kernel
from jsketch.linalg.factorizations import triangular_inverse, upper_part
from jsketch.linalg.implicit import instantiated
from jsketch.linalg.products import dot, inner, project_out
from jsketch.linalg.scaling import epsilon, norm
from jsketch.sketches.dense import draws

_ANY_KEY: Any = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)


def orthonormal(
    key: Array,
    draw: Any,
    Y: Array,
    units: float | None = 1,
    basis: Array | None = None,
    used: Any = None,
    *,
    fixed: bool = False,
) -> Array:
    """Returns orthonormal columns that span what `Y` adds to `basis`, in Gram-Schmidt order.

    A column of Y that adds nothing is replaced by a random direction, so the result always has the
    shape of Y.

    Args:
        draw: which draw of the key gives the random directions.
        units: the scale of Y. The columns of `Y / units` must have a length of about 1, or less if
            they are partly rounding. If `units` is None, they may have any length.
        basis: orthonormal columns to which the result is orthogonal.
        used: how many leading columns of `basis` are in use. The others must be zero.
        fixed: whether the program must have no loop whose length depends on the data.
    """
    seed = draws(key, Y.shape[::-1], draw).seed()
    real = jnp.finfo(Y.dtype).dtype
    unit: Any = np.array([] if units is None else [units], real)
    against = () if basis is None else (basis, jnp.int32(basis.shape[1] if used is None else used))
    return kernel.orthonormal(Y, unit, seed, *against, fixed=fixed)


def range_basis(Y: Array) -> Array:
    """Returns the Q of a QR factorisation, with its derivative. Y may have any rank."""
    return extend_basis(_ANY_KEY, None, Y)


def extend_basis(key: Array, basis: Array | None, Y: Array) -> Array:
    """Returns `orthonormal` of Y against `basis`, with its derivative. Y may have any scale."""
    constant, columns = lax.stop_gradient((basis, Y))
    return _gram_schmidt(orthonormal(key, 0, columns, None, constant, fixed=True), Y, basis)


def full_rank_qr(Y: Array, basis: Array | None = None) -> tuple[Array, Array]:
    """Returns Q and R⁻¹ with Y = basis C + Q R, and their derivatives.

    The columns of Y must have a length of about 1 or less, and be independent, if only by a margin
    of rounding. They go to `orthonormal` with the machine epsilon as `units`, so that it mixes in
    no random direction that matters, and R is triangular.
    """
    fixed, columns = lax.stop_gradient((basis, Y))
    Q = _gram_schmidt(orthonormal(_ANY_KEY, 0, columns, epsilon(Y), fixed), Y, basis)
    return Q, triangular_inverse(jnp.triu(inner(Q, Y if basis is None else project_out(basis, Y))))


@jax.custom_jvp
def _gram_schmidt(Q: Array, Y: Array, basis: Array | None) -> Array:
    """Returns Q unchanged, with the derivative in Y and the basis B that Y = B C + Q R defines."""
    return Q


@derivative_rule(_gram_schmidt)
def _gram_schmidt_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiates Y = B C + Q R, which gives (dY − dB C) R⁻¹ = dQ + B dC R⁻¹ + Q dR R⁻¹.

    Qᴴ dQ is skew and dR R⁻¹ is upper triangular, which separates those two terms, and
    Bᴴ dQ = −dBᴴ Q. A column that adds only rounding has an arbitrary direction, which is held
    constant.
    """
    _, Y, B = primals
    Q = _gram_schmidt(*primals)
    scale = magnitude(Y)
    Y = Y / scale
    dY = instantiated(tangents[1]) / scale
    R = jnp.triu(inner(Q, Y))
    adds = abs(R.diagonal()) > 32 * epsilon(Y) * norm(lax.stop_gradient(Y), 0).max()
    identity = jnp.eye(len(R), dtype=R.dtype)
    inverse = jnp.where(adds, triangular_inverse(jnp.where(adds & adds[:, None], R, identity)), 0)
    if B is None:
        change = dot(dY, inverse)
    else:
        dB = instantiated(tangents[2])
        change = project_out(B, dot(dY - dot(dB, inner(B, Y)), inverse)) - dot(B, inner(dB, Q))
    return Q, change - dot(Q, upper_part(inner(Q, change)))
