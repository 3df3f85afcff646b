"""The eigenpairs of largest magnitude of a Hermitian matrix, to a tolerance."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.linalg import descending_eigh, dot, extend_basis, inner, magnitude, norm
from jsketch.operators import Operator, as_operator
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.sketches import subkey
from jsketch.spectral.derivatives import eigenpairs
from jsketch.spectral.results import Eigh, rounding_floor
from jsketch.spectral.svd import MAX_ITERS, is_small, iterate, tolerance
from jsketch.tracing import compiled


@isolated
def eigh(
    key: Array, A: Any, k: int, *, tol: float | None = None, max_iters: int = MAX_ITERS
) -> Eigh:
    """The `k` eigenpairs of largest magnitude of a symmetric or Hermitian matrix.

    The arguments, the cost and the derivatives are those of `svd`. On a matrix that is
    not Hermitian the residuals stay large, and `converged` is false.

    Example:
        >>> w, V = js.eigh(key, jnp.diag(jnp.array([1.0, -3.0, 2.0])), 2)
        >>> [round(float(x), 3) for x in w]
        [-3.0, 2.0]
    """
    key, A = inputs.key(key), as_operator("A", A)
    inputs.square("A", A.shape)
    k, max_iters = inputs.rank(k, A.shape), inputs.integer("max_iters", max_iters)
    return _eigh(key, A, tolerance(tol), k=k, max_iters=max_iters)


@compiled
def _eigh(key: Array, A: Operator, tol: Any, *, k: int, max_iters: int) -> Eigh:
    if is_small(A, k):
        basis, converged = jnp.eye(A.shape[0], dtype=A.dtype), jnp.bool(True)
    else:
        # Iterating on A² treats both ends of the spectrum alike; on A, one can starve the
        # other. A singular pair (u, v) may mix ±w, but u ± v are eigenvectors.
        found, converged = iterate(subkey(key, 0), frozen(A), tol / 2, k, max_iters)
        basis = jnp.hstack([found.V, extend_basis(subkey(key, 1), found.V, found.U)])
    image = frozen(A).matmat(basis)
    scale = magnitude(image)
    w, Y = descending_eigh(inner(basis, image / scale))
    order = jnp.argsort(-abs(w))[:k]
    w, Y = w[order] * scale, Y[:, order]
    V = dot(basis, Y)
    residuals = norm(dot(image, Y) - V * w, 0)
    converged &= (residuals <= tol * abs(w) + 2 * rounding_floor(w)).all()
    pairs = eigenpairs(A, w, V)
    return Eigh(pairs.w, pairs.V, pairs.coupling, residuals, converged)
