"""Helpers for floating-point arrays that every layer of the package needs."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def magnitude(x: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    """Returns a power of two near the largest absolute entry of x, with no derivative.

    Squares overflow in float32 from 1e19, so data is divided by this scale first. The division is
    exact. The scale is 1 for an array of zeros, and NaN if an entry is not finite.
    """
    largest = abs(lax.stop_gradient(x)).max(axis, keepdims=keepdims)
    # The mantissa is cleared by hand: inside `shard_map`, `frexp` loses track of what varies.
    info = jnp.finfo(largest.dtype)
    bits = lax.bitcast_convert_type(largest, np.dtype(f"uint{info.bits}"))
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, largest.dtype)
    power = jnp.minimum(power, 1 / info.tiny)  # XLA divides by way of the reciprocal
    return jnp.where(largest < info.tiny, 1, jnp.where(largest < np.inf, power, np.nan))


def by_parts(linear: Callable[[Array], Array], x: Array) -> Array:
    """Applies a real linear map to x, separately to its real and imaginary parts if complex."""
    return lax.complex(linear(x.real), linear(x.imag)) if x.dtype.kind == "c" else linear(x)
