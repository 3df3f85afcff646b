"""Least squares: `_find_solution` sketches, factors and iterates, and `_verify` checks."""

import functools
from typing import Any, Literal, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import compiled, entry_point, itemwise, per_platform, stop_gradient, unless
from jsketch.least_squares import heavy_rows, iteration, sketching
from jsketch.least_squares.derivative import differentiable
from jsketch.least_squares.preconditioner import Factor, factorize, from_sketch, identity_factor
from jsketch.least_squares.sketching import Strategy, is_wide, tall_side
from jsketch.linalg import divided, epsilon, magnitude, norm, with_derivative_of
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.operators.derived import Scaled, Weighted, probed_size
from jsketch.sketches import Sketch, SketchMaker
from jsketch.stats import Stats, charged, tally
from jsketch.types import ArrayLike, MatrixLike, Scalar


@summarized
class Solution(NamedTuple):
    """A least-squares solution.

    Attributes:
        x: of shape (d,) or (d, p), as `b` is (n,) or (n, p).
        residual_norm: ‖Ax − b‖ for each right-hand side, without the penalty.
        rank: the numerical rank, whatever the units of rows and columns. A ridge makes it full,
            unless it is lost in rounding.
        converged: whether the solve reached working precision, in all `rank` directions, and fresh
            products show that `x` meets the normal equations. With `eps`, it says only that the
            sketched problem was solved.
    """

    x: Array
    residual_norm: Array
    rank: Array
    converged: Array


# fmt: off
@overload
def lstsq(key: Array, A: MatrixLike, b: ArrayLike, *, ridge: Scalar = ..., eps: float | None = ...,
    sketch: SketchMaker | Sketch | None = ..., t: int | None = ...,
    progress: bool | None = ..., return_stats: Literal[False] = ...) -> Solution: ...
@overload
def lstsq(key: Array, A: MatrixLike, b: ArrayLike, *, ridge: Scalar = ..., eps: float | None = ...,
    sketch: SketchMaker | Sketch | None = ..., t: int | None = ...,
    progress: bool | None = ..., return_stats: Literal[True]) -> tuple[Solution, Stats]: ...
# fmt: on
@entry_point
@inputs.batched
def lstsq(
    key: Array,
    A: MatrixLike,
    b: ArrayLike,
    *,
    ridge: Scalar = 0.0,
    eps: float | None = None,
    sketch: SketchMaker | Sketch | None = None,
    t: int | None = None,
    progress: bool | None = None,
    return_stats: bool = False,
) -> Solution | tuple[Solution, Stats]:
    """Solves a linear least-squares problem: minimises ‖Ax − b‖² + ridge ‖x‖².

    Use it in place of NumPy's `lstsq` or LSMR, above all when `A` is much taller than wide. `A`
    may have any shape and rank. If there are several minimisers, the result is the shortest one.

    Without `eps`, the solution is as accurate as that of Householder QR, which is to say backward
    stable. The exception is the method `"cg"`, whose backward error is up to about κ / 8 machine
    epsilons. Its answer is accepted only if the condition number κ is small or the singular values
    are clustered. `lstsq` chooses the method itself, and `Stats` reports which. With m = min(n, d):

    | Method | Used for | Cost |
    |---|---|---|
    | `"direct"` | a small A; or aspect ratio ≤ 8, if `"cg"` is too slow | a QR factorisation |
    | `"direct"` | float32 on CPU, m ≤ 320; or m ≤ 2048 and ratio ≤ 8 | a float64 Gram matrix |
    | `"cg"` | a large, well-conditioned A | a few dozen products, or the Gram matrix |
    | `"sketch_and_precondition"` | a large A, if `"cg"` is too slow | O(m³) and 10 to 60 passes |
    | `"sketch_and_solve"` | a tall A, with `eps` | a QR factorisation of one sketch |

    A singular value counts as zero if it is at the level of rounding however the rows and columns
    are scaled. With deficient rank, a tiny ridge makes the problem ill conditioned, and x may err
    by ‖A‖ ‖Ax − b‖ / ridge machine epsilons: for the shortest x, give no ridge. Rows thousands of
    times longer than all the rest are down-weighted, which can cost digits that a pivoted QR would
    keep, though `converged` is false if x moved by 1%. The derivatives in `A`, `b` and `ridge` are
    those of the exact solution, at constant rank, and cost one more solve.

    Args:
        key: a PRNG key.
        A: an (n, d) dense or sparse matrix, or an operator. Data on disk is read in blocks. A dense
            array of shape (..., n, d) is a batch of problems.
        b: one right-hand side of shape (n,), or several of shape (n, p).
            Any batch axes of `A` come before those.
        ridge: a non-negative penalty, which may be traced.
        eps: if given, solve only the sketched problem, which takes one pass over `A`. The residual
            norm is then at most 1 + eps times the least, about 999 times in 1000. If the sketch
            would keep half of the rows or more, the whole problem is solved instead.
        sketch: your own sketch to precondition with: a `Sketch` of shape (t, max(n, d)), or a
            function that makes one from a key and those two sizes. The method is then always
            `"sketch_and_precondition"`, and `Stats.products` shows how good the sketch is. The
            sketch is measured against a factorisation of our own, so the call is no faster than
            the default. If the sketch stretches some vectors in the range of `A` about 100 times
            as much as others, `converged` is false. `sketch` cannot go with `eps`: to sketch and
            solve, call `lstsq(key, S @ A, S @ b)`.
        t: the number of rows for `sketch`, by default max(6 m, 64). Given alone, `t` asks for a
            `sparse_sign` sketch.
        progress: whether to show a progress bar while data on disk is read. By default, long work
            shows one on a terminal.
        return_stats: whether to return a `Stats` too, with the method and its count of products.

    Returns:
        A `Solution`, with `x` of shape (d,) or (d, p). Read its `converged` before you use `x`.
        With `return_stats`, the pair of the `Solution` and its `Stats`.

    References:
        Epperly, Meier and Nakatsukasa (2024), Fast randomized least-squares solvers can be just as
            accurate and stable as classical direct solvers. https://arxiv.org/abs/2406.03468

    Example:
        >>> A = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> js.lstsq(key, A, jnp.array([1.0, 3.0, 5.0])).x.round(3).tolist()
        [1.0, 2.0]
    """
    key = inputs.key(key)
    A = as_operator("A", inputs.in_blocks("A", A, (key, b, ridge), progress))
    b = inputs.right_side(b, A.shape)
    S = sketching.checked_sketch(sketch, key, t, eps, tall_side(A))
    rows = None if eps is None else sketching.one_pass_rows(A.shape, inputs.fraction("eps", eps))
    sketching.check_sketch_size(tall_side(A), rows)
    solution, stats = _lstsq(key, A, b, inputs.penalty("ridge", ridge), S, rows=rows)
    return (solution, stats) if return_stats else solution


class _Problem(NamedTuple):
    """A problem at unit scale, where the normal matrix and the derivatives cannot overflow."""

    A: Scaled
    b: Array
    ridge: Array
    b_scale: Array  # what each column of b was divided by


class _Found(NamedTuple):
    """The solution `x` of a `_Problem`, with its heavy rows down-weighted as `factor` says."""

    x: Array
    converged: Array
    stats: Stats
    factor: Factor | None = None  # plain conjugate gradients have none


@compiled(in_stages=True)
def _lstsq(
    key: Array, A: Operator, b: Array, ridge: Any, S: Sketch | None, *, rows: int | None
) -> tuple[Solution, Stats]:
    """With `rows`, solves only the problem sketched to so many. `S` is a user's sketch."""
    plan = sketching.choose(tall_side(A), b, rows, S)
    # An eager call compiles step by step to skip fallbacks. The kernel has none, so it is one step.
    return (_solve_at_once if plan.in_float64 else _solve)(key, A, b, ridge, S, plan=plan)


def _solve(
    key: Array, A: Operator, b: Array, ridge: Any, S: Sketch | None, *, plan: Strategy
) -> tuple[Solution, Stats]:
    scale, *rest = _unit_scale(key, A, b, ridge)
    problem = _Problem(Scaled(A, scale), *rest)
    found = _find_solution(
        key, *stop_gradient((problem, S)), rows=plan.t if plan.one_pass else None
    )
    return _verify(key, problem, found, b, plan=plan)


_solve_at_once = compiled(_solve)


@per_platform
def _find_solution(key: Array, problem: _Problem, S: Sketch | None, *, rows: int | None) -> _Found:
    """Sketches, factors and iterates, unless plain conjugate gradients solve the problem first."""
    A = problem.A.source
    matrix_free = A.entries is None
    plan = sketching.choose(tall_side(A), problem.b, rows, S)  # again, for the device that runs it

    def by_sketching(products: Any = 0) -> _Found:
        formed = _formed(problem) if plan.t == max(A.shape) and matrix_free else problem
        factor = factorize(key, formed.A, formed.b, formed.ridge, plan)
        return _iterate(formed, factor, S, products, plan=plan)._replace(factor=factor)

    def by_plain_cg_first() -> _Found:
        tried = _by_plain_cg(key, problem, steps=plan.cg_steps)
        otherwise = functools.partial(by_sketching, tried.stats.products)
        return unless(tried.converged, tried, otherwise, functools.partial(_padded, problem))

    return itemwise(A, by_plain_cg_first) if plan.cg_steps else by_sketching()


@compiled
def _unit_scale(key: Array, A: Operator, b: Array, ridge: Any) -> tuple[Array, ...]:
    """Returns what to divide A by, and then the other fields of the `_Problem`."""
    dtype = np.promote_types(A.dtype, b.dtype)
    b = b.reshape(len(b), -1).astype(dtype)
    ridge = jnp.asarray(ridge, jnp.finfo(dtype).dtype)
    scale = magnitude(jnp.maximum(probed_size(key, A), jnp.sqrt(lax.stop_gradient(ridge))))
    b_scale = magnitude(b, 0)
    return scale, b / b_scale, divided(ridge, scale, scale), b_scale


@compiled
def _formed(problem: _Problem) -> _Problem:
    """Returns the problem with a matrix-free A made dense, so that its products are taken once."""
    return problem._replace(A=Scaled(DenseOperator(problem.A.source.todense()), problem.A.scale))


@compiled
def _by_plain_cg(key: Array, problem: _Problem, *, steps: int) -> _Found:
    x, converged, products = iteration.plain_cg(key, problem.A, problem.b, problem.ridge, steps)
    return _Found(x, converged, tally("cg", products))


def _padded(problem: _Problem, found: _Found) -> _Found:
    """Returns `found` with a factor, since both sides of a traced branch need the same parts."""
    return found._replace(factor=found.factor or identity_factor(problem.A.shape, found.x))


def _weighted(problem: _Problem, factor: Factor | None) -> tuple[Operator, Array]:
    """Returns A and b with the heavy rows down-weighted, or the heavy columns of a wide A."""
    if factor is None or factor.heavy is None:
        return problem.A, problem.b
    if is_wide(problem.A):
        return Weighted(problem.A.H, factor.heavy.weights).H, problem.b
    return Weighted(problem.A, factor.heavy.weights), problem.b * factor.heavy.weights[:, None]


@compiled
def _iterate(
    problem: _Problem, factor: Factor, S: Sketch | None, products: Any, *, plan: Strategy
) -> _Found:
    """Returns the factor's solution, refined if it needs that. `products` counts earlier work."""
    A, b = _weighted(problem, factor)
    if S is not None:  # the check and the derivative keep our own factor
        factor = from_sketch(S, A, b, problem.ridge, factor)
    x, converged, more = factor.solution, jnp.bool(True), jnp.int32(0)
    if plan.method == "sketch_and_precondition" or is_wide(A):
        x, converged, more = iteration.preconditioned_cg(A, b, problem.ridge, factor)
    elif plan.method == "direct" and not plan.in_float64:
        x = iteration.refined_directly(A.todense(), b, problem.ridge, factor)
    products += min(A.shape) if plan.method == "direct" else factor.products + more
    return _Found(x, converged & factor.resolved, tally(plan.method, products))


@compiled
def _verify(
    key: Array, problem: _Problem, found: _Found, b: Array, *, plan: Strategy
) -> tuple[Solution, Stats]:
    """Attaches the derivative, undoes the scaling, and checks the `x` that the caller gets."""
    A, factor = problem.A, found.factor
    rule = functools.partial(_differentiable, plan)
    x = with_derivative_of(rule, found.x, key, problem, factor, found.x)
    if factor and factor.heavy and is_wide(A):
        x = x * factor.heavy.weights[:, None]
    x = x * (problem.b_scale / A.scale)
    r = b.reshape(len(b), -1) - A.source.matmat(x)
    passes, products = _check(*stop_gradient((problem, found, r / problem.b_scale)), plan)
    converged = found.converged & jnp.isfinite(x).all() & passes
    rank = factor.rank if factor else jnp.int32(min(A.shape))
    stats = charged(found.stats, 1 + x.shape[1] + products)  # the scale, r and the check
    residual = norm(r, 0).reshape(b.shape[1:])
    return Solution(x.reshape(-1, *b.shape[1:]), residual, rank, converged), stats


def _differentiable(
    plan: Strategy, key: Array, problem: _Problem, factor: Factor, x: Array
) -> Array:
    """Returns x with the derivative of the problem that it solves, which may be a sketched one."""
    A, b = _weighted(problem, factor)
    if plan.one_pass:
        sketch = sketching.row_sketch(key, plan.t, A.shape, one_pass=True)
        A, b = DenseOperator(sketch(A)), sketch(DenseOperator(b))
    return differentiable(plan.in_float64, A, b, problem.ridge, factor.inverse, factor.null, x)


def _check(problem: _Problem, found: _Found, r: Array, plan: Strategy) -> tuple[Array, int]:
    """Returns whether x is a minimiser, and the number of products that it took to tell.

    The residual r must meet the normal equations, and any heavy rows must act as constraints.
    In the units of each column, a backward stable method leaves ‖b‖ + ‖x‖ machine epsilons. But if
    a tenth of b could still be removed, the precision cannot hold the solution.
    """
    x, factor = found.x, found.factor
    A, b = _weighted(problem, factor)
    holds = jnp.bool(True)
    tall_heavy = factor.heavy if factor and not is_wide(A) else None
    if tall_heavy:
        r = r * tall_heavy.weights[:, None]
        holds = heavy_rows.holds_for_rows(tall_heavy, x, r)
    elif factor and factor.heavy:
        holds = heavy_rows.holds_for_columns(factor.heavy, x, b)
    if plan.one_pass:
        return holds, 0
    if factor and tall_heavy:  # one pass gives Aᴴ r, and the part of it that is the heavy rows'
        image = A.rmatmat(jnp.hstack([r, heavy_rows.unmet(tall_heavy, x, r)]))
        gradient, pull = jnp.hsplit(image, 2)
        holds &= heavy_rows.barely_moved(tall_heavy, x, factor.inverse, pull)
    else:
        gradient = image = A.rmatmat(r)
    units: Any = (max(A.shape) / min(A.shape)) ** 0.5  # since the rows have about unit length
    if factor:
        units = factor.scales.max() if is_wide(A) else factor.scales[:, None]
    normal_residual = abs(gradient - problem.ridge * x) / units
    length = norm(b, 0)
    allowed = epsilon(b) * (1000 + max(A.shape) ** 0.5) * (length + norm(units * x, 0))
    return holds & (normal_residual <= jnp.minimum(allowed, 0.1 * length)).all(), image.shape[1]
