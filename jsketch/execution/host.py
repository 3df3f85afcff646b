"""Copies of host data. JAX is never given the caller's own NumPy memory.

JAX runs asynchronously, so it might read that memory after the call has returned and the caller
has written something else there.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsketch.execution.entry import at_top_level

_SMALL = 2**16  # bytes; `jit` moves such an array faster than `device_put` does


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: Any = ()) -> bool:
    """Whether work on `tree` would run now. Under `jit` it would not, even on concrete data."""
    return at_top_level() or not has_tracer((tree, jnp.zeros(())))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Returns an empty array aligned to 64 bytes, which JAX on CPU can take with no copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def snapshot(x: Any) -> Any:
    """Copies a NumPy array, so that the caller's later writes are not seen. Other values pass."""
    if not isinstance(x, np.ndarray) or x.dtype == jax.float0:
        return x
    dtype = jax.dtypes.canonicalize_dtype(x.dtype)
    if x.nbytes < _SMALL:
        return np.array(x, dtype)
    if not is_eager():  # a constant of the caller's own `jit`, which should hold it only once
        return x
    if x.dtype != dtype or (x.flags.c_contiguous and x.ctypes.data % 64 == 0):
        copy = aligned_empty(x.shape, dtype)
        copy[...] = x
        return jax.device_put(copy)
    return jax.block_until_ready(jax.device_put(x))  # which has to copy, and is quick to transpose
