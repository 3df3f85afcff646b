"""Positive definite solves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jsketch import inputs
from jsketch.floats import by_parts
from jsketch.functions.preconditioner import Cholesky, Preconditioner, preconditioner
from jsketch.functions.system import MAX_ITERS, Stage, System, as_routed, scaled, stages, with_shift
from jsketch.linalg import conjugate_gradient, epsilon, implicit_solve, magnitude, norm, tangent_of
from jsketch.operators import Operator, in_place
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.tracing import compiled, has_tracer, unless, while_loop

Route = tuple[Stage, ...]


class Solved(NamedTuple):
    """The solution of a positive definite system.

    Attributes:
        x: of the shape of `b`. It is NaN if the matrix proved not to be positive definite.
        residual_norm: ‖(A + shift · I) x − b‖ for each right-hand side, from a fresh product.
        converged: whether each of those is within the tolerance.
    """

    x: Array
    residual_norm: Array
    converged: Array


@isolated
def solve_psd(
    key: Array,
    A: Any,
    b: Any,
    *,
    shift: Any = 0.0,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    method: str = "auto",
) -> Solved:
    """Solves (A + shift · I) x = b, for a Hermitian `A` that the shift makes positive definite.

    Small matrices take a Cholesky factorisation. Others take conjugate gradients, with a low-rank
    preconditioner that grows while it pays. That works best when a kernel's noise or a Hessian's
    damping comes as `shift`, and is not added to the entries. Derivatives in `A`, `b` and `shift`
    are implicit: one more solve, with the same preconditioner.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator.
        b: one right-hand side of shape (n,), or several of shape (n, p).
        shift: a real number, which may be traced.
        tol: the most residual, as a share of ‖b‖. The default aims at 1e-5 in float32 and 1e-8
            in float64, and accepts up to 1000 times that where rounding allows no better.
        max_iters: the most steps of conjugate gradients.
        method: `"direct"` or `"cg"`, in place of the choice by cost.

    Example:
        >>> x = js.solve_psd(key, jnp.ones((2, 2)), jnp.array([4.0, 0.0]), shift=2.0).x
        >>> [round(float(entry), 3) for entry in x]
        [1.5, -0.5]
    """
    key, (A, shift) = inputs.key(key), with_shift(A, shift)
    b = inputs.right_side(b, A.shape)
    route = stages(A, b.size // len(b), method, max_iters, eager_rank=False)
    dtype = jnp.promote_types(A.dtype, b.dtype)
    return in_place(_solve_psd, key, A, shift, b, *tolerances(tol, dtype), route=route)


def tolerances(tol: float | None, dtype: Any) -> tuple[float, float]:
    """The relative error to aim at, and that to accept if rounding stops the progress."""
    if tol is not None:
        return (inputs.fraction("tol", tol),) * 2
    return (1e-5, 1e-2) if jnp.finfo(dtype).bits == 32 else (1e-8, 1e-5)


class Found(NamedTuple):
    """
    Attributes:
        finished: whether the iteration ended by its goal or by rounding, and not by its budget.
    """

    X: Array
    residuals: Array
    finished: Array
    definite: Array


@as_routed
def _solve_psd(
    key: Array, A: Operator, shift: Array, b: Array, tol: Any, accepted: Any, *, route: Route
) -> Solved:
    system = System(A, *scaled(key, A, shift, check=False))
    B, size, tol, digits = _normalized(b, system.scale, tol)
    P = preconditioner(key, frozen(system), digits, stage=route[0])
    found = solved(key, frozen(system), P, frozen(B), tol, route)
    if has_tracer((system, B)):
        found = found._replace(X=differentiable(route, key, system, P, B, tol, found.X))
    return _finished(found, B, size, system.scale, tol, accepted, shape=b.shape)


@compiled
def _normalized(b: Array, like: Array, tol: Any) -> tuple[Array, ...]:
    B = b.reshape(len(b), -1).astype(jnp.promote_types(b.dtype, like.dtype))
    size = magnitude(B, 0)
    return B / size, size, tol.astype(size.dtype), jnp.log(2 / tol).astype(like.dtype)


@compiled
def _finished(
    found: Found, B: Array, size: Array, scale: Array, tol: Any, accepted: Any, *, shape: Any
) -> Solved:
    x = found.X * jnp.where(found.definite, size / scale, np.nan)
    residuals = jnp.where(found.definite, found.residuals, np.nan)
    within = residuals <= jnp.where(found.finished, accepted, tol) * norm(frozen(B), 0)
    converged = within.all() & jnp.isfinite(x).all()
    return Solved(x.reshape(shape), (residuals * size).reshape(shape[1:]), converged)


def solved(
    key: Array, system: System, P: Preconditioner, B: Array, tol: Any, route: Route
) -> Found:
    """M⁻¹ B, by the first stage, whose preconditioner is P, and if need be by the second."""
    found = _refined(system, P, B, tol, steps=route[0].steps)
    if len(route) == 1:
        return found

    def again() -> Found:
        stronger = preconditioner(key, system, np.float32(0), stage=route[1])
        return _refined(system, stronger, B, tol, steps=route[1].steps)

    return unless(found.finished, found, again)


class _Round(NamedTuple):
    rounds: Array
    going: Array
    R: Array
    found: Found


@compiled
def _refined(system: System, P: Preconditioner, B: Array, tol: Any, *, steps: int) -> Found:
    """The recurrence's residual drifts from the true one, so rounds go on while they halve that."""
    M, B = system.M, B.astype(jnp.promote_types(B.dtype, system.M.dtype))
    lengths = norm(B, 0)
    goal, true = (tol * lengths).astype(lengths.dtype), jnp.bool(True)

    def inverse(R: Array) -> Array:
        """P has the dtype of M, and B may be wider."""
        narrow = jnp.promote_types(M.dtype, np.complex64) if R.dtype.kind == "c" else M.dtype
        return (P.solve if M.dtype.kind == "c" else functools.partial(by_parts, P.solve))(
            R.astype(narrow)
        ).astype(R.dtype)

    def one_round(last: _Round) -> _Round:
        before = last.found
        if isinstance(P, Cholesky):
            step, met = inverse(last.R), true
            definite = jnp.isfinite(jnp.diagonal(P.L)).all()
        else:
            aim = jnp.maximum(0.7 * goal, epsilon(B) * before.residuals)
            run = conjugate_gradient(M.matmat, last.R, aim, steps, precondition=inverse, flattest=2)
            step, met, definite = run.X, run.met.all(), run.definite.all()
        X = before.X + step
        R = B - M.matmat(X)
        residuals = norm(R, 0)
        going = ((residuals > goal) & (residuals < before.residuals / 2)).any() & met & definite
        return _Round(last.rounds + 1, going, R, Found(X, residuals, met | ~definite, definite))

    start = _Round(jnp.int32(0), true, B, Found(jnp.zeros_like(B), lengths, true, true))
    return while_loop(lambda last: last.going & (last.rounds < 8), one_round, start).found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    route: Route, key: Array, system: System, P: Preconditioner, B: Any, tol: Any, X: Array
) -> Array:
    """X = M⁻¹ B, with its derivatives. B may be None if it is constant."""
    return X


@isolated
def _differentiable_jvp(route: Route, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """M dX = dB − dM X. A solve that runs out of steps gives NaN."""
    (key, system, P, _, tol, _), dB = primals, tangents[3]
    X = differentiable(route, *primals)

    def solve(B: Array) -> Array:
        found = solved(key, system, P, B, tol, route)
        return jnp.where(found.finished & found.definite, found.X, np.nan)

    change = -tangent_of(lambda system: system.M.matmat(X), system, tangents[1])
    if dB is not None and not isinstance(dB, SymbolicZero):
        change += dB
    return X, implicit_solve(system.M.matmat, change, solve)


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)
