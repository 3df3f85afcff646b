"""The truncated singular value decomposition, to a tolerance."""

from typing import Any, Literal, overload

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point, stop_gradient
from jsketch.linalg import thin_svd
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.spectral.derivatives.padded import padded_low_rank
from jsketch.spectral.derivatives.singular import low_rank
from jsketch.spectral.methods.check import Decomposition, Request
from jsketch.spectral.methods.choice import MAX_ITERS
from jsketch.spectral.methods.decompose import decompose
from jsketch.spectral.preparation import (
    decompose_to_cap,
    prepare_and_decompose,
    require_finite_if_eager,
)
from jsketch.spectral.rank.capped import ladder
from jsketch.spectral.results import SVD, LowRank
from jsketch.stats import Stats, charged
from jsketch.types import ArrayLike, MatrixLike, Scalar, SvdMethod

DEFAULT_TOL = 1e-3


# fmt: off
@overload
def svd(key: Array, A: MatrixLike, k: int | None = ..., *, error: Scalar | None = ...,
    max_k: int | None = ..., tol: float | None = ..., max_iters: int = ...,
    start: LowRank | ArrayLike | None = ..., method: SvdMethod = ..., progress: bool | None = ...,
    return_stats: Literal[False] = ...) -> SVD: ...
@overload
def svd(key: Array, A: MatrixLike, k: int | None = ..., *, error: Scalar | None = ...,
    max_k: int | None = ..., tol: float | None = ..., max_iters: int = ...,
    start: LowRank | ArrayLike | None = ..., method: SvdMethod = ..., progress: bool | None = ...,
    return_stats: Literal[True]) -> tuple[SVD, Stats]: ...
# fmt: on
@entry_point
@inputs.batched
def svd(
    key: Array,
    A: MatrixLike,
    k: int | None = None,
    *,
    error: Scalar | None = None,
    max_k: int | None = None,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    start: LowRank | ArrayLike | None = None,
    method: SvdMethod = "auto",
    progress: bool | None = None,
    return_stats: bool = False,
) -> SVD | tuple[SVD, Stats]:
    """Computes a truncated SVD: the `k` leading singular triplets, or enough to meet an `error`.

    This is the function to try first for a low-rank approximation or for the largest singular
    values. Prefer `pca` if the data is to be centred, `eigh` for the eigenvalues of a Hermitian
    matrix, and `subspace_iteration` if you need only a basis, at a fixed cost.

    By default `svd` takes the method that a cost model finds cheapest for the shape of `A`. The
    direct method relies on its numerical stability. The result of any other method is checked by
    its residuals on A or on AᴴA. Missing the tolerance raises no error, so read `converged`.

    | `method` | Chosen for | Cost, with p = min(n, m) |
    |---|---|---|
    | `"direct"` | small matrices; unless dense, p near k or p ≤ 48 | an SVD, or float64 AᴴA |
    | `"gram"` | dense data with p up to several hundred, or large k | 2 to 5 passes; p² memory |
    | `"lanczos"` | everything else | ten passes or more; memory for about 3 k + 50 vectors |

    The Gram matrix AᴴA cannot resolve singular values far below the largest. If the result of
    `"gram"` fails the check, another method takes over. `"lanczos"` gives way to `"direct"` when
    the Lanczos basis would fill the space. On out-of-core data, Lanczos takes wider blocks of
    vectors, which means fewer passes, and memory for about 10 k + 200 vectors.

    Every method has the derivative of the exact truncated SVD, evaluated at the result. So the
    derivative of a singular vector is accurate only if the residuals are well below the gap
    sₖ − sₖ₊₁. If that gap is zero, or sₖ is, no derivative exists, and `grad` gives finite numbers
    that mean nothing. Where two of the `k` values are equal, their vectors have no derivative, and
    the rotation of those vectors among themselves is taken as zero. The first derivative of
    `todense()` is still exact there, but second derivatives are wrong.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. Out-of-core data is read in blocks in
            an eager call, and loaded whole inside a transformation. A dense array may have leading
            batch axes, which every array in the result then has too. NaN or infinity in `A` gives
            NaN and a false `converged`, but an eager call on one matrix with `error` raises.
        k: the number of triplets, at most min(n, m). Give either `k` or `error`.
        error: in place of `k`, the relative error ‖A − U diag(s) Vh‖ / ‖A‖ to allow, in the
            Frobenius norm. The rank found is at most 1.05 times the least rank that would do, plus
            one. It may be larger if rounding, or the noise of the random probes that measure the
            error, hides the least rank. An `error` below 80 machine epsilons (1e-5 in float32) is
            refused, or if it is traced makes `converged` false. The search for the rank ignores
            `start`. Without `max_k`, the search also ignores `max_iters`, and the call cannot be
            traced or batched.
        max_k: a cap on the rank that `error` chooses. The cap fixes the shapes, so the call can be
            traced, `error` included. The result has `max_k` triplets, which are zero beyond the
            rank found, `stats.size`. If the cap is too low to meet `error`, the result holds the
            `max_k` leading triplets, and `converged` is false in the result and in the `Stats`. A
            derivative holds the rank fixed. With a cap, the method `"gram"` means `"direct"` unless
            the data is out of core.
        tol: the relative error allowed in each singular value. The default is 1e-3. Each value may
            also be off by 50 machine epsilons of the largest, so values below that may be noise.
        max_iters: the number of iterations after which Lanczos gives up, with `converged` false.
            One iteration multiplies about 1.2 k + 10 vectors by `A` and by its adjoint, or up to
            1.5 k + 35 vectors for out-of-core data.
        start: a warm start: an earlier result, or right singular vectors as the columns of an
            (m, p) array. Lanczos keeps the vectors that still meet `tol`, and then only looks for
            better ones. The start is held constant in derivatives.
        method: `"auto"` to choose by cost, or one of the methods in the table.
        progress: whether passes over out-of-core data show a progress bar. The default shows one on
            a terminal, after two seconds, if tqdm is installed.
        return_stats: whether to also return `Stats`, with the method used and the products taken.

    Returns:
        An `SVD`, which unpacks as `U` of shape (n, k), `s` of shape (k,) and `Vh` of shape (k, m),
        and also has `residuals` and `converged`. With `return_stats`, the pair `(SVD, Stats)`.

    References:
        Kuczyński and Woźniakowski (1992), Estimating the Largest Eigenvalue by the Power and
            Lanczos Algorithms with a Random Start. https://doi.org/10.1137/0613066

    Example:
        >>> result = js.svd(key, jnp.diag(1 / jnp.arange(1.0, 201.0)), 2)
        >>> U, s, Vh = result
        >>> [round(float(x), 3) for x in s], bool(result.converged)
        ([1.0, 0.5], True)
        >>> compress = jax.jit(lambda A: js.svd(key, A, error=0.1, max_k=3).s)
        >>> [round(float(x), 3) for x in compress(jnp.diag(jnp.array([4.0, 2.0, 0.1, 0.1])))]
        [4.0, 2.0, 0.0]
    """
    key = inputs.key(key)
    max_iters = inputs.integer("max_iters", max_iters)
    A = as_operator("A", inputs.in_blocks("A", A, (key, start, error), progress))
    k, error = inputs.rank_or_error(key, A, k, max_k, error=error)
    method = inputs.choice("method", method, SvdMethod)
    tol = tolerance(tol)
    start = inputs.start(start, A, k)
    if max_k is None:
        request = Request(tol, start)
        result, stats = _svd(key, A, request, k=k, error=error, method=method, max_iters=max_iters)
    else:
        result, stats = _capped(key, A, error, tol, max_k=k, method=method, max_iters=max_iters)
        require_finite_if_eager(result.s)
    return (result, stats) if return_stats else result


def tolerance(tol: float | None) -> float:
    """Returns the checked argument `tol`, or its default."""
    return DEFAULT_TOL if tol is None else inputs.fraction("tol", tol)


def truncated_svd(
    key: Array,
    A: Operator,
    tol: Any,
    start: Array | None = None,
    *,
    k: int,
    max_iters: int = MAX_ITERS,
    method: str = "auto",
) -> SVD:
    """Returns the result of `svd`, for internal callers whose arguments are already checked."""
    return _svd(key, A, Request(tol, start), k=k, error=None, method=method, max_iters=max_iters)[0]


@compiled(in_stages=True)
def _svd(
    key: Array,
    A: Operator,
    request: Request,
    *,
    k: int,
    error: float | None,
    method: str,
    max_iters: int,
) -> tuple[SVD, Stats]:
    """Returns the SVD and its `Stats`: decomposes A, and then attaches the derivative."""
    if error is None and not A.is_out_of_core:
        found = decompose(key, A, request, name=method, k=k, max_iters=max_iters, triplets=True)
        return _as_result(A, found, 0, k=k)
    data, found, rank, spent = prepare_and_decompose(
        key, A, request, k, error, method, max_iters, centre=False
    )
    return _as_result(data.A, found, spent, k=rank)


@compiled
def _capped(
    key: Array, A: Operator, error: Any, tol: Any, *, max_k: int, method: str, max_iters: int
) -> tuple[SVD, Stats]:
    """Returns the SVD of the rank that meets `error`, padded to `max_k`, and its `Stats`."""
    data, (found, stats) = decompose_to_cap(
        key, A, error, tol, max_k, method, max_iters, centre=False
    )
    factors = LowRank(found.U, found.s, found.Vh, found.coupling)
    factors = padded_low_rank(data.A, factors, jnp.asarray(stats.size), ladder(max_k))
    return SVD(**vars(found) | vars(factors)), stats


@compiled
def _as_result(A: Operator, found: Decomposition, spent: Any, *, k: int) -> tuple[SVD, Stats]:
    """Returns the first k triplets with fixed signs and derivatives, and the total `Stats`."""
    U, s, V, residuals = (x[..., :k] for x in found.triplets)
    result = SVD(**vars(low_rank(A, U, s, V)), residuals=residuals, converged=found.converged)
    return result, charged(found.stats, spent)


def exact_svd(M: Array, k: int) -> LowRank:
    """Returns the k leading triplets of a small dense matrix, with the derivatives of `svd`."""
    A = DenseOperator(M)
    return low_rank(A, *(x[..., :k] for x in thin_svd(stop_gradient(A).todense())))
