"""The conjugate gradient method (Hestenes and Stiefel, 1952), on a block of columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.floats import magnitude
from jsketch.linalg.products import Map
from jsketch.linalg.scaling import epsilon, reciprocal, square
from jsketch.tracing import while_loop


class _State(NamedTuple):
    steps: Array
    active: Array
    X: Array
    R: Array  # the residual
    P: Array  # the search direction
    energy: Array  # the residual's squared norm


def conjugate_gradient(
    matvec: Map, B: Array, goal: Any, max_steps: int, *, slowest: float | None = None
) -> tuple[Array, Array]:
    """Solves a Hermitian system of norm about 1, until each residual is below its `goal`.

    A column stops where the matrix is not safely positive, so X stays finite on a
    singular system. With `slowest`, all stop as soon as a residual falls well behind that
    factor for each step. Returns X, and whether each column met its goal.
    """
    scale = magnitude(B, 0)
    B, goal = B / scale, square(goal / scale)

    def step(state: _State) -> _State:
        MP = matvec(state.P)
        curvature = (state.P.conj() * MP).real.sum(0)
        active = state.active & (curvature > 30 * epsilon(B) * square(state.P).sum(0))
        length = jnp.where(active, state.energy * reciprocal(curvature), 0)
        X, R = state.X + length * state.P, state.R - length * MP
        energy = square(R).sum(0)
        P = jnp.where(active, R + energy * reciprocal(state.energy) * state.P, 0)
        return _State(state.steps + 1, active & (energy > goal), X, R, P, energy)

    energy = square(B).sum(0)
    start = _State(jnp.int32(0), energy > goal, jnp.zeros_like(B), B, B, energy)

    def going(state: _State) -> Array:
        going = (state.steps < max_steps) & state.active.any()
        if slowest is None:
            return going
        allowed = 4 * energy * jnp.asarray(slowest, energy.dtype) ** (2 * state.steps)
        return going & (~state.active | (state.energy <= allowed)).all()

    end = while_loop(going, step, start)
    return end.X * scale, end.energy <= goal
