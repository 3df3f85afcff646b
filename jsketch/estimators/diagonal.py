"""The diagonal."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.estimators.leave_one_out import basis
from jsketch.estimators.trace import Estimate, standard_error
from jsketch.linalg import dot, epsilon, inner, norm
from jsketch.operators import Operator, as_operator
from jsketch.settings import isolated
from jsketch.sketches import rademacher, subkey
from jsketch.tracing import compiled


@isolated
def diagonal(key: Array, A: Any, *, queries: int, stderr: bool = False) -> Array | Estimate:
    """An unbiased estimate of the diagonal, by XDiag (Epperly, Tropp and Webber, 2024).

    It is exact when the rank is below `queries // 2`, and when `queries` is at least n.

    Args:
        key: a PRNG key.
        A: an (n, n) operator, or a dense or sparse matrix. Only products are used.
        queries: the most products of `A` or its adjoint with a vector, at least 2.
        stderr: whether to return an `Estimate`, with a standard error for each entry.

    Example:
        >>> round(float(js.diagonal(key, jnp.ones((500, 500)), queries=10)[7]), 3)
        1.0
    """
    key, A = inputs.key(key), as_operator("A", A)
    n = inputs.square("A", A.shape)
    found = _diagonal(key, A, queries=inputs.integer("queries", queries, least=min(2, n)))
    return found if stderr else found.value


@compiled
def _diagonal(key: Array, A: Operator, *, queries: int) -> Estimate:
    n, k = A.shape[0], queries // 2
    if queries >= n:
        M = A.todense()
        value = jnp.diagonal(M) + 0 * M.sum()  # any NaN in the matrix shows
        return Estimate(value, 0 * lax.stop_gradient(value).real)
    # With random signs, the diagonal itself adds no variance.
    signs = jnp.sign(rademacher(subkey(key, 0), k, n).entries(jnp.finfo(A.dtype).dtype)).T
    Y = A.matmat(signs.astype(A.dtype))
    Q, own = basis(subkey(key, 1), Y)
    Z, W, lost = A.rmatmat(Q), inner(Q, Y), dot(Q, own)
    known = (Q * Z.conj()).sum(1, keepdims=True) - lost * dot(Z, own).conj()
    missed = Y - dot(Q, W) + lost * (own.conj() * W).sum(0)
    samples = known + signs * missed
    rounding = 4 * epsilon(Y) * norm(Y, 1) / k**0.5
    return Estimate(samples.mean(1), lax.stop_gradient(standard_error(samples) + rounding))
