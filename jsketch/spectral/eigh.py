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
    """Computes `k` eigenpairs at one end of the spectrum of a symmetric or Hermitian matrix.

    The matrix may be indefinite, and `eigh` needs only products with `A`, not with its adjoint. If
    `A` is positive semidefinite and you can afford only one or two passes over it, prefer
    `nystrom`. For a matrix that is not Hermitian use `svd`: here its residuals stay large, and
    `converged` is false.

    `eigh` takes a dense eigendecomposition where that is cheaper. Otherwise it runs block Lanczos,
    with the narrowest block that still finds repeated eigenvalues. By default Lanczos goes on until
    it can rule out having missed an eigenvalue nearer the wanted end. Where the leading eigenvalues
    lie close together, ruling that out takes about twice the steps that find them. Give `iters` to
    fix the cost instead. The tests of convergence are then made only once, at the end, so
    `converged` may be false although the eigenvalues are accurate.

    The derivative is the exact truncated decomposition's, evaluated at the result. So the
    derivative of an eigenvector is accurate only if the residuals are well below the gap after the
    k-th eigenvalue. If that gap is zero, no derivative exists. Where two of the `k` eigenvalues are
    equal, their vectors have no derivative. The first derivative of `todense()` is still exact
    there, but second derivatives are wrong.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator. A dense array may have leading batch
            axes, which every array in the result then has too.
        k: the number of eigenpairs, at most n.
        tol: the relative error allowed in each eigenvalue. The default is 1e-3. Each value may also
            be off by 100 machine epsilons of ‖A‖, so values below that may be noise.
        max_iters: the number of iterations after which Lanczos gives up, with `converged` false.
            One iteration multiplies about 1.2 k + 10 vectors by `A`.
        which: the eigenvalues to find: `"magnitude"` for the largest in absolute value, or
            `"largest"` or `"smallest"` for the algebraically largest or smallest.
        start: a warm start: an earlier result, or eigenvectors as the columns of an (n, p) array.
            Lanczos keeps the vectors that still meet `tol`, and then only looks for better ones.
            The start is held constant in derivatives.
        method: `"auto"` to choose by cost, `"direct"` for a dense eigendecomposition, or
            `"lanczos"`.
        iters: the exact number of Lanczos steps, in place of `max_iters`. Each step is a product
            with `k` vectors, and all k · iters vectors are stored. A dense eigendecomposition is
            still taken where it is cheaper, or where the vectors would fill the space.
        return_stats: whether to also return `Stats`, with the method used and the products taken.

    Returns:
        An `Eigh`, which unpacks as eigenvalues `w` of shape (k,), the wanted end first, and
        eigenvectors `V` of shape (n, k). It also has `residuals` and `converged`. With
        `return_stats`, the pair `(Eigh, Stats)`.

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
    """Returns a Lanczos plan of exactly `steps` steps, or None if it would fill the space.

    The plan never restarts, and tests convergence only after its last step.
    """
    size = k * (steps + has_start)
    if size >= A.shape[0]:
        return None
    inputs.square_size(size)
    return Plan(k, block=k, keep=k, size=size, stride=steps)


class _Checked(NamedTuple):
    """Eigenpairs with the norms of their residuals A v − w v."""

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
    """Returns the checked eigenpairs: by up to `steps` of Lanczos, or by LAPACK with no `plan`.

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
