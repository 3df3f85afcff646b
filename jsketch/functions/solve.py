"""Positive definite solves."""

import functools
from typing import Any, Literal, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import compiled, entry_point, first_success, is_eager, stop_gradient
from jsketch.functions.arguments import approximate_inverse, right_side
from jsketch.functions.direct import differentiable_kernel, kernel_operand
from jsketch.functions.refined import Equations, solution
from jsketch.functions.system import (
    MAX_ITERS,
    SolvePlan,
    SolvePlans,
    as_placed,
    choose_plans,
    scaled_system,
    with_shift,
)
from jsketch.kernels.runtime import library
from jsketch.linalg import epsilon, magnitude, norm
from jsketch.linalg.implicit import cast
from jsketch.operators import DenseOperator, Operator
from jsketch.stats import Stats, charged, tally
from jsketch.types import ArrayLike, InverseLike, MatrixLike, PyTree, Scalar, SolveMethod


@summarized
class Solved(NamedTuple):
    """The solution of a positive definite system, as `solve_psd` returns it.

    Attributes:
        x: the solution, of the shape of `b`. If `b` is a tree, `x` is a tree like `b`, with zeros
            in any arrays that are not variables. `x` is NaN if the matrix proved not to be positive
            definite.
        residual_norm: ‖(A + shift · I) x − b‖, from a fresh product with the matrix. It is a scalar
            for one right-hand side, and has shape (p,) for p right-hand sides.
        converged: one boolean, true if every right-hand side's residual is within the tolerance.
    """

    x: Any
    residual_norm: Array
    converged: Array


# fmt: off
@overload
def solve_psd(key: Array, A: MatrixLike, b: ArrayLike | PyTree, *, shift: Scalar | ArrayLike = ...,
    start: ArrayLike | PyTree = ..., preconditioner: InverseLike | None = ...,
    tol: float | None = ..., max_iters: int = ..., method: SolveMethod = ...,
    return_stats: Literal[False] = ...) -> Solved: ...
@overload
def solve_psd(key: Array, A: MatrixLike, b: ArrayLike | PyTree, *, shift: Scalar | ArrayLike = ...,
    start: ArrayLike | PyTree = ..., preconditioner: InverseLike | None = ...,
    tol: float | None = ..., max_iters: int = ..., method: SolveMethod = ...,
    return_stats: Literal[True]) -> tuple[Solved, Stats]: ...
# fmt: on
@entry_point
@inputs.batched
def solve_psd(
    key: Array,
    A: MatrixLike,
    b: ArrayLike | PyTree,
    *,
    shift: Scalar | ArrayLike = 0.0,
    start: ArrayLike | PyTree = None,
    preconditioner: InverseLike | None = None,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    method: SolveMethod = "auto",
    return_stats: bool = False,
) -> Solved | tuple[Solved, Stats]:
    """Solves (A + shift · I) x = b, for a Hermitian `A` that the shift makes positive definite.

    Use it for kernel ridge regression, a Gaussian process or a damped Newton step. For a matrix
    that is not square, not Hermitian or indefinite, use `lstsq`.

    A small matrix is solved by a Cholesky factorisation. A larger one is solved by conjugate
    gradients, with a low-rank preconditioner whose rank grows while the steps saved outweigh the
    cost. The preconditioner works best when a kernel's noise or a Hessian's damping is passed as
    `shift`, and is not added to the entries of `A`.

    A failed solve neither raises nor warns, so read `converged`. If the matrix proves not to be
    positive definite, `x` is NaN. `A` is not checked for being Hermitian, but `converged` always
    comes from the true residual. If a small shift fails in float32, use float64. If the diagonal
    spans many orders of magnitude, scale the matrix to a unit diagonal first.

    Derivatives in `A`, `b` and `shift` are implicit: they take one more solve, with the same
    preconditioner, and store no iteration. If that extra solve runs out of steps the derivatives
    are NaN, even when a good `start` let the first solve converge.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator. A dense array of shape (..., n, n) is a
            batch of systems, and every array in the result gains those leading axes.
        b: one right-hand side of shape (n,), or several of shape (n, p), after any batch axes of
            `A`. If `A` comes from `hessian` or `gauss_newton`, `b` may be a tree like the
            parameters, such as a gradient. A tuple or list that converts to an array of n rows is
            taken as that array and not as a tree.
        shift: a real number, or a vector of shape (..., n) for A + diag(shift). It may be traced.
        start: an initial guess like `b`, or an earlier `Solved`. No gradient flows to it. A guess
            that already meets the tolerance is returned without iterating, and a guess that is
            worse than zero is ignored.
        preconditioner: replaces the built-in preconditioner of conjugate gradients, and is ignored
            by the Cholesky method. It must be Hermitian positive definite, and near the inverse
            (A + shift · I)⁻¹ or a multiple of that inverse. Give an (n, n) matrix or operator, a
            diagonal of shape (n,), a JAX function that applies the preconditioner to one vector or
            tree, or a result of `js.preconditioner`. No gradient flows to it. If the iteration
            breaks down, the solve is repeated with the matrix's diagonal as the preconditioner.
        tol: the largest ‖(A + shift · I) x − b‖ / ‖b‖ allowed for each right-hand side. The default
            aims at 1e-5 in float32 and 1e-8 in float64, and accepts a residual up to 1000 times
            larger where rounding allows no better.
        max_iters: the most steps of conjugate gradients.
        method: `"direct"` for Cholesky, or `"cg"` for conjugate gradients. `"auto"` chooses by
            cost. On one device it takes Cholesky for a dense matrix up to order
            `max(4096, 30 * p)`.
        return_stats: whether to also return a `Stats`, with the method and the count of products.

    Returns:
        A `Solved`, with `x` of the shape of `b`. With `return_stats`, the pair `(Solved, Stats)`.

    References:
        Frangella, Tropp and Udell (2023), Randomized Nyström Preconditioning.
            https://arxiv.org/abs/2110.02820
        Chen, Epperly, Tropp and Webber (2022), Randomly pivoted Cholesky: Practical approximation
            of a kernel matrix with few entry evaluations. https://arxiv.org/abs/2207.06503

    Example:
        >>> x = js.solve_psd(key, jnp.ones((2, 2)), jnp.array([4.0, 0.0]), shift=2.0).x
        >>> [round(float(entry), 3) for entry in x]
        [1.5, -0.5]
    """
    key = inputs.key(key)
    A, shift = with_shift(A, shift)
    b, form = right_side(A, b)
    start = form.start(start.x if isinstance(start, Solved) else start)
    inverse = approximate_inverse(preconditioner, A, form)
    aims = tolerances(tol, jnp.promote_types(A.dtype, b.dtype))

    def choose() -> SolvePlans:
        plans = choose_plans(A, b.size // len(b), method, max_iters, with_trial=True)
        if inverse is not None and plans[0].method == "cg":
            return tuple(SolvePlan(kind, steps=int(max_iters)) for kind in ("given", "diagonal"))
        return plans

    def attempt(plans: SolvePlans, failed: Any) -> tuple[Solved, Stats, Array]:
        spent = failed[1].products if failed else np.int32(0)
        return _solve_psd(key, A, shift, b, start, inverse, aims, spent, plans=plans)

    def run(plans: SolvePlans) -> tuple[Solved, Stats, Array]:
        # An eager call compiles the second plan only if it needs it, which shortens a first call.
        eager = is_eager((key, A, shift, b, start, inverse))
        programs = [(plan,) for plan in plans] if eager else [plans]
        attempts = [functools.partial(attempt, plans) for plans in programs]
        return first_success(attempts, lambda result: result[2])

    solved, stats, _ = as_placed((A, b), choose, run)
    solved = solved._replace(x=form.restored(solved.x))
    return (solved, stats) if return_stats else solved


def tolerances(tol: float | None, dtype: Any) -> tuple[float, float]:
    """Returns the relative residual to aim at, and the one to accept if rounding stops progress."""
    if tol is not None:
        return (inputs.fraction("tol", tol),) * 2
    return (1e-5, 1e-2) if jnp.finfo(dtype).bits == 32 else (1e-8, 1e-5)


@compiled
def _solve_psd(
    key: Array,
    A: Operator,
    shift: Array,
    b: Array,
    start: Array | None,
    inverse: Operator | None,
    tolerances: tuple[Any, Any],
    spent: Any,
    *,
    plans: SolvePlans,
) -> tuple[Solved, Stats, Array]:
    """Returns the solution, its `Stats`, and whether no later plan need be tried."""
    B = b.reshape(len(b), -1).astype(jnp.promote_types(b.dtype, A.dtype))
    n, columns = B.shape
    real = jnp.finfo(B.dtype).dtype
    tol, accepted = (jnp.asarray(x, real) for x in tolerances)
    # The kernel's triangular solves have one thread, so LAPACK is faster on many long columns.
    suits = start is None and B.dtype == A.dtype and (columns == 1 or n * B.size <= 2**24)
    if suits and (entries := kernel_operand(A, plans)) is not None:
        stacked = _directly(entries, jnp.asarray(shift, real), B, tol, accepted)
        solved = Solved(stacked[:n], stop_gradient(stacked[n]), stacked[n + 1].all())
        stats = tally("direct", n + columns * stacked[n + 2, 0].astype(np.int32))
        settled = jnp.bool(True)
    else:
        solved, stats, settled = _scaled_solve(
            key, A, shift, B, start, inverse, tol, accepted, plans
        )
    x = solved.x.reshape(b.shape)
    residual_norm = solved.residual_norm.reshape(b.shape[1:])
    return Solved(x, residual_norm, solved.converged), charged(stats, spent), settled


def _scaled_solve(
    key: Any,
    A: Operator,
    shift: Array,
    B: Array,
    start: Array | None,
    inverse: Operator | None,
    tol: Array,
    accepted: Array,
    plans: SolvePlans,
) -> tuple[Solved, Stats, Array]:
    """Scales the system, solves for the matrix B and checks the result. Returns as `_solve_psd`."""
    system = scaled_system(key, A, shift, check=False)
    size = magnitude(B, 0)
    B = B / size
    if start is not None:
        start = cast(start.reshape(B.shape) * (system.scale / size), B.dtype)

    found = solution(Equations(key, system, B, tol, accepted, inverse), start, plans)

    x = found.X * jnp.where(found.definite, size / system.scale, np.nan)
    residuals = jnp.where(found.definite, found.residuals, np.nan)
    within = residuals <= jnp.where(found.finished, accepted, tol) * norm(stop_gradient(B), 0)
    # The residuals are those of X, so undoing the scale must have lost nothing to underflow.
    kept = norm(jnp.where(x == 0, found.X, 0), 0) <= epsilon(x) * norm(found.X, 0)
    converged = (within & kept).all() & jnp.isfinite(x).all()
    stats = charged(found.stats, 2 * (A.product_cost() is None))  # two gave the scale
    return Solved(x, residuals * size, converged), stats, found.settles(plans[0])


def _plain_direct(A: Array, shift: Array, B: Array, tol: Array, accepted: Array) -> Array:
    """Returns x above three rows: its residuals, `converged`, and the rounds of refinement."""
    solved, stats, _ = _scaled_solve(
        None, DenseOperator(A), shift, B, None, None, tol, accepted, (SolvePlan("cholesky"),)
    )
    rows = solved.residual_norm, solved.converged, (stats.products - len(B)) // B.shape[1]
    return jnp.vstack([solved.x, *(jnp.full(B.shape[1], row, B.dtype) for row in rows)])


_directly = differentiable_kernel(
    "definite_solve",
    shape=lambda A, shift, B, *_: (B[0] + 3, B[1]),
    plain=_plain_direct,
    native=lambda A, shift, B, *tolerances: library.call(
        "definite_solve", (len(B) + 3, B.shape[1]), B.dtype, A, shift, B, *tolerances
    ),
)
