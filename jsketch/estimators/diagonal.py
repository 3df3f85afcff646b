"""The XDiag estimator of the diagonal."""

import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.estimators.leave_one_out import basis, sharing
from jsketch.estimators.trace import Estimate, standard_error
from jsketch.execution import compiled, entry_point
from jsketch.linalg import dot, epsilon, inner, norm
from jsketch.operators import Operator, as_operator
from jsketch.sketches import normal, subkey
from jsketch.types import MatrixLike


@entry_point
def diagonal(key: Array, A: MatrixLike, *, queries: int, stderr: bool = False) -> Array | Estimate:
    """Estimates the diagonal of a square matrix without bias, from matrix-vector products alone.

    Use it for an operator whose entries are costly to read, such as a Hessian. For a stored matrix
    or a kernel matrix, `A.diagonal()` is exact and cheaper.

    The method is XDiag (Epperly, Tropp and Webber, 2024b), which takes the dominant subspace
    exactly and samples the rest. The result is exact when `queries` is at least n. It is also exact
    when the rank of `A` is below `queries // 2`, though its gradient is then still random.

    Args:
        key: a PRNG key.
        A: an (n, n) operator, or a dense or sparse matrix. Only products are used.
        queries: the most products of `A` or its adjoint with a vector, at least 2.
        stderr: whether to return an `Estimate`, with a standard error for each entry. With 8
            queries or more, each entry lies within two standard errors of the truth nine times in
            ten. With fewer queries, a row whose only large entry is off the diagonal can be missed
            more often.

    Returns:
        An array of shape (n,), or with `stderr` an `Estimate` of two such arrays.

    References:
        Epperly, Tropp and Webber (2024b), XTrace: Making the most of every sample in stochastic
            trace estimation. https://arxiv.org/abs/2301.07825

    Example:
        >>> round(float(js.diagonal(key, jnp.ones((500, 500)), queries=10)[7]), 3)
        1.0
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    n = inputs.square("A", A.shape)
    found = _diagonal(key, A, queries=inputs.integer("queries", queries, least=min(2, n)))
    return found if stderr else found.value


@compiled
def _diagonal(key: Array, A: Operator, *, queries: int) -> Estimate:
    n = A.shape[0]
    k = queries // 2
    if queries >= n:
        M = A.todense()
        value = jnp.diagonal(M) + 0 * M.sum()  # any NaN in the matrix shows
        return Estimate(value, 0 * lax.stop_gradient(value).real)
    # Dividing each row by its probe's entry, the diagonal itself adds no variance. Pure signs
    # would do that too, but can all miss a vector such as (1, −1). Sizes from 7/8 to 9/8 cannot.
    G = normal(subkey(key, 0), (n, k), jnp.finfo(A.dtype).dtype)
    probes = jnp.where(G < 0, -7 / 8, 7 / 8) + lax.erf(G / 2**0.5) / 4
    Y = A.matmat(probes.astype(A.dtype))
    Q, own = basis(subkey(key, 1), Y)
    Z = A.rmatmat(Q)
    W = inner(Q, Y)
    lost = dot(Q, own)
    known = (Q * Z.conj()).sum(1, keepdims=True) - lost * dot(Z, own).conj()
    missed = Y - dot(Q, W) + lost * (own.conj() * W).sum(0)
    samples = known + missed / probes
    rounding = 4 * epsilon(Y) * norm(Y, 1) / k**0.5
    # A few samples with entries near ±1 often agree by chance. What they get wrong is about the
    # smaller of the two parts of Y, plus the entry of a direction that they all leave out.
    unexplained = jnp.maximum(norm(missed, 1), norm(missed) / n**0.5)  # one row may be lucky
    parts = jnp.minimum(unexplained, norm(Y - missed, 1)) * (1.2 + 6 / k) / k
    left_out = 0.7 * sharing(own) / k * abs(lost * dot(Z, own)).mean(1)
    # A row with one large entry off the diagonal may pass for a diagonal one, but not all do.
    spread = standard_error(samples)
    pooled = jnp.minimum(norm(spread) / n**0.5, norm(missed, 1) / k)
    error = jnp.maximum(jnp.maximum(spread, pooled), parts + left_out)
    return Estimate(samples.mean(1), lax.stop_gradient(error + rounding))
