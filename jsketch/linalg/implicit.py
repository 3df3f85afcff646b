"""Solves and tangents for writing derivative rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jsketch.execution import derivative_rule
from jsketch.linalg.cg import conjugate_gradient
from jsketch.linalg.products import Map
from jsketch.linalg.scaling import epsilon, norm


def implicit_solve(matvec: Map, B: Array, solve: Map) -> Array:
    """Returns `solve(B)`, with the derivatives of the exact solution X of matvec(X) = B.

    `matvec` must be Hermitian. The derivatives are further solves, so no iteration is ever stored.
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


def definite_solve(matvec: Map, B: Array, rough: Map | None = None) -> Array:
    """Solves a positive definite system of norm about 1 by conjugate gradients, differentiably.

    `rough` is a far cheaper approximation of `matvec`. The system is solved with `rough` first, and
    that solution is the starting point for each column where its true residual is small.
    """

    def solve(B: Array) -> Array:
        goal = epsilon(B) ** 0.75 * norm(B, 0)
        if rough is None:
            return conjugate_gradient(matvec, B, goal, 2000).X
        guess = conjugate_gradient(rough, B, goal / 2, 2000).X
        R = B - matvec(guess)
        good = norm(R, 0) < 0.1 * norm(B, 0)
        rest = conjugate_gradient(matvec, jnp.where(good, R, B), goal, 2000).X
        return jnp.where(good, guess, 0) + rest

    return implicit_solve(matvec, B, solve)


def cast(x: Array, dtype: Any) -> Array:
    """Converts x to `dtype`, and drops the imaginary part if `dtype` is real."""
    return (x if dtype.kind == "c" else x.real).astype(dtype)


def custom_linear(
    reference: Callable[[Any], Array],
    forward: Callable[[Any], Array],
    backward: Callable[[Array], Any],
    x: Any,
    like: Array,
) -> Array:
    """Applies a linear map to the pytree `x`, with separate code for the map and its transpose.

    `forward` computes the map and `backward` its transpose. `like` is an array of zeros with the
    result's shape and dtype. `reference` is the same map as `forward`. It is never run, only
    differentiated in the values that it closes over. The one operation of JAX that allows all this
    is a linear solve, here with the matrix [I 0; −map I].
    """
    leaves, structure = jax.tree.flatten((x, like))
    wide = jnp.result_type(*leaves)

    def joined(*pair: Any) -> Array:  # JAX cannot transpose a solve of which some leaves are zero
        return jnp.concatenate([leaf.ravel().astype(wide) for leaf in jax.tree.leaves(pair)])

    def split(flat: Array) -> Any:
        parts = zip(lax.split(flat, [leaf.size for leaf in leaves]), leaves, strict=True)
        return jax.tree.unflatten(structure, [cast(p.reshape(a.shape), a.dtype) for p, a in parts])

    def matvec(flat: Array) -> Array:
        x, y = split(flat)
        # Transposing would otherwise evaluate all of it that does not depend on x.
        return joined(x, y - jax.checkpoint(reference)(x))

    def solve(_: Any, flat: Array) -> Array:
        x, y = split(flat)
        return joined(x, y + forward(x))

    def solve_transposed(_: Any, flat: Array) -> Array:
        x, y = split(flat)
        return joined(jax.tree.map(jnp.add, x, backward(y)), y)

    return split(lax.custom_linear_solve(matvec, joined(x, like), solve, solve_transposed))[1]


def tangent_of(fn: Callable[[Any], Array], primal: Any, tangent: Any) -> Array:
    """Returns the derivative of `fn` at the pytree `primal`, along `tangent`.

    For `A ↦ A X` the result is `dA X`, for any operator A.
    """
    moving, change, rebuilt = perturbed(primal, tangent)
    return jax.jvp(lambda moving: fn(rebuilt(moving)), (moving,), (change,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative_of(fn: Callable[..., Any], value: Any, *args: Any) -> Any:
    """Returns `value`, which must equal `fn(*args)`, with the derivative of `fn(*args)`.

    `fn` is called only when a derivative is taken.
    """
    return value


@derivative_rule(with_derivative_of)
def _with_derivative_jvp(fn: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    change = tangent_of(lambda args: fn(*args), tuple(primals[1:]), tuple(tangents[1:]))
    return with_derivative_of(fn, *primals), change


def instantiated(tangent: Any) -> Array:
    """Returns the tangent as an array, even if it is a symbolic zero."""
    is_zero = isinstance(tangent, SymbolicZero)
    return jnp.zeros(tangent.shape, tangent.dtype) if is_zero else tangent


def perturbed(primal: Any, tangent: Any) -> tuple[list[Array], list[Array], Callable[[Any], Any]]:
    """Splits off the leaves of the pytree `primal` that have a `tangent` that may be non-zero.

    It returns those leaves, their tangents, and a function that rebuilds the tree from new values
    of those leaves.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    changes = {
        place: x
        for place, x in enumerate(structure.flatten_up_to(tangent))
        if not isinstance(x, SymbolicZero) and x.dtype != jax.float0
    }

    def rebuilt(moving: list[Array]) -> Any:
        new = dict(zip(changes, moving, strict=True))
        return structure.unflatten([new.get(place, x) for place, x in enumerate(leaves)])

    return [leaves[place] for place in changes], list(changes.values()), rebuilt
