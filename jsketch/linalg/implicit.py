"""Solves and tangents for writing derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch.linalg.cg import conjugate_gradient
from jsketch.linalg.products import Map
from jsketch.linalg.scaling import epsilon, norm


def implicit_solve(matvec: Map, B: Array, solve: Map) -> Array:
    """`solve(B)` for a Hermitian `matvec`, with the derivatives of the exact solution.

    They are further solves, so no iteration is ever stored.
    """

    def split(X: Array) -> list[Array]:
        return [X.real, X.imag] if jnp.iscomplexobj(B) else [X]

    def on_parts(fn: Map) -> Callable[[list[Array]], list[Array]]:
        return lambda parts: split(fn(join(parts)))

    def join(parts: list[Array]) -> Array:
        return lax.complex(*parts) if len(parts) == 2 else parts[0]

    # A Hermitian map is a symmetric one on the real and imaginary parts.
    solver = on_parts(solve)
    return join(
        lax.custom_linear_solve(on_parts(matvec), split(B), lambda _, b: solver(b), symmetric=True)
    )


def definite_solve(matvec: Map, B: Array) -> Array:
    """A differentiable solve of a positive definite system of norm about 1."""

    def solve(B: Array) -> Array:
        return conjugate_gradient(matvec, B, epsilon(B) ** 0.75 * norm(B, 0), 2000)[0]

    return implicit_solve(matvec, B, solve)


def tangent_of(fn: Callable[[Any], Array], primal: Any, tangent: Any) -> Array:
    """The derivative of `fn` along `tangent`. For `A ↦ A X` it is `dA X`, for any operator."""
    return jax.jvp(fn, (primal,), (tangent,))[1]
