"""Sketches whose entries are a function of a key and a position, and keys made from keys."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry_2x32

from jsketch import inputs
from jsketch.execution import blocks, compiled, pytree, static
from jsketch.inputs import Sparse
from jsketch.kernels.sketching.columns import by_bands
from jsketch.kernels.sketching.threefry import Stream, add_words
from jsketch.sketches.base import Cached, Sketch


@compiled
def _subkey(key: Array, index: Any) -> Array:
    words = inputs.key_words(key)
    counter = jnp.stack([index.astype(np.uint32), np.uint32(Stream.SUBKEYS)]) ^ words[2:]
    return jax.random.wrap_key_data(threefry_2x32(words[:2], counter), impl="threefry2x32")


def subkey(key: Array, index: Any) -> Array:
    """Derives an independent key from `key` for each 32-bit `index`.

    Unlike `jax.random.fold_in`, the result depends on no JAX setting or version.
    """
    return inputs.reusable(_subkey(key, np.uint32(index) if isinstance(index, int) else index))


@pytree
class Keyed(Sketch):
    """A lazy sketch: `d` consecutive columns of the random matrix that `key` defines.

    Attributes:
        start: the position of the first column as a pair of 32-bit words, or None for zero.
        active: the traced number of rows in use, or None if all `t` rows are in use.
    """

    key: Array
    start: Array | None
    active: Array | None
    t: int = static()
    d: int = static()

    @staticmethod
    def fields(key: Any, t: Any, d: Any) -> tuple[Array, None, Array | None, int, int]:
        """Checks a family's arguments, and returns the fields (key, start, active, t, d)."""
        key = inputs.key(key)
        rows, active = inputs.sketch_rows(t)
        return key, None, active, rows, inputs.length("d", d)

    @property
    def shape(self) -> tuple[int, int]:
        return self.t, self.d

    def seed(self, first_row: Any = 0) -> Array:
        """Packs the kernels' seed: the key, the first column, the rows in use and `first_row`."""
        start = jnp.zeros(2, np.uint32) if self.start is None else self.start
        rows = self.t if self.active is None else jnp.clip(self.active, 1, self.t)
        sizes = jnp.stack([jnp.asarray(n, np.uint32) for n in (rows, first_row)])
        return jnp.concatenate([inputs.key_words(self.key), start, sizes])

    def checked(self, result: Array) -> Array:
        return poisoned(result, self.active, self.t)

    def window(self, offset: Array, size: int) -> Sketch:
        start = offset if self.start is None else jnp.stack(add_words(self.start, offset))
        return dataclasses.replace(self, start=start, d=size)


def poisoned(result: Array, active: Array | None, t: int) -> Array:
    """Returns `result`, or NaN if the traced size `active` is outside 1..t and so cannot raise."""
    if active is None:
        return result
    return result * jnp.where((active >= 1) & (active <= t), 1, np.nan).astype(result.dtype)


@pytree
class Full(Keyed):
    """A keyed sketch with no zeros to exploit, which can generate any block of its entries."""

    def block(self, first_row: Any, rows: int, columns: Array, dtype: Any) -> Array:
        raise NotImplementedError

    def entries(self, dtype: Any) -> Array:
        return self.checked(self.block(0, self.t, blocks.span(0, self.d), dtype))

    def cache(self, dtype: Any) -> Sketch:
        return Cached(self, self.todense(dtype))

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        A = A.T if axis else A
        out = self.checked(self.map_entries(A.values, A.cols, A.rows, A.shape[1]))
        return out if axis else out.T

    def map_entries(self, values: Array, kept: Array, summed: Array, size: int) -> Array:
        """Sketches a sparse matrix along the axis that `summed` indexes, to shape (size, t)."""
        return by_bands(self.block, values, kept, summed, t=self.t, d=self.d, size=size)
