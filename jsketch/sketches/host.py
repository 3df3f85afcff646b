"""Applies a sketch to host data in blocks, so that the data is never copied whole."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution.host import aligned_empty
from jsketch.inputs.rows import RowBlocks, block_rows
from jsketch.inputs.sources import is_sparse
from jsketch.inputs.sparse import Sparse, from_sparse, index_words
from jsketch.kernels.sketching.threefry import to_words
from jsketch.sketches.application import apply

_ENTRIES = 2**16  # in a buffer of sparse entries
_add_to = jax.jit(jnp.add, donate_argnums=0)  # fresh memory would cost more than the sum


def is_large(A: Any) -> bool:
    """Whether `A` is on the host, and too large to hand to JAX in one piece."""
    return isinstance(A, np.ndarray) and inputs.rows.is_large(A)


class Accumulator:
    """Sums `S.columns(start, rows) @ block` over blocks of rows that arrive in order.

    Blocks are copied into buffers of one shape, so that uneven blocks cause no recompiling.
    """

    def __init__(self, S: Any, least: Any = np.float32) -> None:
        """`least` is the narrowest dtype to work in."""
        self._S = S
        self._least = least
        self._total: Any = None
        self._rows: Any = None  # the dense buffer, which holds rows [_base, _base + _filled)
        self._spare: Any = None  # the last one, which JAX may still be reading
        self._base = self._filled = 0
        self._entries: list[tuple[Any, ...]] = []
        self._pending = 0
        self._sparse_shape: tuple[int, ...] = ()

    def add(self, block: Any, start: int) -> None:
        dtype = np.promote_types(inputs.float_dtype("A", block.dtype), self._least)
        if isinstance(block, Sparse):
            self._add_sparse(jax.device_get(block), start, dtype)
        else:
            self._add_dense(np.asarray(block), start, dtype)

    def result(self) -> Array:
        self._flush_dense()
        self._flush_sparse(0)
        return self._total

    def _accumulate(self, S: Any, data: Any) -> None:
        # Waiting bounds the memory in flight, and frees the spare buffer to be written again.
        total = jax.block_until_ready(self._total)
        piece = apply(S, data, axis=0)
        self._total = (
            piece if total is None else _add_to(total.astype(jnp.result_type(total, piece)), piece)
        )

    def _add_dense(self, block: np.ndarray, start: int, dtype: np.dtype) -> None:
        t, d = self._S.shape
        if self._rows is None or not np.can_cast(dtype, self._rows.dtype):
            self._flush_dense()
            # Each buffer adds a whole result, which must not cost more than the buffer.
            width = math.prod(block.shape[1:]) * max(dtype.itemsize, block.itemsize)
            height = min(d, max(block_rows(width), -(-t // 8) * 16))
            self._rows, self._spare = (
                aligned_empty((height, *block.shape[1:]), dtype) for _ in range(2)
            )
        height = len(self._rows)
        while len(block):
            if start - self._base >= height:
                self._flush_dense()
            if not self._filled:
                self._base = start
            at = start - self._base
            piece = block[: height - at]
            block = block[height - at :]
            self._rows[self._filled : at] = 0
            self._rows[at : at + len(piece)] = piece
            self._filled = at + len(piece)
            if self._filled == height:
                self._flush_dense()
            start += len(piece)

    def _flush_dense(self) -> None:
        if self._filled:
            self._rows[self._filled :] = 0
            self._accumulate(
                self._S.window(to_words(self._base), len(self._rows)), jax.device_put(self._rows)
            )
            self._rows, self._spare = self._spare, self._rows
            self._filled = 0

    def _add_sparse(self, block: Sparse, start: int, dtype: np.dtype) -> None:
        rows = block.rows.astype(np.int64)
        rows = rows if rows.ndim == 1 else rows[0] + (rows[1] << 32)
        real = rows < block.shape[0]
        self._entries.append(
            (block.values[real].astype(dtype), rows[real] + start, block.cols[real])
        )
        self._pending += len(rows)
        self._sparse_shape = (self._S.shape[1], *block.shape[1:])
        if self._pending >= _ENTRIES:
            self._flush_sparse(_ENTRIES)

    def _flush_sparse(self, least: int) -> None:
        """Applies the entries a padded buffer at a time, until fewer than `least` are left."""
        if not self._entries:
            return
        arrays: list[Any] = [np.concatenate(parts) for parts in zip(*self._entries, strict=True)]
        while len(arrays[0]) >= least:
            values, rows, cols = (
                np.pad(x[:_ENTRIES], (0, max(0, _ENTRIES - len(x)))) for x in arrays
            )
            rows = index_words(rows, self._sparse_shape[0])
            self._accumulate(self._S, Sparse(values, rows, cols, self._sparse_shape))  # type: ignore[arg-type]
            arrays = [x[_ENTRIES:] for x in arrays]
            least = max(1, least)
        self._entries = [tuple(arrays)]
        self._pending = len(arrays[0])


def reader_of(name: str, A: np.ndarray) -> tuple[RowBlocks, bool]:
    """Returns a block reader that follows A's memory order, and whether it reads Aᵀ to do so."""
    transposed = abs(A.strides[-1]) > abs(A.strides[0])
    return inputs.reader(name, A.T if transposed else A), transposed


def apply_in_blocks(S: Any, A: RowBlocks, axis: int) -> Array:
    if axis:
        return A.stacked(lambda block: apply(S, block, axis=axis))
    total = Accumulator(S, A.dtype)
    for rows, block in A:
        total.add(from_sparse(A.name, block) if is_sparse(block) else block, rows.start)
    return total.result()
