"""A user's function of a number, at a small matrix or at its eigenvalues."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import derivative_rule
from jsketch.linalg import descending_eigh, dot, epsilon, inner, reciprocal, tangent_of
from jsketch.linalg.elementwise import Elementwise
from jsketch.linalg.implicit import instantiated


def _uncertainty(values: Array) -> Array:
    """Returns how far rounding may have moved any of these eigenvalues."""
    return 4 * epsilon(values) * abs(jax.lax.stop_gradient(values)).max(-1, keepdims=True)


def cleaned(values: Array) -> Array:
    """Returns the eigenvalues, with zero for any that only rounding made negative, as √ needs."""
    return values - jax.lax.stop_gradient(
        jnp.where(values > -8 * _uncertainty(values), jnp.minimum(values, 0), 0)
    )


def rounding(f: Callable[[Array], Array], values: Array) -> Array:
    """Returns how far rounding may have moved f at each eigenvalue."""
    moved = abs(f(values + _uncertainty(values)) - f(values))
    return jnp.where(jnp.isnan(moved), 0, moved) + 8 * epsilon(values) * abs(f(values))


def spectrum(M: Array) -> tuple[Array, Array]:
    """Returns the `cleaned` eigenvalues of a Hermitian M, descending, and their vectors."""
    values, V = descending_eigh(M)
    return cleaned(values), V


@jax.custom_jvp
def _spectrum_for(f: Elementwise, M: Array) -> tuple[Array, Array]:
    """Returns `spectrum(M)`, with a derivative that is stable when it is used to form f(M)."""
    return spectrum(M)


@derivative_rule(_spectrum_for)
def _spectrum_for_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Leaves out rotations between values that f hardly tells apart, where rounding grows."""
    w, V = _spectrum_for(*primals)
    change = inner(V, dot(instantiated(tangents[1]), V))
    gaps = w - w[:, None]
    slopes = primals[0].slope(w)
    near = epsilon(w) ** 0.5
    alike = abs(slopes - slopes[:, None]) <= near * abs(slopes)
    repeated = abs(gaps) <= jnp.where(alike & alike.T, near * abs(w).max(), 2 * _uncertainty(w))
    rotation = change * reciprocal(jnp.where(repeated, 0, gaps))
    return (w, V), (jnp.diagonal(change).real, dot(V, rotation))


@jax.custom_jvp
def dense_function(f: Elementwise, M: Array) -> Array:
    """Returns f(M) for a dense Hermitian M, from its eigendecomposition."""
    values, V = spectrum(M)
    return dot(V * f(values), V.conj().T)


@derivative_rule(dense_function)
def _dense_function_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Daleckii and Krein's formula, which holds at repeated eigenvalues too."""
    f, M = primals
    values, V = _spectrum_for(f, M)
    change = jnp.diag(tangent_of(lambda f: f(values), f, tangents[0]))
    if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
        D = inner(V, dot(tangents[1], V))
        s = values[:, None]
        quotients, bends = jax.jvp(lambda s: f.divided(s, values), (s,), (jnp.ones_like(s),))
        # T is zero. Its derivative is the rotation in an eigenspace, which that of V lacks.
        T = inner(V, dot(M, V)) * (1 - jnp.eye(len(M), dtype=values.dtype))
        T = T - jax.lax.stop_gradient(T)
        bends = jnp.where(jnp.isfinite(bends), bends, 0)
        change += quotients * D + bends * dot(T, D) + bends.T * dot(D, T)
    return dense_function(f, M), dot(dot(V, change), V.conj().T)
