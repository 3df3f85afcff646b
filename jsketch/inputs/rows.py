"""The one reader of data that stays where it is, such as a memory map or an HDF5 or Zarr array."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.inputs.padding import aligned_empty
from jsketch.progress import progress_bar

BLOCK_BYTES = 2**25
_MOST_BLOCKS = 4  # in one read, which may grow to take whole chunks


def is_sliceable(A: Any) -> bool:
    """Whether `A` gives its rows on request, and is no array that lies in memory already."""
    if isinstance(A, Array | np.ndarray) or hasattr(A, "nnz") or hasattr(A, "nse"):
        return isinstance(A, np.memmap)
    if not (isinstance(getattr(A, "dtype", None), np.dtype) and hasattr(A, "__getitem__")):
        return False
    shape = getattr(A, "shape", ())
    return bool(shape) and all(isinstance(n, Integral) for n in shape) and not hasattr(A, "iloc")


def is_large(A: Any) -> bool:
    """Whether `A` is too large to hand to JAX in one piece."""
    return math.prod(A.shape) * A.dtype.itemsize > 2 * BLOCK_BYTES


def block_rows(A: Any, dtype: np.dtype) -> int:
    """Whole chunks, or else a multiple of 16, so that every block is aligned if the first is."""
    width = math.prod(A.shape[1:]) * max(dtype.itemsize, A.dtype.itemsize)
    rows = max(1, BLOCK_BYTES // width)
    chunks = getattr(A, "chunks", None)
    chunk = chunks[0] if isinstance(chunks, tuple) else None
    chunk = chunk[0] if isinstance(chunk, tuple) else chunk  # Dask lists every chunk
    if not chunk:
        return rows // 16 * 16 or rows
    # Part of a compressed chunk costs as much as all of it.
    return rows // chunk * chunk or -(-chunk // -(-chunk // (_MOST_BLOCKS * rows)))


def usable_in_place(A: np.ndarray, dtype: np.dtype) -> bool:
    return A.dtype == dtype and A.flags.c_contiguous and A.ctypes.data % 64 == 0


class RowBlocks:
    """Each iteration is one pass over `source`, and gives `(start, block)` in order.

    A thread reads the next block while the caller works on this one. A block is a NumPy array of
    the given `dtype` that JAX need not copy, and is overwritten once the next is asked for.
    """

    def __init__(self, name: str, source: Any, dtype: np.dtype, progress: Any = None) -> None:
        self.name, self.source, self.dtype, self.progress = name, source, dtype, progress
        self.shape: Any = tuple(map(int, source.shape))
        self.ndim, self.passes, self._began = len(self.shape), 0, time.monotonic()

    def astype(self, dtype: np.dtype) -> "RowBlocks":
        other = copy.copy(self)
        other.dtype = dtype
        return other

    def _read(self, start: int, stop: int) -> np.ndarray:
        try:
            block = self.source[start:stop]
            if np.ma.is_masked(block):
                raise TypeError(f"{self.name} has masked entries. Fill them, or turn masking off.")
            block = np.asarray(block)
        except Exception as error:
            error.add_note(f"jsketch was reading rows {start}:{stop} of {self.name}.")
            raise
        if block.shape != (stop - start, *self.shape[1:]):
            raise ValueError(
                f"{self.name}[{start}:{stop}] has shape {block.shape}, which does not fit the "
                f"shape {self.shape} of {self.name}. Check that its file is whole."
            )
        return block

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        n = self.shape[0]
        height = min(n, block_rows(self.source, self.dtype))
        buffers = [aligned_empty((height, *self.shape[1:]), self.dtype) for _ in range(2)]

        def fetch(start: int) -> np.ndarray:
            block = self._read(start, min(n, start + height))
            # A memory map is read only when it is copied.
            if type(self.source) is np.ndarray and usable_in_place(block, self.dtype):
                return block
            buffer = buffers[start // height % 2][: len(block)]
            buffer[...] = block
            return buffer

        self.passes += 1
        label = f"{self.name}, pass {self.passes}"
        bar = progress_bar(n, "row", show=self.progress, label=label, began=self._began)
        with bar as advance, ThreadPoolExecutor(1, "jsketch-reader") as thread:
            coming = thread.submit(fetch, 0)
            for start in range(0, n, height):
                block = coming.result()
                if start + height < n:
                    coming = thread.submit(fetch, start + height)
                yield start, block
                advance(len(block))

    def mapped(self, fn: Callable[[Any], Array]) -> Array:
        """The rows that `fn` makes of each block, joined. It must not return the block itself."""
        parts = [jax.block_until_ready(fn(block)) for _, block in self]
        return jnp.concatenate(parts)

    def whole(self) -> np.ndarray:
        if not is_large(self.source):
            return self._read(0, self.shape[0])
        out = aligned_empty(self.shape, self.dtype)
        for start, block in self:
            out[start : start + len(block)] = block
        return out
