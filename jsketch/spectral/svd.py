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
    """The `k` leading singular triplets of `A`, or as many as an `error` takes.

    It takes the method that a cost model finds cheapest for the shape. The direct one is trusted,
    and the others are checked on A or on AᴴA. All share one promise and one derivative: that of the
    exact truncated SVD. Vectors of repeated values have none, so their rotation among themselves
    is taken as zero, and that of `todense()` stays exact. If sₖ = sₖ₊₁, it is only finite.

    | `method` | Chosen for | Cost, with p = min(n, m) |
    |---|---|---|
    | `"direct"` | small matrices; unless dense, p near k or p ≤ 48 | an SVD, or float64 AᴴA |
    | `"gram"` | dense data with p up to several hundred, or large k | 2 to 5 passes; p² memory |
    | `"lanczos"` | everything else | ten passes or more; memory for about 3 k + 50 vectors |

    The Gram matrix cannot resolve values far below the largest. If it fails the check, another
    method takes over. `"lanczos"` is `"direct"` when its basis would fill the space.
    Out-of-core data takes wider blocks: fewer passes, and memory for about 10 k + 200 vectors.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. Out-of-core data is read in blocks.
            A dense array may have leading batch axes, which the results then have too.
        k: how many triplets.
        error: in place of `k`, the relative error ‖A − U diag(s) Vh‖ / ‖A‖ allowed, in the
            Frobenius norm. The rank is then within 5%, plus one, of the least, unless rounding
            or the noise of the probes hides that, and then it is larger. The search ignores
            `start`. Without `max_k` it also ignores `max_iters`, and cannot be traced or batched.
        max_k: a cap on the rank that `error` chooses. It fixes the shapes, so the call can be
            traced, `error` included. The result has `max_k` triplets, which are zero beyond
            `stats.size`. If the cap is too low, they are the leading ones, and `converged` is false
            in the result and in the `Stats`. A derivative holds the rank fixed. With a cap, the
            method `"gram"` means `"direct"` unless the data is out of core.
        tol: the relative error allowed in each value, down to the rounding error of the
            largest. The default is 1e-3.
        max_iters: when to give up, with `converged` false. An iteration multiplies about
            1.2 k + 10 vectors by `A` and by its adjoint, or up to 1.5 k + 35 out of core.
        start: an earlier result, or right singular vectors as the columns of an array. Lanczos
            keeps those that still meet `tol`, and only looks for better ones.
        method: one of those above, in place of the choice by cost.
        progress: whether passes over out-of-core data show a progress bar. The default shows one
            on a terminal, after two seconds, if tqdm is installed.
        return_stats: whether to return the `Stats` too.

    Returns:
        An `SVD`, which unpacks as `U` of shape (n, k), `s` of shape (k,) and `Vh` of shape (k, m).
        With `return_stats`, the pair of that and its `Stats`.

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
    """Returns `svd` of arguments that are already checked."""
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
    """Returns the SVD that an `error` takes, padded to `max_k` triplets, and its `Stats`."""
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
    """The leading triplets of a small dense matrix, with the safe derivatives."""
    A = DenseOperator(M)
    return low_rank(A, *(x[..., :k] for x in thin_svd(stop_gradient(A).todense())))
