"""The derivative of a least-squares solution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import derivative_rule, per_platform
from jsketch.kernels.runtime.zero_copy import on_kernels
from jsketch.least_squares.iteration import normal_product, preconditioned_solve
from jsketch.least_squares.sketching import MOST_STEPS, is_wide
from jsketch.linalg import dot, epsilon, implicit_solve, inner, norm, tangent_of
from jsketch.linalg.implicit import instantiated
from jsketch.operators import Operator


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    in_float64: bool, A: Operator, b: Array, ridge: Array, P: Array, null: Array, x: Array
) -> Array:
    """Returns x, with its derivatives in A, b and `ridge`."""
    return x


@per_platform
def _preconditioned(A: Operator, ridge: Array, P: Array, B: Array, *, in_float64: bool) -> Array:
    """Returns G⁻¹ B. If `in_float64`, the kernel's P needs no iteration."""
    g = inner(P, B)
    if in_float64 and on_kernels():
        return dot(P, g)
    return preconditioned_solve(A, ridge, P, g, epsilon(g) * norm(g, 0), MOST_STEPS).X


@derivative_rule(differentiable)
def _differentiable_jvp(in_float64: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative of the pseudo-inverse at constant rank (Golub and Pereyra, 1973).

    For tall A, differentiate G x = Aᴴ b. For wide A, differentiate x = Aᴴ y with G y = b.
    On deficient rank the null space of G also rotates, which gives each its last term.
    """
    A, b, ridge, P, null, _ = primals
    dA = tangents[0]
    db = instantiated(tangents[1])
    dridge = instantiated(tangents[2])
    x = differentiable(in_float64, *primals)

    def solve(B: Array) -> Array:
        preconditioned = functools.partial(_preconditioned, A, ridge, P, in_float64=in_float64)
        return implicit_solve(lambda X: normal_product(A, ridge, X), B, preconditioned)

    def d_adjoint(Y: Array) -> Array:
        return tangent_of(lambda A: A.rmatmat(Y), A, dA)

    def in_null(X: Array) -> Array:
        return dot(null, inner(null, X))

    moved = db - tangent_of(lambda A: A.matmat(x), A, dA)
    if is_wide(A):
        y = solve(b)
        rotated = solve(A.matmat(d_adjoint(in_null(b))))
        return x, d_adjoint(y) + A.rmatmat(
            solve(moved - A.matmat(d_adjoint(y)) - dridge * y + rotated)
        )
    dx = solve(d_adjoint(b - A.matmat(x)) + A.rmatmat(moved) - dridge * x)
    needed = jnp.where((null != 0).any(), x, 0)  # a zero right-hand side costs no iteration
    return x, dx + in_null(d_adjoint(A.matmat(solve(needed))))
