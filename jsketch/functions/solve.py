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
    """The solution of a positive definite system.

    Attributes:
        x: of the shape of `b`, or a tree like it with zeros in any fixed arrays. It is NaN if the
            matrix proved not to be positive definite.
        residual_norm: ‖(A + shift · I) x − b‖ for each right-hand side, from a fresh product.
        converged: whether each of those is within the tolerance.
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

    Small matrices take a Cholesky factorisation. Others take conjugate gradients, with a low-rank
    preconditioner that grows while it pays. That works best when a kernel's noise or a Hessian's
    damping comes as `shift`, and is not added to the entries. Derivatives in `A`, `b` and `shift`
    are implicit: one more solve, with the same preconditioner. If that runs out of steps they are
    NaN, even where a good `start` spared the first.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator.
            A dense array may have leading batch axes, as in `svd`.
        b: one right-hand side of shape (n,), or several of shape (n, p).
            Any batch axes of `A` come before those. With a `hessian` or `gauss_newton` matrix it
            may be a tree like the parameters, unless it is a tuple or list that reads as such an
            array.
        shift: a real number, or a vector of shape (..., n) for A + diag(shift). It may be traced.
        start: an earlier result, or a guess like `b`. It is held constant. If it meets the
            tolerance the call takes no step, and if it is worse than zero it is dropped.
        preconditioner: for conjugate gradients, in place of ours: a Hermitian positive definite
            matrix near (A + shift · I)⁻¹ or a multiple of that, its diagonal, a JAX function that
            applies it to one vector or tree, or a result of `js.preconditioner`. It is held
            constant. If it breaks the iteration down, the diagonal of `A` takes its place.
        tol: the relative residual allowed. The default aims at 1e-5 in float32 and 1e-8
            in float64, and accepts up to 1000 times that where rounding allows no better.
        max_iters: the most steps of conjugate gradients.
        method: `"direct"` or `"cg"`, in place of the choice by cost.
        return_stats: whether to return the `Stats` too.

    Returns:
        A `Solved`, with `x` of the shape of `b`. With `return_stats`, the pair of that and its
        `Stats`.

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
    """Returns what `_solve_psd` does, for a matrix B: it scales, solves, and checks the result."""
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
