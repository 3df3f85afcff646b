"""Derivatives of truncated decompositions, from the result alone.

The solvers run on a frozen matrix. The rules here then attach the derivatives of the
exact truncated decomposition, so no iteration is stored. Each rule calls its own function,
which gives every higher order too.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch.linalg import definite_solve, dot, inner, project_out, reciprocal, tangent_of
from jsketch.operators import Operator
from jsketch.settings import isolated
from jsketch.spectral.results import Eigenpairs, LowRank, rounding_floor


def _rotation(change: Array, values: Array) -> tuple[Array, Array]:
    """Splits a Hermitian change into a rotation of the vectors and what ties leave over."""
    gaps, floor = values - values[:, None], 2 * rounding_floor(values)
    tied = (abs(gaps) <= floor) & ~jnp.eye(len(values), dtype=bool)
    return change * reciprocal(gaps, floor), jnp.where(tied, change, 0)


@jax.custom_jvp
def _triplets(A: Operator, U: Array, s: Array, V: Array) -> tuple[Array, Array, Array, Array]:
    return U, s, V, jnp.zeros_like(U, shape=(len(s), len(s)))


@_triplets.defjvp
@isolated
def _triplets_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiates A v = s u and Aᴴ u = s v.

    Inside the span, Uᴴ dA V gives ds on its diagonal. Its Hermitian part turns U and V
    together, over s_j − s_i, and its skew part turns them apart, over s_j + s_i.
    Outside, with B the discarded part of A and P the projections away from U and V,

        s du = P dA v + B dv,    s dv = P dAᴴ u + Bᴴ du.

    Eliminating du leaves I − BᴴB/s², which is positive definite as ‖B‖ < s.
    """
    A, dA = primals[0], tangents[0]
    U, s, V, _ = out = _triplets(*primals)
    dAV, dAhU = tangent_of(lambda A: A.matmat(V), A, dA), tangent_of(lambda A: A.rmatmat(U), A, dA)
    change = inner(U, dAV)
    together, coupling = _rotation((change + change.conj().T) / 2, s)
    apart = (change - change.conj().T) / 2 * reciprocal(s + s[:, None], rounding_floor(s))
    inverse = reciprocal(s, rounding_floor(s))

    def forward(X: Array) -> Array:
        return project_out(U, A.matmat(project_out(V, X))) * inverse

    def backward(Y: Array) -> Array:
        return project_out(V, A.rmatmat(project_out(U, Y))) * inverse

    left, right = project_out(U, dAV) * inverse, project_out(V, dAhU) * inverse
    outside = definite_solve(lambda X: X - backward(forward(X)), right + backward(left))
    dU = dot(U, together + apart) + left + forward(outside)
    dV = dot(V, together - apart) + outside
    return out, (dU, jnp.diagonal(change).real, dV, coupling)


@jax.custom_jvp
def _pairs(A: Operator, w: Array, V: Array, inverse: Array) -> tuple[Array, Array, Array]:
    return w, V, jnp.zeros_like(V, shape=(len(w), len(w)))


@_pairs.defjvp
@isolated
def _pairs_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiates A v = w v. Outside the span, with B the rest of A, (w − B) dv = P dA v.

    The constant `inverse` makes w − B positive definite, and of norm about 1.
    """
    A, dA, inverse = primals[0], tangents[0], primals[3]
    w, V, _ = out = _pairs(*primals)

    def hermitian_part(A: Operator, X: Array) -> Array:
        return A.matmat(X) if A.is_hermitian else (A.matmat(X) + A.rmatmat(X)) / 2

    def shifted(X: Array) -> Array:
        Y = project_out(V, X)
        return X - Y + (Y * w - project_out(V, hermitian_part(A, Y))) * inverse

    dAV = tangent_of(lambda A: hermitian_part(A, V), A, dA)
    change = inner(V, dAV)
    rotation, coupling = _rotation(change, w)
    outside = definite_solve(shifted, project_out(V, dAV) * inverse)
    return out, (jnp.diagonal(change).real, dot(V, rotation) + outside, coupling)


def phases(V: Array) -> Array:
    """What makes each column's largest entry positive. Of near ties, the first one decides."""
    size = abs(lax.stop_gradient(V))
    leading = jnp.argmax(size >= (1 - 3e-5) * size.max(0), 0)
    entry = jnp.where(jnp.arange(len(V))[:, None] == leading, V, 0).sum(0)
    return entry.conj() / abs(entry) if jnp.iscomplexobj(V) else jnp.sign(entry)


def low_rank(A: Operator, U: Array, s: Array, V: Array) -> LowRank:
    """The leading singular triplets of A, with fixed signs and exact derivatives."""
    U, s, V, coupling = _triplets(A, *lax.stop_gradient((U, s, V)))
    signs = phases(V)
    return LowRank(U * signs, s, (V * signs).conj().T, signs.conj()[:, None] * coupling * signs)


def eigenpairs(A: Operator, w: Array, V: Array, size: Array, which: str) -> Eigenpairs:
    """The eigenpairs at one end of A, of norm `size`, with fixed signs and exact derivatives."""
    signed = {"magnitude": w, "largest": size + 0 * w, "smallest": -size + 0 * w}[which]
    w, V, coupling = _pairs(
        A, *lax.stop_gradient((w, V, reciprocal(signed, rounding_floor(signed))))
    )
    signs = phases(V)
    return Eigenpairs(w, V * signs, signs.conj()[:, None] * coupling * signs)
