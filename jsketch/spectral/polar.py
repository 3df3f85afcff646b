"""The closest matrix with orthonormal columns."""

from typing import Any

import jax
from jax import Array, lax

from jsketch.linalg import dot, implicit_solve, inner, magnitude, project_out, reciprocal, thin_svd
from jsketch.operators import Operator, as_operator
from jsketch.settings import isolated
from jsketch.spectral.results import rounding_floor
from jsketch.tracing import compiled


@isolated
def polar(A: Any) -> Array:
    """The closest matrix to `A` with orthonormal columns, or rows if `A` is wide: U Vᴴ.

    It costs a dense SVD. The derivative is exact on repeated singular values. On
    deficient rank the answer is one of many, and its derivative leaves the null space still.

    Example:
        >>> js.polar(jnp.array([[3.0, 0.0], [0.0, -2.0]])).round(3).diagonal().tolist()
        [1.0, -1.0]
    """
    return _polar(as_operator("A", A))


@compiled
def _polar(A: Operator) -> Array:
    M = A.todense()
    M = M / magnitude(M)
    return _tall(M) if A.shape[0] >= A.shape[1] else _tall(M.conj().T).conj().T


@jax.custom_jvp
def _tall(A: Array) -> Array:
    U, _, V = thin_svd(A)
    return dot(U, V.conj().T)


@_tall.defjvp
@isolated
def _tall_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """With A = Q H, dQ = Q W + (I − QQᴴ) dA H⁻¹, where H W + W H = QᴴdA − dAᴴQ."""
    (A,), (dA,) = primals, tangents
    Q = _tall(A)
    H, change = inner(Q, A), inner(Q, dA)
    _, s, V = thin_svd(lax.stop_gradient(A))
    Vh, floor = V.conj().T, rounding_floor(s)

    def sylvester(B: Array) -> Array:
        return dot(dot(V, dot(dot(Vh, B), V) * reciprocal(s + s[:, None], floor)), Vh)

    W = implicit_solve(lambda W: dot(H, W) + dot(W, H), change - change.conj().T, sylvester)
    outside = implicit_solve(
        lambda X: dot(X, H), project_out(Q, dA), lambda B: dot(dot(B, V) * reciprocal(s, floor), Vh)
    )
    return Q, dot(Q, W) + outside
