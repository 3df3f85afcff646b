"""The derivative of a least-squares solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.least_squares.easy import MOST_STEPS
from jsketch.least_squares.system import is_wide, normal_matrix, preconditioned_solve
from jsketch.linalg import dot, epsilon, implicit_solve, inner, norm, tangent_of
from jsketch.operators import Operator
from jsketch.settings import isolated


@jax.custom_jvp
def differentiable(A: Operator, b: Array, ridge: Array, P: Array, null: Array, x: Array) -> Array:
    """The solution `x`, with its derivatives in `A`, `b` and `ridge`."""
    return x


@differentiable.defjvp
@isolated
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative of the pseudo-inverse at constant rank (Golub and Pereyra, 1973).

    For tall A, differentiate G x = Aᴴ b. For wide A, differentiate x = Aᴴ y with G y = b.
    On deficient rank the null space of G also turns, which gives each its last term.
    """
    (A, b, ridge, P, null, _), (dA, db, dridge) = primals, tangents[:3]
    x = differentiable(*primals)

    def solve(B: Array) -> Array:
        def preconditioned(B: Array) -> Array:
            g = inner(P, B)
            return preconditioned_solve(A, ridge, P, g, epsilon(g) * norm(g, 0), MOST_STEPS)[0]

        return implicit_solve(lambda X: normal_matrix(A, ridge, X), B, preconditioned)

    def d_adjoint(Y: Array) -> Array:
        return tangent_of(lambda A: A.rmatmat(Y), A, dA)

    def in_null(X: Array) -> Array:
        return dot(null, inner(null, X))

    moved = db - tangent_of(lambda A: A.matmat(x), A, dA)
    if is_wide(A):
        y = solve(b)
        turned = solve(A.matmat(d_adjoint(in_null(b))))
        return x, d_adjoint(y) + A.rmatmat(
            solve(moved - A.matmat(d_adjoint(y)) - dridge * y + turned)
        )
    dx = solve(d_adjoint(b - A.matmat(x)) + A.rmatmat(moved) - dridge * x)
    needed = jnp.where((null != 0).any(), x, 0)  # a zero right-hand side costs no iteration
    return x, dx + in_null(d_adjoint(A.matmat(solve(needed))))
