"""The conjugate gradient method (Hestenes and Stiefel, 1952), on a block of columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.floats import magnitude
from jsketch.linalg.products import Map, column_dots
from jsketch.linalg.quadrature import Logarithm
from jsketch.linalg.scaling import epsilon, reciprocal, square
from jsketch.tracing import while_loop


class Run(NamedTuple):
    """The solution, and for each column:

    Attributes:
        met: whether its residual met the goal.
        definite: whether the matrix was safely positive along every direction tried.
        residual: the norm of the last one, by the recurrence.
        logarithm: if asked for, the Gauss rule for uᴴ log(M) u, where u is its direction.
    """

    X: Array
    met: Array
    definite: Array
    residual: Array
    logarithm: Array | None


class _State(NamedTuple):
    steps: Array
    active: Array
    definite: Array
    X: Array
    R: Array  # the residual
    P: Array  # the search direction
    energy: Array  # the residual's squared norm, as the preconditioned system sees it
    reach: Array  # the same of P
    error: Array  # the squared norm that is held to the goal
    rule: Logarithm | None


def conjugate_gradient(
    matvec: Map,
    B: Array,
    goal: Any,
    max_steps: Any,
    *,
    slowest: float | None = None,
    precondition: Map | None = None,
    flattest: float = 30,
    logarithm: bool = False,
) -> Run:
    """Solves a Hermitian system M of norm about 1, until each residual is below its `goal`.

    Args:
        slowest: stop as soon as a residual falls well behind this factor for each step.
        precondition: an approximate inverse. It is then their product that has norm about 1.
        flattest: a column stops where M is below this many epsilons, so X stays finite.
        logarithm: whether to integrate the logarithm of the preconditioned matrix on the way.
            Residuals are then measured as that system sees them.
    """
    scale = magnitude(B, 0)
    B, goal = B / scale, square(goal / scale)

    def measured(R: Array) -> tuple[Array, Array, Array]:
        Z = R if precondition is None else precondition(R)
        energy = column_dots(R, Z)
        return Z, energy, abs(energy) if logarithm or not precondition else column_dots(R, R)

    def step(last: _State) -> _State:
        MP = matvec(last.P)
        curvature = column_dots(last.P, MP)
        active = last.active & (curvature > flattest * epsilon(B) * last.reach)
        length = jnp.where(active, last.energy * reciprocal(curvature), 0)
        X, R = last.X + length * last.P, last.R - length * MP
        Z, energy, error = measured(R)
        ratio = energy * reciprocal(last.energy)
        return _State(
            last.steps + 1,
            active & (error > goal),
            last.definite & (active == last.active),
            X,
            R,
            jnp.where(active, Z + ratio * last.P, 0),
            energy,
            energy + ratio**2 * last.reach,
            error,
            last.rule and last.rule.extended(length, ratio),
        )

    def going(state: _State) -> Array:
        going = (state.steps < max_steps) & state.active.any()
        if logarithm:  # one failure spoils them all
            going &= state.definite.all()
        if slowest is None:
            return going
        allowed = 4 * error * jnp.asarray(slowest, error.dtype) ** (2 * state.steps)
        return going & (~state.active | (state.error <= allowed)).all()

    Z, energy, error = measured(B)
    rule, X = Logarithm.first(energy) if logarithm else None, jnp.zeros_like(B)
    start = _State(jnp.int32(0), error > goal, error == error, X, B, Z, energy, energy, error, rule)
    end = while_loop(going, step, start)
    residual = jnp.sqrt(end.error) * scale
    return Run(
        end.X * scale, end.error <= goal, end.definite, residual, end.rule and end.rule.value()
    )
