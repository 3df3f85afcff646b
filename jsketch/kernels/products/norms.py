"""Euclidean norms with no overflow.

XLA needs two reductions for one, and compiles up to eight loops for them. The kernel is one pass.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import derivative_rule
from jsketch.floats import magnitude
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.runtime.zero_copy import on_kernels

_MOST_ENTRIES = 2**20  # past this, the kernel must have rows to share among threads


def _fallback(x: Array, *, axis: int) -> Array:
    scale = magnitude(x, axis, keepdims=True)
    scaled = x / scale
    return jnp.sqrt((scaled * scaled.conj()).real.sum(axis, keepdims=True)) * scale


def _shape(x: tuple[int, ...], *, axis: int) -> tuple[int, ...]:
    return (*x[:axis], 1, *x[axis + 1 :])


_kernel: Kernel = Kernel(
    "norms",
    shape=_shape,
    fallback=_fallback,
    native=lambda x, axis: library.call("norms", _shape(x.shape, axis=axis), x.dtype, x, axis=axis),
    widen=lambda at, x, axis: (_kernel(x, axis=axis + (at <= axis)), at) if at else None,
    linear=False,
)


def has_kernel(x: Array, axis: int) -> bool:
    """Whether the kernel takes the norms of x along this axis."""
    many_long_rows = x.ndim == 2 and axis == 1 and min(x.shape) >= 64
    fits = 0 < x.size <= _MOST_ENTRIES or many_long_rows
    return x.dtype in (jnp.float32, jnp.float64) and fits and on_kernels()


def _along(x: Array, axis: int) -> Array:
    return (_kernel if has_kernel(x, axis) else _fallback)(x, axis=axis)


_differentiable = jax.custom_jvp(_along, nondiff_argnums=(1,))


@derivative_rule(_differentiable)
def _norm_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    lengths = _differentiable(x, axis)
    return lengths, (directions(x, lengths).conj() * dx).real.sum(axis, keepdims=True)


def directions(x: Array, lengths: Array) -> Array:
    """Returns x / lengths, or zero for a zero length. Its derivative avoids overflowing squares."""
    scale = 1 / magnitude(lengths[None], 0)
    zero = lengths == 0
    return x * scale * jnp.where(zero, 0, 1 / jnp.where(zero, 1, lengths * scale))


def norm(x: Array, axis: int | None = None) -> Array:
    """Returns the Euclidean norm, or NaN if any entry is not finite. Its derivative at 0 is 0."""
    x = jnp.asarray(x)
    if axis is not None:
        return _differentiable(x, axis % x.ndim).squeeze(axis)
    if on_kernels() or x.ndim < 2:
        return norm(x.reshape(math.prod(x.shape)), 0)
    return norm(norm(x, -1))  # flattening would gather shards
