"""Elementwise steps and norms that hold up at extreme scales and on zeros."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch.floats import magnitude
from jsketch.kernels.products.norms import directions, norm


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def square(x: Array) -> Array:
    """Returns |x|², with a derivative that is smooth at zero."""
    return (x * x.conj()).real


def root(x: Array) -> Array:
    """Returns √x, or zero with a zero derivative where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def reciprocal(x: Array, floor: Any = 0) -> Array:
    """Returns 1/x, or zero with a zero derivative where |x| ≤ floor."""
    return jnp.where(abs(x) <= floor, 0, 1 / jnp.where(abs(x) <= floor, 1, x))


def divided(x: Array, first: Array, second: Array) -> Array:
    """Returns x / first / second, without forming first · second, which may overflow.

    XLA would merge two plain divisions into one division by that product.
    """
    return x * (1 / first) * (1 / second)


def ratio(top: Array, bottom: Array) -> Array:
    """Returns top / bottom, or zero where bottom is zero.

    Both are rescaled first, so that the square of bottom in the derivative does not overflow.
    """
    scale = magnitude(bottom)
    return top / scale * reciprocal(bottom / scale)


def unit_columns(Y: Array) -> Array:
    """Returns Y with its non-zero columns scaled to length one."""
    return directions(Y, norm(Y, 0))
