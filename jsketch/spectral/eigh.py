"""The eigenpairs at one end of a Hermitian matrix's spectrum, to a tolerance."""

from typing import Any, Literal, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point, itemwise, stop_gradient, unless
from jsketch.linalg import descending_eigh, dot, epsilon, inner, norm, orthonormal
from jsketch.linalg.lanczos import Known, Plan, lanczos
from jsketch.operators import Operator, as_operator, item_data
from jsketch.spectral.derivatives.hermitian import eigenpairs
from jsketch.spectral.methods.choice import MAX_ITERS, eigh_plan, step_budget
from jsketch.spectral.results import ROUNDING, Eigenpairs, Eigh
from jsketch.spectral.svd import tolerance
from jsketch.stats import Stats, tally
from jsketch.types import ArrayLike, LanczosMethod, MatrixLike, Which


# fmt: off
@overload
def eigh(key: Array, A: MatrixLike, k: int, *, tol: float | None = ..., max_iters: int = ...,
    which: Which = ..., start: Eigenpairs | ArrayLike | None = ..., method: LanczosMethod = ...,
    iters: int | None = ..., return_stats: Literal[False] = ...) -> Eigh: ...
@overload
def eigh(key: Array, A: MatrixLike, k: int, *, tol: float | None = ..., max_iters: int = ...,
    which: Which = ..., start: Eigenpairs | ArrayLike | None = ..., method: LanczosMethod = ...,
    iters: int | None = ..., return_stats: Literal[True]) -> tuple[Eigh, Stats]: ...
# fmt: on
@entry_point
@inputs.batched
def eigh(
    key: Array,
    A: MatrixLike,
    k: int,
    *,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    which: Which = "magnitude",
    start: Eigenpairs | ArrayLike | None = None,
    method: LanczosMethod = "auto",
    iters: int | None = None,
    return_stats: bool = False,
) -> Eigh | tuple[Eigh, Stats]:
    """`k` eigenpairs of a symmetric or Hermitian matrix, the wanted end first.

    It uses LAPACK where that is cheaper, and otherwise Lanczos with as narrow a block as finds
    repeated eigenvalues. It needs only products with `A`, not with its adjoint. On a matrix that
    is not Hermitian the residuals stay large, and `converged` is false.

    By default Lanczos goes on until it can rule out a better eigenvalue that it has missed. Where
    the top values lie close together, that certificate takes about twice the steps that find them.
    `iters` fixes the cost instead. `converged` then comes from the same tests, made once at the
    end, so it may be false although the values are accurate.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator.
            A dense array may have leading batch axes, as in `svd`.
        k: how many pairs.
        tol: as in `svd`.
        max_iters: as in `svd`.
        which: `"magnitude"`, or `"largest"` or `"smallest"` with the sign counted.
        start: an earlier result, or eigenvectors as the columns of an array. Lanczos keeps
            those that still meet `tol`, and only looks for better ones.
        method: `"direct"` or `"lanczos"`, in place of the choice by cost.
        iters: exactly so many steps of Lanczos, each a product with `k` vectors, in place of
            `max_iters`. All those vectors are stored. LAPACK still serves where it is cheaper, or
            where they would fill the space.
        return_stats: whether to return the `Stats` too.

    Returns:
        An `Eigh`, which unpacks as `w` of shape (k,) and `V` of shape (n, k). With `return_stats`,
        the pair of that and its `Stats`.

    References:
        Kuczyński and Woźniakowski (1992), Estimating the Largest Eigenvalue by the Power and
            Lanczos Algorithms with a Random Start. https://doi.org/10.1137/0613066

    Example:
        >>> w, V = js.eigh(key, jnp.diag(jnp.array([1.0, -3.0, 2.0])), 2)
        >>> [round(float(x), 3) for x in w]
        [-3.0, 2.0]
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    inputs.square("A", A.shape)
    k = inputs.rank(k, A.shape)
    max_iters = inputs.integer("max_iters", max_iters)
    which = inputs.choice("which", which, Which)
    method = inputs.choice("method", method, LanczosMethod)
    start = inputs.start(start, A, k)
    plan = eigh_plan(A, method, k, max_iters, start is not None)
    steps = step_budget(plan, max_iters) if plan else 0
    if iters is not None:
        steps = inputs.integer("iters", iters)
        plan = plan and _without_restarts(A, k, steps, start is not None)
    if not (plan or A.is_dense):
        inputs.square_size(A.shape[0])
    result, stats = _eigh(key, A, tolerance(tol), start, k=k, which=which, plan=plan, steps=steps)
    return (result, stats) if return_stats else result


def _without_restarts(A: Operator, k: int, steps: int, has_start: bool) -> Plan | None:
    """Returns the plan that tests only its last step, or None if its basis would fill the space."""
    size = k * (steps + has_start)
    if size >= A.shape[0]:
        return None
    inputs.square_size(size)
    return Plan(k, block=k, keep=k, size=size, stride=steps)


class _Checked(NamedTuple):
    w: Array
    V: Array
    residuals: Array


@compiled
def _eigh(
    key: Array,
    A: Operator,
    tol: Any,
    start: Array | None,
    *,
    k: int,
    which: str,
    plan: Plan | None,
    steps: int,
) -> tuple[Eigh, Stats]:
    """Returns the checked pairs, by at most so many steps of Lanczos, or with no plan by LAPACK.

    The smallest eigenvalues are found as the largest of −A.
    """
    B, start = stop_gradient((A, start))
    B = B.linearized()
    sign = -1 if which == "smallest" else 1

    def matvec(X: Array) -> Array:
        return sign * B.matmat(X)

    def in_order(M: Array, count: int) -> tuple[Array, Array, Array]:
        w, Y = descending_eigh(M)
        order = jnp.argsort(-abs(w))[:count] if which == "magnitude" else slice(count)
        return w[order], Y[:, order], abs(w).max()

    def checked(w: Array, V: Array, image: Array) -> _Checked:
        return _Checked(w, V, norm(image - V * w, 0))

    def accurate(found: _Checked, tol: Any, size: Array) -> Array:
        return found.residuals <= tol * abs(found.w) + 2 * ROUNDING * epsilon(size) * size

    if plan is None:
        M = sign * (B.todense() if B.entries else B.matmat(jnp.eye(A.shape[0], dtype=A.dtype)))
        w, V, size = in_order(M, k)
        found = checked(w, V, dot(M, V))
        settled = jnp.bool(True)
        stats = tally("direct", A.shape[0])
    else:
        earlier = known = None
        if start is not None:
            X = orthonormal(key, 0, jnp.where(jnp.isfinite(start), start, 0), None)
            w, Y, size = in_order(inner(X, image := matvec(X)), X.shape[1])
            earlier = checked(w, dot(X, Y), dot(image, Y))
            known = Known(earlier.w, earlier.V, accurate(earlier, 0.7 * tol, 0.5 * size))
        by_magnitude = which == "magnitude"
        pairs = itemwise(
            item_data(B, key),
            lambda: lanczos(
                key, matvec, A, plan, 0.9 * tol, steps, by_magnitude=by_magnitude, known=known
            ),
        )
        size = pairs.norm
        settled = pairs.converged

        def fresh() -> _Checked:
            return checked(pairs.values, pairs.vectors, matvec(pairs.vectors))

        whole = earlier is not None and len(earlier.w) == k  # then its products are at hand
        unchanged = settled & ~pairs.changed & whole
        found = unless(unchanged, earlier, fresh) if whole else fresh()  # type: ignore[assignment]
        products = pairs.steps * plan.block + jnp.where(unchanged, 0, np.int32(k))
        stats = tally("lanczos", products + (len(earlier.w) if earlier else 0))
    result = eigenpairs(A, sign * found.w, found.V, size, which)
    converged = settled & accurate(found, tol, size).all()
    return Eigh(result.w, result.V, result.coupling, found.residuals, converged), stats
