"""The eigenpairs at one end of a Hermitian matrix's spectrum, to a tolerance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.linalg import descending_eigh, dot, epsilon, inner, qr
from jsketch.linalg.lanczos import Known, Plan, lanczos
from jsketch.operators import Operator, as_operator, in_place
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.spectral.check import residual_norms
from jsketch.spectral.costs import eigh_route, step_budget
from jsketch.spectral.derivatives import eigenpairs
from jsketch.spectral.results import ROUNDING, Eigenpairs, Eigh
from jsketch.spectral.svd import MAX_ITERS, tolerance
from jsketch.tracing import compiled, unless


@isolated
def eigh(
    key: Array,
    A: Any,
    k: int,
    *,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    which: str = "magnitude",
    start: Any = None,
    method: str = "auto",
) -> Eigh:
    """`k` eigenpairs of a symmetric or Hermitian matrix, the wanted end first.

    It uses LAPACK where that is cheaper, and otherwise Lanczos with as narrow a block as finds
    repeated eigenvalues. It needs only products with `A`, not with its adjoint. On a matrix that
    is not Hermitian the residuals stay large, and `converged` is false.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator.
        k: how many pairs.
        tol: as in `svd`.
        max_iters: as in `svd`.
        which: `"magnitude"`, or `"largest"` or `"smallest"` with the sign counted.
        start: an earlier result, or eigenvectors as the columns of an array. Lanczos keeps
            those that still meet `tol`, and only looks for better ones.
        method: `"direct"` or `"lanczos"`, in place of the choice by cost.

    Example:
        >>> w, V = js.eigh(key, jnp.diag(jnp.array([1.0, -3.0, 2.0])), 2)
        >>> [round(float(x), 3) for x in w]
        [-3.0, 2.0]
    """
    key, A = inputs.key(key), as_operator("A", A)
    inputs.square("A", A.shape)
    k, max_iters = inputs.rank(k, A.shape), inputs.integer("max_iters", max_iters)
    which = inputs.choice("which", which, ("magnitude", "largest", "smallest"))
    method = inputs.choice("method", method, ("auto", "direct", "lanczos"))
    start = inputs.start(start.V if isinstance(start, Eigenpairs) else start, A, k)
    plan = eigh_route(A, k, method, max_iters, start is not None).plan
    return in_place(
        _eigh,
        key,
        A,
        tolerance(tol),
        start,
        own_work=2 * A.shape[0] * (k if plan else A.shape[0]),
        k=k,
        which=which,
        plan=plan,
        max_iters=max_iters,
    )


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
    max_iters: int,
) -> Eigh:
    """The smallest eigenvalues are found as the largest of −A."""
    (B, start), sign = frozen((A, start)), -1 if which == "smallest" else 1

    def matvec(X: Array) -> Array:
        return sign * B.matmat(X)

    def in_order(M: Array, count: int) -> tuple[Array, Array, Array]:
        w, Y = descending_eigh(M)
        order = jnp.argsort(-abs(w))[:count] if which == "magnitude" else slice(count)
        return w[order], Y[:, order], abs(w).max()

    def checked(w: Array, V: Array, image: Array, size: Array) -> _Checked:
        return _Checked(w, V, residual_norms(image, V * w, jnp.where(size > 0, size, 1)))

    def accurate(found: _Checked, tol: Any, size: Array) -> Array:
        return found.residuals <= tol * abs(found.w) + 2 * ROUNDING * epsilon(size) * size

    if plan is None:
        M = sign * (B.todense() if B.entries else B.matmat(jnp.eye(A.shape[0], dtype=A.dtype)))
        w, V, size = in_order(M, k)
        found, settled = checked(w, V, dot(M, V), size), jnp.bool(True)
    else:
        earlier = known = None
        if start is not None:
            X, _ = qr(jnp.where(jnp.isfinite(start), start, 0))
            w, Y, size = in_order(inner(X, image := matvec(X)), X.shape[1])
            earlier = checked(w, dot(X, Y), dot(image, Y), size)
            known = Known(earlier.w, earlier.V, accurate(earlier, 0.7 * tol, 0.5 * size))
        budget, by_magnitude = step_budget(plan, max_iters), which == "magnitude"
        pairs = lanczos(
            key, matvec, A, plan, 0.9 * tol, budget, by_magnitude=by_magnitude, known=known
        )
        size, settled = pairs.norm, pairs.settled

        def fresh() -> _Checked:
            return checked(pairs.values, pairs.vectors, matvec(pairs.vectors), size)

        whole = earlier is not None and len(earlier.w) == k  # then its products are at hand
        found = unless(settled & ~pairs.changed, earlier, fresh) if whole else fresh()  # type: ignore[assignment]
    result = eigenpairs(A, sign * found.w, found.V, size, which)
    converged = settled & accurate(found, tol, size).all()
    return Eigh(result.w, result.V, result.coupling, found.residuals, converged)
