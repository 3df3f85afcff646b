"""Subspace iteration and block Krylov: near-best subspaces with no spectral gap."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.linalg import dot, extend_basis, qr, thin_svd
from jsketch.operators import DenseOperator, Operator, as_operator, in_place
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.sketches import normal, subkey
from jsketch.spectral.derivatives import low_rank
from jsketch.tracing import compiled, repeat

_SPARE = 4  # extra vectors, which make a poor random start vanishingly rare


@isolated
def subspace_iteration(
    key: Array, A: Any, k: int, *, iters: int | None = None, eps: float | None = None
) -> Array:
    """An orthonormal Z of shape (n, k) with ‖A − ZZᴴA‖ ≤ (1 + eps) σ_{k+1}.

    It takes about log(n/eps)/(2 eps) iterations on one block of k + 4 vectors, with no gap
    needed (Halko, Martinsson and Tropp, 2011). `block_krylov` takes fewer, in more
    memory. Derivatives treat Z as the exact leading left singular vectors.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: the dimension of the subspace.
        iters: the number of products with AAᴴ. There are 2 · iters + 2 passes over A.
        eps: the accuracy, instead of `iters`. The default is 0.1.

    Example:
        >>> js.subspace_iteration(key, jnp.ones((100, 50)), 3, eps=0.2).shape
        (100, 3)
    """
    key, A, k, iters, eps = _checked(key, A, k, iters, eps)
    exact = k + _SPARE >= min(A.shape)
    if iters is None:
        # The tail shrinks by 1 + eps at each pass, from a start of at most n/eps.
        iters = math.ceil(math.log(min(A.shape) / eps) / (2 * math.log1p(eps)))
        affordable = isinstance(A, DenseOperator) or math.prod(A.shape) <= 2**16
        exact |= affordable and (k + _SPARE) * iters >= 2 * min(A.shape)
    return (
        _exact(A, k=k)
        if exact
        else in_place(_subspace, key, A, k=k, iters=inputs.integer("iters", iters, least=0))
    )


@isolated
def block_krylov(
    key: Array, A: Any, k: int, *, iters: int | None = None, eps: float | None = None
) -> Array:
    """Like `subspace_iteration`, in about log(n/eps)/(3 √eps) iterations.

    It keeps every iterate (Musco and Musco, 2015), so it holds (iters + 1)(k + 4) vectors.
    When that is as many as the matrix has rows or columns, it decomposes the matrix instead.

    Example:
        >>> js.block_krylov(key, jnp.ones((100, 50)), 3, iters=2).shape
        (100, 3)
    """
    key, A, k, iters, eps = _checked(key, A, k, iters, eps)
    if iters is None:
        # A Chebyshev polynomial gains a factor exp(acosh(1 + eps)) at each pass.
        growth = math.log1p(eps + math.sqrt(eps * (2 + eps)))
        iters = math.ceil(math.log(2 * min(A.shape) / eps) / (2 * growth))
    exact = (k + _SPARE) * (iters + 1) >= min(A.shape)
    return _exact(A, k=k) if exact else in_place(_krylov, key, A, k=k, iters=iters)


def _checked(
    key: Any, A: Any, k: Any, iters: Any, eps: Any
) -> tuple[Array, Operator, int, Any, float]:
    key, A = inputs.key(key), as_operator("A", A)
    if iters is not None and eps is not None:
        raise ValueError(f"give one of iters and eps, not both; got iters={iters}, eps={eps}.")
    iters = None if iters is None else inputs.integer("iters", iters, least=0)
    return (
        key,
        A,
        inputs.rank(k, A.shape),
        iters,
        0.1 if eps is None else inputs.fraction("eps", eps),
    )


def _first_block(key: Array, A: Operator, k: int) -> Array:
    return qr(A.matmat(normal(key, (A.shape[1], k + _SPARE), A.dtype)))[0]


def _advance(A: Operator, Q: Array) -> Array:
    """Spans AAᴴ Q. Orthogonalising halfway keeps small values and prevents overflow."""
    return A.matmat(qr(A.rmatmat(Q))[0])


def _best_within(A: Operator, Q: Array, k: int) -> Array:
    V, s, Y = (x[..., :k] for x in thin_svd(frozen(A).rmatmat(Q)))
    return low_rank(A, dot(Q, Y), s, V).U


@compiled
def _exact(A: Operator, *, k: int) -> Array:
    return low_rank(A, *(x[..., :k] for x in thin_svd(frozen(A).todense()))).U


@compiled
def _subspace(key: Array, A: Operator, *, k: int, iters: int) -> Array:
    B = frozen(A)
    Q = repeat(iters, lambda _, Q: qr(_advance(B, Q))[0], _first_block(key, B, k))
    return _best_within(A, Q, k)


class _Space(NamedTuple):
    basis: Array
    newest: Array


@compiled
def _krylov(key: Array, A: Operator, *, k: int, iters: int) -> Array:
    B, width = frozen(A), k + _SPARE

    def step(i: Array, space: _Space) -> _Space:
        Q = extend_basis(subkey(key, i + 1), space.basis, _advance(B, space.newest))
        return _Space(lax.dynamic_update_slice_in_dim(space.basis, Q, (i + 1) * width, 1), Q)

    Q = _first_block(subkey(key, 0), B, k)
    space = repeat(iters, step, _Space(jnp.pad(Q, ((0, 0), (0, iters * width))), Q))
    return _best_within(A, space.basis, k)
