"""The orthogonal matrix of `rotation`: random signs and Hadamard transforms, with no padding.

Let D be the largest power of two up to the length d. If D is d, one transform with random signs
does it. Otherwise the first D entries are transformed, and then the last D. Each output is then
last touched by a transform with fresh signs, so it is subgaussian with variance at most 1/D < 2/d.
Those two may overlap in a single entry, so the vector's halves are first mixed pair by pair.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, platform
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.sketching.hadamard import hadamard
from jsketch.kernels.sketching.sketch_kernel import call_native, widened
from jsketch.kernels.sketching.threefry import Stream, signs, threefry

_TAIL, _HEAD, _PAIRS = range(3)  # the steps' groups in the stream
_LONGEST_PANEL = 2**17  # the kernel holds a register for each entry of a strided vector


def rotate(x: Array, seed: Array, *, axis: int, adjoint: bool) -> Array:
    """Applies the rotation, or its transpose, along `axis`. Half-precision data gives float32."""
    if x.ndim > 1 and not platform.on_one_device():  # as a batch, sharded vectors stay in place
        across = int(axis == 0)
        each = functools.partial(rotate, seed=seed, axis=axis - (across < axis), adjoint=adjoint)
        return jax.vmap(each, across, across)(x)
    return _kernel(x, seed, axis=axis, adjoint=adjoint, dtype=widened(x.dtype))


def _fallback(x: Array, seed: Array, *, axis: int, adjoint: bool, dtype: Any) -> Array:
    d = x.shape[axis]
    size = 1 << (d.bit_length() - 1)
    half = d // 2

    def random_signs(step: int, count: int) -> Array:
        words = threefry(seed, blocks.span(0, -(-count // 128)), 0, step, Stream.ROTATION)
        bits = jnp.stack(words, 1)[..., None] >> np.arange(32, dtype=np.uint32)
        # XLA would otherwise work the signs out again for each vector.
        found = lax.optimization_barrier(signs(bits, dtype).ravel()[:count])
        return found.reshape(count, *[1] * (x.ndim - 1 - axis))

    def pair(y: Array) -> Array:
        low, middle, high = lax.split(y, [half, d % 2, half], axis)
        sign = random_signs(_PAIRS, half)
        high = high if adjoint else sign * high
        difference = sign * (low - high) if adjoint else low - high
        return jnp.concatenate([(low + high) * 0.5**0.5, middle, difference * 0.5**0.5], axis)

    def mix(step: int, start: int, y: Array) -> Array:
        before, part, after = lax.split(y, [start, size, d - start - size], axis)
        sign = random_signs(step, size)
        part = sign * hadamard(part, axis=axis) if adjoint else hadamard(sign * part, axis=axis)
        return jnp.concatenate([before, part, after], axis)

    tail = functools.partial(mix, _TAIL, d - size)
    steps: Any = [tail] if size == d else [pair, functools.partial(mix, _HEAD, 0), tail]
    y = x.astype(dtype)
    for step in steps[::-1] if adjoint else steps:
        y = step(y)
    return y


def _native(x: Array, seed: Array, *, axis: int, **static: Any) -> Array:
    d = x.shape[axis]
    at = x.ndim - 1 if d > _LONGEST_PANEL else axis
    y = call_native("rotation", jnp.moveaxis(x, axis, at), seed, axis=at, size=d, **static)
    return jnp.moveaxis(y, at, axis)


def _transposed(y: Array, x: Any, seed: Array, *, axis: int, adjoint: bool, **_: Any) -> Array:
    return rotate(y, seed, axis=axis, adjoint=not adjoint).astype(x.dtype)


def _widen(at: int, x: Array, seed: Array, *, axis: int, adjoint: bool, **_: Any) -> Any:
    if not platform.on_one_device():
        return None
    return rotate(x, seed, axis=axis + (at <= axis), adjoint=adjoint), at


_kernel = Kernel(
    "rotation",
    shape=lambda x, *_, **__: x,
    fallback=_fallback,
    native=_native,
    transposes={0: _transposed},
    widen=_widen,
)
