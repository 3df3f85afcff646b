"""Norms and effective ranks, from products with vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import (
    compiled,
    derivative_rule,
    entry_point,
    platform,
    stop_gradient,
    warn,
    while_loop,
)
from jsketch.linalg import (
    definite_solve,
    epsilon,
    golub_kahan_quadrature,
    magnitude,
    norm,
    project_out,
    ratio,
    singular_values,
    tangent_of,
)
from jsketch.linalg.quadrature import EARLY
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.operators.bands import by_rows, condensed, takes_bands
from jsketch.operators.derived import Deflated, Scaled
from jsketch.sketches import normal, subkey
from jsketch.spectral.polar import polar
from jsketch.spectral.results import SVD
from jsketch.spectral.svd import DEFAULT_TOL, tolerance, truncated_svd
from jsketch.types import LanczosMethod, MatrixLike

_HEAD = 32  # singular values that are found one by one; the rest are summed by probing
_PROBES = 32
_BATCH = 8
_BATCHES = 32
_STEPS = 10_000
_GAP = 0.03  # between the quadrature's bounds, relative to the sum
_SPREAD = 0.01  # one standard error, likewise


@entry_point
@inputs.batched
def spectral_norm(key: Array, A: MatrixLike, *, tol: float | None = None) -> Array:
    """Computes the spectral norm of a matrix or operator, which is its largest singular value.

    The value comes from `svd` with k = 1. If that solver does not converge, the result is NaN, and
    an eager call on one matrix warns. For a cheap estimate that follows a slowly changing matrix,
    use `power_iteration` with a warm start.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. A dense array may have leading batch
            axes, as (..., n, m).
        tol: the relative error allowed. The default is 1e-3.

    Returns:
        A scalar, or an array with the batch axes of `A`.

    Example:
        >>> round(float(js.spectral_norm(key, jnp.ones((40, 90)))), 2)
        60.0
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    tol = tolerance(tol)
    found = truncated_svd(key, A, tol, k=1)
    value, stopped_short = _if_converged(found, 0.0)
    if inputs.is_concrete(stopped_short) and stopped_short:
        warn(
            f"spectral_norm gives NaN: it reached {found.s[0]:.6g} with a relative residual of "
            f"{found.residual:.1e}, and not tol={tol}. Raise tol, or check that A is linear and "
            f"that its rmatvec is its adjoint.",
            RuntimeWarning,
        )
    return value


@compiled
def _if_converged(found: SVD, accepted: Any) -> tuple[Array, Array]:
    """Returns the top singular value or NaN, and whether a finite value was replaced by NaN.

    The value is kept if the solver converged, or if its relative residual is below `accepted`.
    """
    good = found.converged | (found.residual < accepted)
    return found.s[0] * jnp.where(good, 1, np.nan), ~good & jnp.isfinite(found.s[0])


@entry_point
@inputs.batched
def nuclear_norm(
    key: Array, A: MatrixLike, *, method: LanczosMethod = "auto", probes: int = 32
) -> Array:
    """Computes the nuclear norm, the sum of the singular values, exactly or to within 5%.

    A small matrix gets the exact value, from a dense SVD. For a large matrix, the estimate finds
    the leading 32 singular values, and sums the rest by stochastic Lanczos quadrature (Ubaru, Chen
    and Saad, 2017), until both the quadrature's error bounds and the spread of the random probes
    are small. That usually takes a few thousand matrix-vector products, and more if there is a long
    tail of tiny singular values. If 10,000 Lanczos steps cannot bound the sum, the result is NaN.

    The exact gradient is U Vᴴ, from a dense SVD, which forms even a sparse matrix in full. The
    estimated gradient has about that mean, but discounts singular values below 1% of the largest
    (0.05% in float64). Its noise is about √(min(n, m) / probes) times as large as U Vᴴ, in the
    Frobenius norm. So it suits a stochastic optimizer with a new key at each step, and not a line
    search.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. A dense array may have leading batch
            axes, as (..., n, m).
        method: `"direct"` computes the value and the gradient exactly, and `"lanczos"` estimates
            both. `"auto"` chooses by size. For dense data, the value is then exact up to the cost
            of a 2048 × 2048 SVD, and the gradient up to the cost of a 5000 × 5000 SVD. For a sparse
            matrix or an operator, the limits are 512 × 512 and 2048 × 2048 entries. Both are also
            exact if the shorter side is at most 128.
        probes: the number of random vectors for an estimated gradient. An estimated value uses at
            least this many.

    Returns:
        A scalar, or an array with the batch axes of `A`.

    References:
        Ubaru, Chen and Saad (2017), Fast Estimation of tr(f(A)) via Stochastic Lanczos Quadrature.
            https://doi.org/10.1137/16M1104974
        Meyer, Musco, Musco and Woodruff (2021), Hutch++: Optimal Stochastic Trace Estimation.
            https://arxiv.org/abs/2010.09649

    Example:
        >>> round(float(js.nuclear_norm(key, 2 * jnp.eye(5))), 3)
        10.0
    """
    return _checked_nuclear(key, A, method, probes, as_rank=False)


@entry_point
@inputs.batched
def nuclear_rank(
    key: Array, A: MatrixLike, *, method: LanczosMethod = "auto", probes: int = 32
) -> Array:
    """Computes the nuclear rank Σ σᵢ / σ₁, the nuclear norm divided by the spectral norm.

    The nuclear rank is an effective rank that lies between `stable_rank` and the true rank, and is
    0 for a zero matrix. It is exact for a small matrix, and otherwise within 5%, or NaN if an
    iteration does not converge. `nuclear_norm` describes the method, its cost and its gradient.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. A dense array may have leading batch
            axes, as (..., n, m).
        method: `"direct"` computes the nuclear norm exactly, `"lanczos"` estimates it, and `"auto"`
            chooses by size.
        probes: the number of random vectors for an estimated gradient. An estimated value uses at
            least this many.

    Returns:
        A scalar of at most min(n, m), or an array with the batch axes of `A`.

    References:
        Kyrillidis, Vlachos and Zouzias (2014), Approximate Matrix Multiplication with Application
            to Linear Embeddings. https://arxiv.org/abs/1403.7683

    Example:
        >>> round(float(js.nuclear_rank(key, jnp.diag(jnp.array([2.0, 1.0])))), 3)
        1.5
    """
    return _checked_nuclear(key, A, method, probes, as_rank=True)


def _checked_nuclear(key: Any, A: Any, method: Any, probes: Any, *, as_rank: bool) -> Array:
    key = inputs.key(key)
    A = as_operator("A", A)
    method = inputs.choice("method", method, LanczosMethod)
    if method == "direct":
        inputs.dense_size("the dense matrix", A.shape, "Use method='lanczos'.")
    probes = inputs.integer("probes", probes)
    return _nuclear(key, A, method=method, probes=probes, as_rank=as_rank)


@entry_point
@inputs.batched
def stable_rank(key: Array, A: MatrixLike) -> Array:
    """Computes the stable rank Σ σᵢ² / σ₁², the squared Frobenius over the squared spectral norm.

    The stable rank counts the directions that matter, and so sets the size of sketch that a product
    needs. It is 0 for a zero matrix. The Frobenius norm is exact if `A` is dense or small, and is
    otherwise estimated to about a percent. The result is within 5%, or is NaN if the iteration for
    the spectral norm does not converge.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. A dense array may have leading batch
            axes, as (..., n, m).

    Returns:
        A scalar of at most about min(n, m), or an array with the batch axes of `A`.

    Example:
        >>> round(float(js.stable_rank(key, jnp.diag(jnp.array([2.0, 1.0])))), 3)
        1.25
    """
    return _stable_rank(inputs.key(key), as_operator("A", A))


def is_cheap_to_decompose(A: Operator) -> bool:
    """Returns whether a dense SVD of A is faster than an estimate, and needs little memory."""
    short = min(A.shape)
    size = math.prod(A.shape)
    return short <= 4 * _HEAD or (short <= 512 and (A.is_dense or size <= 2**18))


def _affordable(A: Operator, work: int, entries: int) -> bool:
    """Returns whether a dense SVD fits a budget: `work` for dense A, and else `entries`."""
    size = math.prod(A.shape)
    return is_cheap_to_decompose(A) or (
        size * min(A.shape) <= work if A.is_dense else size <= entries
    )


def _head_and_probes(key: Array, A: Operator, probes: int) -> tuple[Array, Array, Array]:
    """Returns the leading singular values, their right vectors V, and probes orthogonal to V.

    The values and V have no derivative. For any orthonormal V and any f, the sum of xᴴ f(AᴴA) x
    over the columns x of V and of the probes has the mean tr f(AᴴA) (Meyer et al., 2021). A good V
    only lowers the variance.
    """
    _, s, Vh = truncated_svd(
        subkey(key, 1), stop_gradient(A), 0.05, k=min(_HEAD, min(A.shape) // 4), max_iters=6
    )
    V = Vh.conj().T
    return s, V, project_out(V, normal(subkey(key, 2), (len(V), probes), A.dtype)) / probes**0.5


def _largest(key: Array, A: Operator) -> Array:
    """Returns the spectral norm, and accepts a residual of 1%, since its callers promise 5%."""
    return _if_converged(truncated_svd(subkey(key, 0), A, DEFAULT_TOL, k=1), 0.01)[0]


def frobenius_norm(key: Array, A: Operator) -> Array:
    """Returns the Frobenius norm: exact if A is dense or small, and otherwise from probes."""
    if isinstance(A, DenseOperator) or is_cheap_to_decompose(A):
        return norm(by_rows(lambda M: norm(M, 1), A) if takes_bands(A) else A.todense())
    _, V, probes = _head_and_probes(key, A, 4 * _PROBES)
    return norm(A.matmat(jnp.hstack([V, probes])))


@compiled
def _stable_rank(key: Array, A: Operator) -> Array:
    return ratio(frobenius_norm(key, A), _largest(key, A)) ** 2


@compiled
def _nuclear(key: Array, A: Operator, *, method: str, probes: int, as_rank: bool) -> Array:
    A = A if A.shape[0] >= A.shape[1] else A.H
    auto = method == "auto"
    if method == "direct" or min(A.shape) < 4 or (auto and _affordable(A, 2**33, 2**18)):
        M = condensed(stop_gradient(A))
        total = _with_exact_gradient(A, singular_values(M / magnitude(M)).sum() * magnitude(M))
    elif auto and _affordable(A, 2**37, platform.WORK):
        total = _with_exact_gradient(
            A, _estimate(key, stop_gradient(A), *_head_and_probes(key, A, probes))
        )
    else:
        total = _estimate(key, A, *_head_and_probes(key, A, probes))
    return ratio(total, _largest(key, A)) if as_rank else total


@jax.custom_jvp
def _with_exact_gradient(A: Operator, total: Array) -> Array:
    """Returns `total`, the nuclear norm of A, with the exact derivative in A attached."""
    return total


@derivative_rule(_with_exact_gradient)
def _exact_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Uses the polar factor as the gradient, since it is smooth where singular values repeat."""
    A = primals[0]
    change = tangent_of(lambda A: A.todense(), A, tangents[0])
    return _with_exact_gradient(*primals), (polar(A).conj() * change).real.sum()


class _Sum(NamedTuple):
    batches: Array
    values: Array  # summed over the batches: the early estimates of Σ σ,
    squares: Array  # and those of Σ σ²
    correction: Array  # what the first batch's further steps changed


@jax.custom_jvp
def _estimate(key: Array, A: Operator, head: Array, V: Array, probes: Array) -> Array:
    """Estimates the nuclear norm as the sum of `head` plus a Lanczos quadrature of the rest.

    The value draws its own probes until the standard error is small. `probes` serves the
    derivative, and gives the least number to draw.
    """
    scale = magnitude(head)
    rest = Deflated(Scaled(A, scale), V)
    known = head.sum() / scale

    def total(found: _Sum) -> Array:
        return known + found.correction + found.values / jnp.maximum(found.batches, 1)

    def more(found: _Sum) -> _Sum:
        Z = normal(subkey(key, 3 + found.batches), (len(V), _BATCH), A.dtype)
        first = found.batches == 0
        steps = jnp.where(first, _STEPS, EARLY)
        new = golub_kahan_quadrature(rest.matmat, rest.rmatmat, Z, known, _GAP, steps)
        correction = jnp.where(first, new.value - new.early, found.correction)
        return _Sum(
            found.batches + 1, found.values + new.early, found.squares + new.squares, correction
        )

    def unsure(found: _Sum) -> Array:
        spread = jnp.sqrt(2 * found.squares / _BATCH)  # of the sum of Gaussian quadratic forms
        wide = spread > _SPREAD * total(found) * found.batches
        return (found.batches * _BATCH < probes.shape[1]) | (wide & (found.batches < _BATCHES))

    return scale * total(while_loop(unsure, more, _Sum(jnp.int32(0), *[0 * known] * 3)))


@derivative_rule(_estimate)
def _estimate_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Lanczos is unstable to differentiate, so this differentiates another form of the sum.

    σ = (2/π) ∫ σ² / (σ² + τ²) dτ. The trapezoid rule in log τ, with steps of 1.5, is good to
    half a percent, and each node is a linear solve. Values below the last node count less.
    """
    _, A, head, V, probes = primals
    X = jnp.hstack([V, probes])
    scale = jnp.where(head[0] > 0, head[0], 1)
    nodes = np.exp(1.5 * np.arange(1, -4 if epsilon(X) > 1e-10 else -6, -1)).astype(head.dtype)

    def smooth(A: Operator) -> Array:
        B = Scaled(A, scale)
        image = B.gram(X)

        def node(tau: Array) -> Array:
            solved = definite_solve(lambda Y: B.gram(Y) + tau**2 * Y, X)
            return tau * (image.conj() * solved).real.sum()

        above = (image.conj() * X).real.sum() / (nodes[0] * math.expm1(1.5))  # nodes far above σ
        return scale * (3 / math.pi) * (lax.map(node, nodes).sum() + above)

    return _estimate(*primals), tangent_of(smooth, A, tangents[1])
