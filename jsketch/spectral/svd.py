"""The truncated singular value decomposition, to a tolerance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.linalg import dot, epsilon, norm, qr, reciprocal, thin_svd
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.operators.derived import Deflated, frozen, normalized
from jsketch.settings import isolated
from jsketch.sketches import normal, subkey
from jsketch.spectral.derivatives import low_rank
from jsketch.spectral.lobpcg import lobpcg
from jsketch.spectral.results import SVD, LowRank, rounding_floor
from jsketch.tracing import compiled, while_loop

DEFAULT_TOL = 1e-3
MAX_ITERS = 500
_ROUNDS, _STEPS_PER_ROUND = 16, 60


class Triplets(NamedTuple):
    U: Array
    s: Array
    V: Array
    residuals: Array


@isolated
def svd(key: Array, A: Any, k: int, *, tol: float | None = None, max_iters: int = MAX_ITERS) -> SVD:
    """The `k` leading singular triplets of `A`.

    Each iteration multiplies a block of a little over `k` vectors by `A` and by its
    adjoint, and memory stays at a few such blocks. Derivatives are those of the exact
    truncated SVD, and are finite on ties.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: how many triplets.
        tol: the relative error allowed in each value, down to the rounding error of the
            largest. The default is 1e-3.
        max_iters: when to give up, with `converged` false.

    Example:
        >>> result = js.svd(key, jnp.diag(1 / jnp.arange(1.0, 201.0)), 2)
        >>> U, s, Vh = result
        >>> [round(float(x), 3) for x in s], bool(result.converged)
        ([1.0, 0.5], True)
    """
    key, A = inputs.key(key), as_operator("A", A)
    k, max_iters = inputs.rank(k, A.shape), inputs.integer("max_iters", max_iters)
    return truncated_svd(key, A, tolerance(tol), k=k, max_iters=max_iters)


def tolerance(tol: float | None) -> float:
    return DEFAULT_TOL if tol is None else inputs.fraction("tol", tol)


def block_width(k: int) -> int:
    """Spare vectors open a gap and expose clusters. Multiples of 8 suit vector units."""
    return (k + max(7, k // 5) + 7) // 8 * 8


def is_small(A: Operator, k: int) -> bool:
    """Whether the whole matrix is no larger than the iteration's basis would be."""
    return min(A.shape) <= 3 * block_width(k)


@compiled
def truncated_svd(key: Array, A: Operator, tol: Any, *, k: int, max_iters: int = MAX_ITERS) -> SVD:
    if is_small(A, k):
        U, s, V = (x[..., :k] for x in thin_svd(frozen(A).todense()))
        found, converged = with_residuals(frozen(A), U, s, V), jnp.isfinite(s).all()
    else:
        found, converged = iterate(key, frozen(A), tol, k, max_iters)
    return as_result(A, Triplets(*(x[..., :k] for x in found)), converged)


def exact_svd(M: Array, k: int) -> LowRank:
    """The leading triplets of a small dense matrix, with the safe derivatives."""
    A = DenseOperator(M)
    return low_rank(A, *(x[..., :k] for x in thin_svd(frozen(A).todense())))


def as_result(A: Operator, found: Triplets, converged: Array) -> SVD:
    factors = low_rank(A, found.U, found.s, found.V)
    return SVD(factors.U, factors.s, factors.Vh, factors.coupling, found.residuals, converged)


def with_residuals(A: Operator, U: Array, s: Array, V: Array) -> Triplets:
    return Triplets(U, s, V, jnp.hypot(norm(A.matmat(V) - U * s, 0), norm(A.rmatmat(U) - V * s, 0)))


def rayleigh_ritz(A: Operator, X: Array) -> tuple[Triplets, Array]:
    """The best triplets with V in the span of X, and Aᴴ U. A V = U s holds by construction."""
    X, _ = qr(X)
    Q, R = qr(A.matmat(X))
    left, s, right = thin_svd(R)
    U, V = dot(Q, left), dot(X, right)
    back = A.rmatmat(U)
    return Triplets(U, s, V, norm(back - V * s, 0)), back


def _allowed_residuals(s: Array, k: Any, tol: Any, length: int) -> Array:
    """The residuals below which the first `k` of a block's values count as within `tol`.

    A residual r puts *some* singular value within r. If the block's values spread out,
    it has room for each cluster it meets, and that value is the right one. If they do not,
    a larger value can hide in a cluster, adding only about √(block/length) of its
    distance to the residual. So the demand tightens to a tenth of that.
    """
    spread = 1 - s[-1] * reciprocal(s[k - 1])
    return tol * s * jnp.clip(spread / (4 * tol), 0.1 * (len(s) / length) ** 0.5, 1)


class _Round(NamedTuple):
    rounds: Array
    steps: Array
    converged: Array
    locks: Array  # how many leading vectors are deflated
    X: Array
    found: Triplets


def iterate(key: Array, A: Operator, tol: Any, k: int, max_iters: int) -> tuple[Triplets, Array]:
    """A whole block of triplets, and whether the first `k` are within `tol`.

    LOBPCG on AᴴA needs to orthogonalise only the short side, but squaring hides values far
    below the largest. So each round ends with a check on A itself, and the next one, if
    any, deflates the large values that have converged.
    """
    if A.shape[0] < A.shape[1]:
        (V, s, U, residuals), converged = iterate(key, A.H, tol, k, max_iters)
        return Triplets(U, s, V, residuals), converged
    A = normalized(subkey(key, 0), A)
    (n, m), width = A.shape, block_width(k)
    index = jnp.arange(width)

    def one_round(state: _Round) -> _Round:
        rounds, steps, locks, X = state.rounds, state.steps, state.locks, state.X
        locked = index < locks

        def unfinished(s: Array, residuals: Array) -> Array:
            noise = 8 * epsilon(s) * jnp.maximum(state.found.s[0], s[0]) * s[0]
            goal = 0.9 * s * _allowed_residuals(s, k - locks, tol, m) + noise
            return ((residuals > goal) & (index < k - locks)).any()

        fresh = normal(subkey(key, 2 * rounds + 1), (m, width), A.dtype)
        start = jnp.where(locked | (rounds == 0), fresh, X)
        budget = jnp.minimum(max_iters - steps, max(_STEPS_PER_ROUND, max_iters // 8))
        rest = Deflated(A, jnp.where(locked, X, 0))
        Y, taken = lobpcg(subkey(key, 2 * rounds + 2), rest, start, unfinished, budget)

        found, back = rayleigh_ritz(A, jnp.where(locked, X, jnp.roll(Y, locks, 1)))
        s = found.s
        good = found.residuals <= _allowed_residuals(s, k, tol, m) + rounding_floor(s)
        locks = jnp.argmin(good & (s > 4 * s[k - 1])).astype(locks.dtype)
        return _Round(rounds + 1, steps + taken, good[:k].all(), locks, qr(back)[0], found)

    def keep_going(state: _Round) -> Array:
        within = (state.rounds < _ROUNDS) & (state.steps < max_iters)
        return ~state.converged & within & jnp.isfinite(state.found.s[0])

    V, s, zero = jnp.zeros((m, width), A.dtype), jnp.zeros(width, A.scale.dtype), jnp.int32(0)
    nothing = Triplets(jnp.zeros((n, width), A.dtype), s, V, s)
    end = while_loop(keep_going, one_round, _Round(zero, zero, jnp.bool(False), zero, V, nothing))
    U, s, V, residuals = end.found
    return Triplets(U, s * A.scale, V, residuals * A.scale), end.converged
