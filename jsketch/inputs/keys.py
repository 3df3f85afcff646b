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
    """One typed or legacy key."""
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
    """The key, or with `jax_debug_key_reuse` on its words, which JAX does not track.

    Each draw here has a stream of its own within the key, and JAX would take those for reuse.
    """
    return jax.random.key_data(key) if jax.debug_key_reuse.value and is_typed_key(key) else key


def key_words(value: Any) -> Array:
    """The data of a key as four 32-bit words. Shorter keys are padded with zeros."""
    value = key(value)
    words = jax.random.key_data(value) if is_typed_key(value) else jnp.asarray(value)
    return jnp.pad(words, (0, 4 - words.shape[0]))
