"""Finds the least rank that meets an error, and its triplets, padded to the static `max_k`.

Every array of a traced iteration has a static width, and its cost follows that width. So the search
tries a few increasing widths, its `ladder`, and stops at the first that holds enough triplets. Only
the padding at the end has the width `max_k`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import blocks, first_success, itemwise, per_platform, stop_gradient
from jsketch.kernels.products.signs import phases
from jsketch.linalg import epsilon, orthonormal
from jsketch.operators import Operator
from jsketch.operators.derived import Scaled, normalized
from jsketch.operators.frobenius import squared_norm
from jsketch.spectral.methods.check import LEFT, Decomposition, Triplets, with_residuals
from jsketch.spectral.methods.choice import rank_plan, step_budget
from jsketch.spectral.methods.direct import consistent, leading_triplets
from jsketch.spectral.rank import rule
from jsketch.spectral.rank.rounds import Ranked, Task, ranked_by_lanczos
from jsketch.spectral.results import SVD
from jsketch.stats import Stats, charged, sized, tally


class PaddedSVD(NamedTuple):
    """An SVD and its `Stats`, with their final `converged`. `svd.U` may be None."""

    svd: SVD
    stats: Stats


class Layout(NamedTuple):
    """The static form of a result.

    Attributes:
        adjoint: whether the triplets are found for Aᴴ.
        triplets: whether the left vectors and the residuals are wanted too.
    """

    max_k: int
    adjoint: bool
    triplets: bool


def capped_svd(
    key: Array, A: Operator, error: Any, tol: Any, layout: Layout, method: str, max_iters: int
) -> PaddedSVD:
    """Returns the triplets that meet `error`, with no derivative. An `error` of NaN gives NaN."""
    real = jnp.finfo(A.dtype).dtype
    error, tol = jnp.asarray(error, real), jnp.asarray(tol, real)
    A = stop_gradient(A)
    return _capped_svd(key, A, error, tol, layout=layout, method=method, max_iters=max_iters)


@per_platform
def _capped_svd(
    key: Array,
    A: Operator,
    error: Array,
    tol: Array,
    *,
    layout: Layout,
    method: str,
    max_iters: int,
) -> PaddedSVD:
    def search() -> PaddedSVD:
        least = inputs.least_error(A.dtype)
        goal = jnp.maximum(error, least)
        B = normalized(key, (A.H if layout.adjoint else A).linearized())
        B = Scaled(B.source, jnp.where(error > 0, B.scale, np.nan))
        task = Task(B, squared_norm(A, B.scale), goal, jnp.minimum(tol, 0.1 * goal))
        svd, stats = _climbed(key, task, layout, method, max_iters)
        met = jnp.asarray(stats.converged) & (error >= least)
        return PaddedSVD(_flagged(svd, met), sized(charged(stats, 1), stats.size, met))

    return itemwise((key, A, error), search)


def _flagged(svd: SVD, met: Array) -> SVD:
    """Returns `svd`, still marked converged only if the error was `met`."""
    return SVD(**vars(svd) | {"converged": svd.converged & met})


def ladder(max_k: int) -> list[int]:
    """Returns the static widths to try, up to `max_k`. Each is compiled, so they are few."""
    return [width for width, past in ((32, 48), (160, 400), (800, 2000)) if max_k > past] + [max_k]


def _climbed(key: Array, task: Task, layout: Layout, method: str, max_iters: int) -> PaddedSVD:
    """Runs Lanczos at each width of the ladder in turn, until one meets the error.

    At the first width where the direct method is cheaper, that method is the last attempt.
    """

    def by_lanczos(plan: Any, failed: PaddedSVD | None) -> PaddedSVD:
        budget = step_budget(plan, max_iters)
        ranked = ranked_by_lanczos(key, task, plan, budget, gives_up=plan.k < layout.max_k)
        return _after(failed, padded(ranked, task.A.scale, layout))

    def directly(least: int, failed: PaddedSVD | None) -> PaddedSVD:
        return _after(failed, _from_all_values(key, task, layout, least))

    attempts: list[Any] = []
    widths = ladder(layout.max_k)
    for least, width in zip([0, *widths], widths, strict=False):
        plan = rank_plan(task.A.source, method, least, width, max_iters)
        attempts.append(
            functools.partial(by_lanczos, plan) if plan else functools.partial(directly, least)
        )
        if not plan:
            break
    return first_success(attempts, lambda found: found.svd.converged | jnp.isnan(found.svd.s[0]))


def _after(failed: PaddedSVD | None, found: PaddedSVD) -> PaddedSVD:
    """Returns `found`, with the products of any earlier attempt that `failed` added to its cost."""
    return found._replace(stats=charged(found.stats, failed.stats.products)) if failed else found


def _from_all_values(key: Array, task: Task, layout: Layout, least: int) -> PaddedSVD:
    """Finds the rank from all the singular values, by the direct method.

    Left vectors are computed only up to a static width that holds the rank. Widths up to `least`
    are not compiled, since the rank is likely to be above that.
    """
    B = task.A
    A = B.source
    m = A.shape[1]
    _, s, V = leading_triplets(key, A, m)
    s = s / B.scale
    rounding = rule.rounding_of_svd(epsilon(s), task.tol, task.error)
    rank = rule.rank_bounds(rule.RitzValues(s**2), task.error, rounding).upper

    def finished(k: int) -> PaddedSVD:
        if not (layout.triplets or layout.adjoint):
            known = Triplets(None, s[:k], V[:, :k], None)
            found = Decomposition(known, jnp.bool(True), tally("direct", m))
            return padded(Ranked(found, rank), B.scale, layout)
        image = B.matmat(V[:, :k])
        U = orthonormal(key, LEFT, image, None)
        triplets = with_residuals(U, s[:k], V[:, :k], image, B.rmatmat(U))
        holds = consistent(triplets, task.tol).all()
        found = Decomposition(triplets, holds, tally("direct", m + 2 * k))
        return padded(Ranked(found, jnp.where(holds, rank, m + 1)), B.scale, layout)

    widths = [width for width in (12, 32, 80, 240) if least < width < layout.max_k / 1.5]
    return blocks.on_prefix(finished, rank, [*widths, layout.max_k])


def padded(ranked: Ranked, scale: Any, layout: Layout) -> PaddedSVD:
    """Returns the triplets up to the rank, and then zeros up to `layout.max_k`.

    The values and residuals are multiplied by `scale`, and the signs are fixed.
    """
    (U, s, V, residuals), converged, stats = ranked.found
    U, V = (V, U) if layout.adjoint else (U, V)
    k = len(s)
    finite = jnp.isfinite(s[0])
    kept = (np.arange(k, dtype=np.int32) < jnp.maximum(ranked.rank, 1)) & finite
    fill = jnp.where(finite, 0, np.nan)

    def widened(x: Array, axis: int = -1) -> Array:
        x = jnp.moveaxis(jnp.where(kept, x, fill.astype(x.dtype)), -1, axis)
        more = [(0, 0, 0)] * x.ndim
        more[axis] = (0, layout.max_k - k, 0)
        return lax.pad(x, fill.astype(x.dtype), more)

    signs = phases(V)
    met = (ranked.rank <= k) & finite
    svd = SVD(
        U=widened(U * signs) if layout.triplets else None,  # type: ignore[arg-type]
        s=widened(s * scale),
        Vh=widened((V * signs).conj(), 0),
        coupling=jnp.zeros((layout.max_k,) * 2, V.dtype),
        residuals=widened(residuals * scale) if layout.triplets else None,  # type: ignore[arg-type]
        converged=converged & met,
    )
    return PaddedSVD(svd, sized(stats, jnp.where(met, ranked.rank.clip(1), layout.max_k), met))
