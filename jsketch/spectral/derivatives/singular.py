"""The derivative of the leading singular triplets."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch.execution import derivative_rule, platform, stop_gradient
from jsketch.kernels.products.signs import phases, scale_columns
from jsketch.linalg import (
    definite_solve,
    dot,
    inner,
    project_out,
    reciprocal,
    tangent_of,
    with_derivative_of,
)
from jsketch.linalg.products import Map
from jsketch.operators import Operator
from jsketch.spectral.derivatives.vectors import rotation
from jsketch.spectral.results import LowRank, rounding_floor


@jax.custom_jvp
def _triplets(A: Operator, U: Array, s: Array, V: Array) -> tuple[Array, Array, Array, Array]:
    """Returns the triplets unchanged and a zero coupling, with their derivative in A attached.

    JAX cannot differentiate a `vmap` in which a result has no batch axis but its tangent has one.
    So each result is made to depend on U, which may differ from key to key where the other results
    do not.
    """
    coupling = jnp.zeros((len(s),) * 2, U.dtype)
    pairs = (s, U[0].real), (V, U[0]), (coupling, U[0])
    s, V, coupling = (jnp.where(True, x, row) for x, row in pairs)  # which XLA then drops
    return U, s, V, coupling


@derivative_rule(_triplets)
def _triplets_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiates A v = s u and Aᴴ u = s v.

    Inside the span, Uᴴ dA V gives ds on its diagonal. Its Hermitian part rotates U and V
    together, over s_j − s_i, and its skew part rotates them in opposite senses, over s_j + s_i.
    Outside, with B the discarded part of A and P the projections away from U and V,

        s du = P dA v + B dv,    s dv = P dAᴴ u + Bᴴ du.

    Eliminating du leaves I − BᴴB/s², which is positive definite if ‖B‖ < s. Otherwise there is no
    derivative, and the solve stops early with a finite result.
    """
    A, dA = primals[0], tangents[0]
    U, s, V, _ = out = _triplets(*primals)
    dAV = tangent_of(lambda A: A.matmat(V), A, dA)
    dAhU = tangent_of(lambda A: A.rmatmat(U), A, dA)
    change = inner(U, dAV)
    together, coupling = rotation((change + change.conj().T) / 2, s)
    opposite = (change - change.conj().T) / 2 * reciprocal(s + s[:, None], rounding_floor(s))
    inverse = reciprocal(s, rounding_floor(s))

    def forward(X: Array) -> Array:
        return project_out(U, A.matmat(project_out(V, X))) * inverse

    def backward(Y: Array) -> Array:
        return project_out(V, A.rmatmat(project_out(U, Y))) * inverse

    left, right = project_out(U, dAV) * inverse, project_out(V, dAhU) * inverse
    outside = definite_solve(
        lambda X: X - backward(forward(X)), right + backward(left), _through_gram(A, V, inverse)
    )
    dU = dot(U, together + opposite) + left + forward(outside)
    dV = dot(V, together - opposite) + outside
    return out, (dU, jnp.diagonal(change).real, dV, coupling)


def _through_gram(A: Operator, V: Array, inverse: Array) -> Map | None:
    """Returns a cheap approximation of the map I − BᴴB/s², by way of the Gram matrix AᴴA.

    B is the discarded part of A. The result is None unless forming AᴴA costs less than about a
    dozen products.
    """
    n, m = A.shape
    if A.stored is None or m > min(n // 4, 64 * len(inverse), 1024) or not platform.on_one_device():
        return None
    G = stop_gradient(A).gram_matrix()
    return lambda X: X - project_out(V, dot(G, project_out(V, X))) * inverse * inverse


def low_rank(A: Operator, U: Array, s: Array, V: Array, basis: Array | None = None) -> LowRank:
    """Returns the computed leading triplets of A as a `LowRank`, with signs and derivatives.

    The signs are fixed, and the derivatives are the exact truncated SVD's. With a `basis`, V holds
    coordinates in that basis, and the right vectors returned are `basis` times V.
    """
    U, s, V, coupling = _triplets(A, *lax.stop_gradient((U, s, V)))
    V = V if basis is None else dot(basis, V)
    signs = phases(V)
    Vh = scale_columns(V, signs, transposed=True).conj()
    return LowRank(scale_columns(U, signs), s, Vh, signs.conj()[:, None] * coupling * signs)


def right_vectors(A: Operator, s: Array, V: Array) -> tuple[Array, Array]:
    """Returns the computed leading values s and right vectors V of A, with derivatives.

    The left vectors are formed only when a derivative is taken.
    """
    return with_derivative_of(_through_left_vectors, (s, V), A, s, V)


def _through_left_vectors(A: Operator, s: Array, V: Array) -> tuple[Array, Array]:
    U = stop_gradient(A).matmat(V) * reciprocal(s, rounding_floor(s))
    return _triplets(A, *lax.stop_gradient((U, s, V)))[1:3]
