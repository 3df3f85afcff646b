"""The conjugate gradient method, on a block of columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.execution import while_loop
from jsketch.floats import magnitude
from jsketch.linalg.products import Map, column_dots
from jsketch.linalg.quadrature import LogQuadrature
from jsketch.linalg.scaling import epsilon, reciprocal, square

_STRIDE = 2  # steps between two tests on an accelerator


class CGResult(NamedTuple):
    """The solution of M X = B by conjugate gradients, with a report on each column.

    Attributes:
        met: for each column, whether its residual met the goal.
        definite: for each column, whether M was safely positive along every direction tried.
        residual: the norm of each column's last residual, as the recurrence computed it.
        logarithm: if asked for, the Gauss quadrature of uᴴ log(M) u, where u is each column of B
            scaled to length one.
        products: the number of products of M with a vector, for all the columns together.
    """

    X: Array
    met: Array
    definite: Array
    residual: Array
    logarithm: Array | None
    products: Array


class _State(NamedTuple):
    steps: Array
    active: Array
    definite: Array
    X: Array
    R: Array  # the residual
    P: Array  # the search direction
    rho: Array  # rᴴ z, for the preconditioned residual z
    p_squared: Array  # the squared norm of P, in the inner product of the preconditioner
    r_squared: Array  # the squared norm that is held to the goal
    rule: LogQuadrature | None


def conjugate_gradient(
    matvec: Map,
    B: Array,
    goal: Any,
    max_steps: Any,
    *,
    max_factor: float | None = None,
    precondition: Map | None = None,
    min_curvature: float = 30,
    logarithm: bool = False,
) -> CGResult:
    """Solves M X = B, until the residual of each column is below its `goal`.

    M is the Hermitian matrix that `matvec` applies, and must have a norm of about 1.

    Args:
        max_factor: the slowest convergence to accept. The iteration stops as soon as a residual is
            above 2 · max_factor ** steps times its initial value.
        precondition: applies an approximate inverse of M. `min_curvature` then refers to the
            preconditioned matrix.
        min_curvature: a column stops if its search direction p has pᴴ M p / pᴴ p below this many
            machine epsilons.
        logarithm: whether to also compute the quadrature of the logarithm of the preconditioned
            matrix. Residuals are then measured in the norm of the preconditioned system.
    """
    scale = magnitude(B, 0)
    B = B / scale
    goal = square(goal / scale)

    def measured(R: Array) -> tuple[Array, Array, Array]:
        """Returns the preconditioned residual Z, each rᴴ z, and the squared norms to test."""
        Z = R if precondition is None else precondition(R)
        rho = column_dots(R, Z)
        return Z, rho, abs(rho) if logarithm or not precondition else column_dots(R, R)

    Z, rho, initial = measured(B)

    def step(last: _State) -> _State:
        MP = matvec(last.P)
        curvature = column_dots(last.P, MP)
        active = last.active & (curvature > min_curvature * epsilon(B) * last.p_squared)
        alpha = jnp.where(active, last.rho * reciprocal(curvature), 0)
        X = last.X + alpha * last.P
        R = last.R - alpha * MP
        Z, rho, r_squared = measured(R)
        beta = rho * reciprocal(last.rho)
        return _State(
            last.steps + 1,
            active & (r_squared > goal),
            last.definite & (active == last.active),
            X,
            R,
            jnp.where(active, Z + beta * last.P, 0),
            rho,
            rho + beta**2 * last.p_squared,
            r_squared,
            last.rule and last.rule.extended(alpha, beta),
        )

    def going(state: _State) -> Array:
        going = (state.steps < max_steps) & state.active.any()
        if logarithm:  # one failure spoils them all
            going &= state.definite.all()
        if max_factor is None:
            return going
        allowed = 4 * initial * jnp.asarray(max_factor, initial.dtype) ** (2 * state.steps)
        return going & (~state.active | (state.r_squared <= allowed)).all()

    rule = LogQuadrature.first(rho) if logarithm else None
    X = jnp.zeros_like(B)
    start = _State(
        jnp.int32(0), initial > goal, ~jnp.isnan(initial), X, B, Z, rho, rho, initial, rule
    )
    end = while_loop(going, step, start, stride=_STRIDE)
    residual = jnp.sqrt(end.r_squared) * scale
    integral = end.rule and end.rule.value()
    return CGResult(
        end.X * scale,
        end.r_squared <= goal,
        end.definite,
        residual,
        integral,
        end.steps * B.shape[1],
    )
