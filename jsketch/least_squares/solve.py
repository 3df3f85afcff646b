"""Least squares: scale the problem, try the methods in order of cost, and attach the derivative."""

import functools
import math
from typing import Any, Literal, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import (
    compiled,
    entry_point,
    first_success,
    itemwise,
    per_platform,
    stop_gradient,
    unless,
)
from jsketch.least_squares.derivative import differentiable
from jsketch.least_squares.direct import refined_directly
from jsketch.least_squares.given_sketch import checked_sketch, from_sketch
from jsketch.least_squares.heavy_rows import RowWeights, holds_for_columns, holds_for_rows
from jsketch.least_squares.normal_equations import is_wide
from jsketch.least_squares.plain_cg import affordable_steps, plain_cg
from jsketch.least_squares.preconditioned_cg import preconditioned_cg
from jsketch.least_squares.preconditioner import Factor, factorize, no_factor
from jsketch.least_squares.sketching import (
    is_exact,
    require_room,
    row_sketch,
    sketch_rows,
    suits_extended,
)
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
    """Minimises ‖Ax − b‖² + ridge ‖x‖². Of several minimisers, it returns the minimum-norm one.

    Without `eps`, a factorisation or a preconditioner makes it backward stable, as Householder QR
    is. `"cg"` leaves a backward error of up to about κ / 8 epsilons, and passes only for a small κ
    or clustered values. A singular value that is at the level of rounding, however the rows and
    columns are scaled, counts as zero. With deficient rank, a small ridge makes the problem ill
    conditioned, and x may err by eps ‖A‖ ‖Ax − b‖ / ridge: for the shortest x, give no ridge.
    Derivatives in `A`, `b` and `ridge` are implicit, and reuse the preconditioner. It chooses the
    method itself, and `Stats` reports which.

    | Method | Used for | Cost, with m = min(n, d) |
    |---|---|---|
    | `"cg"` | large and well conditioned | a few dozen products, or the Gram matrix |
    | `"sketch_and_precondition"` | large, if `"cg"` falls behind | O(m³), and a few dozen passes |
    | `"direct"` | small; up to 8 : 1, if `"cg"` falls behind | a QR factorisation of `A` |
    | `"direct"` | dense float32 on CPU: m ≤ 320, or 2048 up to 8 : 1 | the float64 Gram matrix |
    | `"sketch_and_solve"` | a tall problem with `eps` | a QR factorisation of one sketch |

    Args:
        key: a PRNG key.
        A: an (n, d) dense or sparse matrix, or an operator, of any shape and rank. Out-of-core
            data is read in blocks. A dense array may have leading batch axes, as in `svd`.
        b: one right-hand side of shape (n,), or several of shape (n, p).
            Any batch axes of `A` come before those.
        ridge: a non-negative penalty, which may be traced.
        eps: solve only the sketched problem, from one sketch. The residual is then within
            1 + eps of the least, about 999 times in 1000. If that sketch would keep half of the
            rows or more, it solves the whole problem instead.
        sketch: a function `(key, t, d) -> Sketch`, or a `Sketch` of shape (t, max(n, d)), to
            precondition with. The method is then always `"sketch_and_precondition"`, and
            `Stats.products` shows how good the sketch is. The sketch is measured against a
            factorisation of our own, so the call is no faster than the default. If it stretches
            some vectors in the range of `A` about 100 times as much as others, `converged` is
            false. It cannot go with `eps`: to sketch and solve, use `lstsq(key, S @ A, S @ b)`.
        t: the rows of that sketch, which is a `sparse_sign` if only `t` is given. The default is
            6 m, and 64 at least.
        progress: as in `svd`.
        return_stats: whether to return the `Stats` too.

    Returns:
        A `Solution`, with `x` of shape (d,) or (d, p). With `return_stats`, the pair of that and
        its `Stats`.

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
    S = checked_sketch(sketch, key, t, eps, _tall(A))
    t = None if eps is None else _one_pass_rows(A.shape[1], inputs.fraction("eps", eps))
    if t is None or 2 * t >= A.shape[0]:
        t = None
        require_room(_tall(A))
    ridge = inputs.penalty("ridge", ridge)
    solution, stats = _lstsq(key, A, b, ridge, S, t=t)
    return (solution, stats) if return_stats else solution


def _one_pass_rows(d: int, eps: float) -> int:
    """With a Gaussian sketch, the squared residual grows by a factor 1 + χ²_d / χ²_{t−d+1}.

    That may be (1 + eps)² = 1 + eps (2 + eps). The factor 1.2 allows for a low denominator, and
    the first term for the d − 1 that it lacks and for very small sketches. Both are empirical.
    """
    excess = d + 2 * math.sqrt(7 * d) + 2 * 7  # χ²_d stays below this but for exp(−7)
    return max(64, 2 * d + 16) + math.ceil(min(2.0**62, 1.2 * excess / (eps * (2 + eps))))


class _Problem(NamedTuple):
    """At unit scale, where the normal matrix and the derivatives cannot overflow."""

    A: Operator
    scale: Array  # what A is to be divided by
    b: Array
    size: Array  # what b was divided by
    ridge: Array


class _Found(NamedTuple):
    """The solution `x` of a problem whose heavy rows may have been down-weighted."""

    x: Array
    converged: Array
    factor: Factor | None
    stats: Stats


def _tall(A: Operator) -> Operator:
    return A.H if is_wide(A) else A


@compiled(in_stages=True)
def _lstsq(
    key: Array, A: Operator, b: Array, ridge: Any, S: Sketch | None, *, t: int | None
) -> tuple[Solution, Stats]:
    """With `t`, it solves only the problem sketched to so many rows. `S` is a user's sketch."""
    problem = _Problem(A, *_normalized(key, A, b, ridge))
    found = _search(key, *stop_gradient((problem, S)), t=t)
    return _finished(key, problem, found, b, t=t)


@per_platform
def _search(key: Array, problem: _Problem, S: Sketch | None, *, t: int | None) -> _Found:
    tall = _tall(problem.A)
    exact = not t and is_exact(tall, problem.b)
    steps = 0 if t or exact or S is not None else affordable_steps(tall)
    attempts = [
        lambda _: _by_plain_cg(key, problem, steps=steps),
        lambda failed: _by_factor(
            key, problem, S, t, exact, failed.stats.products if failed else np.int32(0)
        ),
    ]

    def solved() -> _Found:
        return first_success(
            attempts if steps else attempts[1:],
            lambda found: found.converged,
            pad=lambda found: found._replace(factor=found.factor or no_factor(tall.shape, found.x)),
        )

    return itemwise(problem.A, solved) if steps else solved()


@compiled
def _normalized(key: Array, A: Operator, b: Array, ridge: Any) -> tuple[Array, ...]:
    dtype = np.promote_types(A.dtype, b.dtype)
    b = b.reshape(len(b), -1).astype(dtype)
    ridge = jnp.asarray(ridge, jnp.finfo(dtype).dtype)
    scale = magnitude(jnp.maximum(probed_size(key, A), jnp.sqrt(lax.stop_gradient(ridge))))
    size = magnitude(b, 0)
    return scale, b / size, size, divided(ridge, scale, scale)


@compiled
def _by_plain_cg(key: Array, problem: _Problem, *, steps: int) -> _Found:
    A = Scaled(problem.A, problem.scale)
    x, converged, products = plain_cg(key, A, problem.b, problem.ridge, steps)
    return _Found(x, converged, None, tally("cg", products))


def _by_factor(
    key: Array,
    problem: _Problem,
    S: Sketch | None,
    one_pass_rows: int | None,
    exact: bool,
    spent: Any,
) -> _Found:
    t = max(problem.A.shape) if exact else one_pass_rows or sketch_rows(_tall(problem.A))
    if one_pass_rows:
        method = "sketch_and_solve"
    else:
        method = "direct" if t == max(problem.A.shape) else "sketch_and_precondition"
    if method == "direct" and problem.A.entries is None:
        problem = problem._replace(A=_formed(problem.A))
    tall = Scaled(_tall(problem.A), problem.scale)
    # The factor of a wide problem is that of its adjoint, for which there is no right-hand side.
    b = np.zeros((tall.shape[0], 0), problem.b.dtype) if is_wide(problem.A) else problem.b
    by_cholesky = method == "sketch_and_precondition"
    factor = factorize(
        key, tall, b, problem.ridge, t, by_cholesky=by_cholesky, one_pass=bool(one_pass_rows)
    )
    if S is None:
        found = _solved(problem, factor, spent, method=method, exact=exact)
    else:  # the check and the derivative keep our own factor
        theirs = _from_sketch(S, problem, factor)
        found = _solved(problem, theirs, spent, method="sketch_and_precondition", exact=False)
    return found._replace(factor=factor)


@compiled
def _formed(A: Operator) -> Operator:
    return DenseOperator(A.todense())


def _weighted(problem: _Problem, cap: RowWeights | None) -> tuple[Operator, Array]:
    """A and b, with the heavy rows down-weighted, or the heavy columns of a wide A."""
    A = Scaled(problem.A, problem.scale)
    if cap is None:
        return A, problem.b
    if is_wide(A):
        return Weighted(A.H, cap.weights).H, problem.b
    return Weighted(A, cap.weights), problem.b * cap.weights[:, None]


@compiled
def _from_sketch(S: Sketch, problem: _Problem, factor: Factor) -> Factor:
    return from_sketch(S, *_weighted(problem, factor.cap), problem.ridge, factor)


@compiled
def _solved(problem: _Problem, factor: Factor, spent: Any, *, method: str, exact: bool) -> _Found:
    A, b = _weighted(problem, factor.cap)
    converged = factor.resolved
    products = factor.products
    if method == "sketch_and_solve" or (exact and not is_wide(A)):
        x = factor.solution
    elif method == "direct" and not is_wide(A):
        x = refined_directly(A.todense(), b, problem.ridge, factor)
    else:
        x, settled, more = preconditioned_cg(A, b, problem.ridge, factor)
        converged &= settled
        products += more
    if (cap := factor.cap) is not None:

        def holds() -> Array:
            return (
                holds_for_columns(cap, x, b)
                if is_wide(A)
                else holds_for_rows(cap, x, b - A.matmat(x))
            )

        uncut = (cap.weights == 1).all()
        converged &= unless(uncut, jnp.bool(True), holds)
        products += jnp.where(uncut | is_wide(A), 0, np.int32(b.shape[1]))
    if method == "direct":  # the rest was work on the dense matrix
        products = min(A.shape)
    return _Found(x, converged, None, tally(method, spent + products))


def _differentiable(
    t: int | None, key: Array, problem: _Problem, factor: Factor, x: Array
) -> Array:
    suits = not t and suits_extended(_tall(problem.A), problem.b)
    A, b = _weighted(problem, factor.cap)
    if t:  # x solves the sketched problem, and has the derivative of that
        sketch = row_sketch(key, t, A.shape, one_pass=True)
        A = DenseOperator(sketch(A))
        b = sketch(DenseOperator(b))
    return differentiable(suits, A, b, problem.ridge, factor.inverse, factor.null, x)


def _is_minimiser(problem: _Problem, found: _Found, r: Array) -> Array:
    """Whether the residual r meets the normal equations, in the units of each column.

    A backward stable method leaves eps (‖b‖ + ‖x‖) in each. But if a tenth of b could still be
    removed, the precision cannot hold the solution.
    """
    factor = found.factor or no_factor(_tall(problem.A).shape, found.x)
    cap = found.factor and factor.cap
    A, b = _weighted(problem, cap)
    units = factor.scales.max() if is_wide(A) else factor.scales[:, None]
    r = r if cap is None or is_wide(A) else r * cap.weights[:, None]
    slope = abs(A.rmatmat(r) - problem.ridge * found.x) / units
    length = norm(b, 0)
    rounding = epsilon(b) * (1000 + max(A.shape) ** 0.5) * (length + norm(units * found.x, 0))
    return (slope <= jnp.minimum(rounding, 0.1 * length)).all()


@compiled
def _finished(
    key: Array, problem: _Problem, found: _Found, b: Array, *, t: int | None
) -> tuple[Solution, Stats]:
    """Attaches the derivative, undoes the scaling, and checks the `x` that the caller gets."""
    factor = found.factor
    x = with_derivative_of(
        functools.partial(_differentiable, t), found.x, key, problem, factor, found.x
    )
    if factor and factor.cap is not None and is_wide(problem.A):
        x = x * factor.cap.weights[:, None]
    x = x * (problem.size / problem.scale)
    r = b.reshape(len(b), -1) - problem.A.matmat(x)
    residual = norm(r, 0).reshape(b.shape[1:])
    converged = found.converged & jnp.isfinite(x).all()
    if not t:
        converged &= _is_minimiser(*stop_gradient((problem, found, r / problem.size)))
    rank = factor.rank if factor else jnp.int32(min(problem.A.shape))
    stats = charged(found.stats, 1 + x.shape[1] * (1 if t else 2))  # the scale and the check
    return Solution(x.reshape(-1, *b.shape[1:]), residual, rank, converged), stats
