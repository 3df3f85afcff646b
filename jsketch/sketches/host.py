"""Applies a sketch to host data in place or in blocks, so that it is never copied whole."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.inputs.padding import aligned_empty
from jsketch.inputs.rows import RowBlocks, block_rows, usable_in_place
from jsketch.inputs.sparse import Sparse, index_words
from jsketch.kernels.runtime.borrowed import borrow
from jsketch.kernels.sketching.threefry import to_words

_ENTRIES = 2**16  # in a buffer of sparse entries
_add_to = jax.jit(jnp.add, donate_argnums=0)  # fresh memory would cost more than the sum


def is_large(A: Any) -> bool:
    """Whether `A` is on the host, and too large to hand to JAX in one piece."""
    return isinstance(A, RowBlocks) or (isinstance(A, np.ndarray) and inputs.rows.is_large(A))


class Accumulator:
    """Sums `S.columns(start, rows) @ block` over blocks in order, through buffers of one shape."""

    def __init__(self, apply: Callable[..., Array], S: Any) -> None:
        self._apply, self._S = apply, S
        self._total: Any = None
        self._rows: Any = None  # the dense buffer, which holds rows [_base, _base + _filled)
        self._base = self._filled = 0
        self._entries: list[tuple[Any, ...]] = []
        self._pending = 0
        self._sparse_shape: tuple[int, ...] = ()

    def add(self, block: Any, start: int) -> None:
        dtype = inputs.float_dtype("A", block.dtype)
        if isinstance(block, Sparse):
            self._add_sparse(jax.device_get(block), start, dtype)
        else:
            self._add_dense(np.asarray(block), start, dtype)

    def result(self) -> Array:
        self._flush_dense()
        self._flush_sparse(0)
        return self._total

    def _accumulate(self, S: Any, data: Any) -> None:
        piece = self._apply(S, data, axis=0)
        if self._total is not None:
            piece = _add_to(self._total.astype(jnp.result_type(self._total, piece)), piece)
        # Waiting bounds the memory in flight, and frees the buffer to be written again.
        self._total = jax.block_until_ready(piece)

    def _add_dense(self, block: np.ndarray, start: int, dtype: np.dtype) -> None:
        t, d = self._S.shape
        if self._rows is None or not np.can_cast(dtype, self._rows.dtype):
            self._flush_dense()
            # Each buffer adds a whole result, which must not cost more than the buffer.
            height = min(d, max(block_rows(block, dtype), -(-t // 8) * 16))
            self._rows = aligned_empty((height, *block.shape[1:]), dtype)
        height = len(self._rows)
        while len(block):
            if start - self._base >= height:
                self._flush_dense()
            if not self._filled:
                self._base = start
            at = start - self._base
            piece, block = block[: height - at], block[height - at :]
            if len(piece) == height and usable_in_place(piece, self._rows.dtype):
                self._accumulate(self._S.window(to_words(start), height), piece)
            else:
                self._rows[self._filled : at] = 0
                self._rows[at : at + len(piece)] = piece
                self._filled = at + len(piece)
            start += len(piece)

    def _flush_dense(self) -> None:
        if self._filled:
            self._rows[self._filled :] = 0
            self._accumulate(self._S.window(to_words(self._base), len(self._rows)), self._rows)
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
            arrays, least = [x[_ENTRIES:] for x in arrays], max(1, least)
        self._entries, self._pending = [tuple(arrays)], len(arrays[0])


def apply_in_place(apply: Callable[..., Array], S: Any, A: Any, axis: int) -> Array:
    """`apply(S, A, axis=axis)`, for an `A` that the kernels can borrow."""
    if not A.flags.c_contiguous:
        return apply_in_place(apply, S, A.T, A.ndim - 1 - axis).T
    return jax.block_until_ready(apply(S, borrow(A), axis=axis))


def apply_in_blocks(apply: Callable[..., Array], S: Any, A: Any, axis: int) -> Array:
    """`apply(S, A, axis=axis)`, walking an array or a reader in the order in which it is stored."""
    if not isinstance(A, RowBlocks):
        dtype = inputs.float_dtype("A", A.dtype)
        if not inputs.is_eager(S):  # a traced program would keep the buffers that are reused here
            return apply(S, A.astype(dtype, copy=False), axis=axis)
        if abs(A.strides[-1]) > abs(A.strides[0]):
            return apply_in_blocks(apply, S, A.T, A.ndim - 1 - axis).T
        A = RowBlocks("A", A, dtype)
    if axis:
        return A.mapped(lambda block: apply(S, block, axis=axis))
    total = Accumulator(apply, S)
    for start, block in A:
        total.add(block, start)
    return total.result()
