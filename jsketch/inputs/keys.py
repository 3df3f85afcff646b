"""PRNG keys."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import snapshot


def is_typed_key(value: Any) -> bool:
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def key(value: Any) -> Array:
    """Checks that `value` is a single PRNG key, typed or legacy, and returns it."""
    if is_typed_key(value):
        batch = value.shape
    elif getattr(value, "dtype", None) == np.uint32 and value.shape[-1:] in ((2,), (4,)):
        batch = value.shape[:-1]
    else:
        seed = value if isinstance(value, int | np.integer) else "seed"
        came = f"an array of shape {value.shape}" if getattr(value, "shape", ()) else repr(value)
        raise TypeError(f"key must be a JAX PRNG key, got {came}. Pass jax.random.key({seed}).")
    if batch:
        raise ValueError(
            f"key must be a single key, got a batch of shape {batch}. Pass one of the keys, or map "
            f"over them with jax.vmap."
        )
    return reusable(snapshot(value))


def reusable(key: Array) -> Array:
    """Returns the key, or its raw words if `jax_debug_key_reuse` is on. JAX does not track words.

    Each of jsketch's draws has its own stream within one key, which JAX would mistake for reuse.
    """
    return jax.random.key_data(key) if jax.debug_key_reuse.value and is_typed_key(key) else key


def key_words(value: Any) -> Array:
    """Returns the data of a key as four 32-bit words. A shorter key is padded with zeros."""
    value = key(value)
    words = jax.random.key_data(value) if is_typed_key(value) else jnp.asarray(value)
    return jnp.pad(words, (0, 4 - words.shape[0]))
