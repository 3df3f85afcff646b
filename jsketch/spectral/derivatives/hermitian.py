"""The derivative of the eigenpairs at one end of a Hermitian matrix's spectrum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch.execution import derivative_rule
from jsketch.kernels.products.signs import phases
from jsketch.linalg import (
    definite_solve,
    dot,
    inner,
    project_out,
    reciprocal,
    tangent_of,
)
from jsketch.operators import Operator
from jsketch.spectral.derivatives.vectors import rotation
from jsketch.spectral.results import Eigenpairs, rounding_floor


@jax.custom_jvp
def _pairs(A: Operator, w: Array, V: Array, inverse: Array) -> tuple[Array, Array, Array]:
    """Returns the eigenpairs unchanged and a zero coupling, with their derivative in A attached."""
    zero = 0 * V[0]  # gives each result the batch axes of its tangent, as in `singular.py`
    return w + zero.real, V, zero[:, None] * zero


@derivative_rule(_pairs)
def _pairs_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiates A v = w v. Outside the span, with B the rest of A, (w − B) dv = P dA v.

    The constant `inverse` makes w − B positive definite, and of norm about 1.
    """
    A = primals[0]
    dA = tangents[0]
    inverse = primals[3]
    w, V, _ = out = _pairs(*primals)

    def hermitian_part(A: Operator, X: Array) -> Array:
        return A.matmat(X) if A.is_hermitian else (A.matmat(X) + A.rmatmat(X)) / 2

    def shifted(X: Array) -> Array:
        Y = project_out(V, X)
        return X - Y + (Y * w - project_out(V, hermitian_part(A, Y))) * inverse

    dAV = tangent_of(lambda A: hermitian_part(A, V), A, dA)
    change = inner(V, dAV)
    inside, coupling = rotation(change, w)
    outside = definite_solve(shifted, project_out(V, dAV) * inverse)
    return out, (jnp.diagonal(change).real, dot(V, inside) + outside, coupling)


def eigenpairs(A: Operator, w: Array, V: Array, size: Array, which: str) -> Eigenpairs:
    """Returns the computed eigenpairs (w, V) of A with fixed signs and exact derivatives.

    `size` is the norm of A, and `which` names the end of the spectrum that the pairs come from.
    """
    signed = {"magnitude": w, "largest": size + 0 * w, "smallest": -size + 0 * w}[which]
    w, V, coupling = _pairs(
        A, *lax.stop_gradient((w, V, reciprocal(signed, rounding_floor(signed))))
    )
    signs = phases(V)
    return Eigenpairs(w, V * signs, signs.conj()[:, None] * coupling * signs)
