"""Elementwise steps and norms that hold up at extreme scales and on zeros."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch.floats import magnitude


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def square(x: Array) -> Array:
    """|x|², smooth at zero."""
    return (x * x.conj()).real


def root(x: Array) -> Array:
    """√x, but zero with a zero derivative where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def reciprocal(x: Array, floor: Any = 0) -> Array:
    """1/x, but zero with a zero derivative where |x| ≤ floor."""
    return jnp.where(abs(x) <= floor, 0, 1 / jnp.where(abs(x) <= floor, 1, x))


def divided(x: Array, first: Array, second: Array) -> Array:
    """x / first / second. XLA would merge those into one division, whose divisor may overflow."""
    return x * (1 / first) * (1 / second)


def norm(x: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with no overflow and a finite derivative at zero."""
    scale = magnitude(x, axis)
    scaled = x / (scale if axis is None else jnp.expand_dims(scale, axis))
    return root(square(scaled).sum(axis)) * scale


def ratio(top: Array, bottom: Array) -> Array:
    """top/bottom, or zero if bottom is. Its derivative does not overflow by squaring."""
    scale = magnitude(bottom)
    return top / scale * reciprocal(bottom / scale)


def unit_columns(Y: Array) -> Array:
    """Y with its non-zero columns scaled to length one."""
    Y = Y / magnitude(Y, 0)
    return Y * reciprocal(root(square(Y).sum(0)))
