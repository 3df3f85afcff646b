"""Reads out-of-core data, such as a memory map or an HDF5 or Zarr array, in blocks of rows."""

import contextlib
import copy
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import Untraceable, warn
from jsketch.execution.host import aligned_empty
from jsketch.inputs.padding import padded
from jsketch.inputs.sources import Source, Spooled, Transposed, is_sparse, joined
from jsketch.inputs.sparse import from_sparse
from jsketch.progress import progress_bar

T = TypeVar("T")
Change = Callable[[slice, Any], Any]
BLOCK_BYTES = 2**25
_MOST_BLOCKS = 4  # in one read, which may grow to take whole chunks
_SPARSE_COPIES = 4  # of a sparse block, as it is converted and centred
_MOST_SPARSE_ROWS = 2**16  # in a block, whose products are dense
_DENSE_ENOUGH = 1 / 8  # past this density, a block's products are quicker if it is made dense


def is_large(A: Any) -> bool:
    """Whether an array or a `Source` is too large to hand to JAX in one piece."""
    return bool(A.nbytes > 2 * BLOCK_BYTES)


def block_rows(width: float) -> int:
    """Returns how many rows of `width` bytes make a block: a multiple of 16, if 16 rows fit."""
    rows = max(1, int(BLOCK_BYTES // width))
    return rows // 16 * 16 or rows


def warn_if_loaded(name: str, A: Any) -> None:
    """Warns if `A`, which is about to be loaded whole, is large and not yet in memory."""
    if isinstance(A, np.memmap | Source) and is_large(A):
        warn(
            f"{name} is loaded into memory whole: {A.nbytes / 1e6:.0f} MB as it is stored. Only "
            f"sketches, embed, transform, svd, pca and lstsq read stored data a block at a time, "
            f"and only outside jit, vmap and grad. To silence this warning, load the array "
            f"yourself before the call.",
            RuntimeWarning,
        )


@jax.tree_util.register_static
class RowBlocks(Untraceable):
    """Reads `source` a block of rows at a time, on the caller's thread.

    Another thread could wait for ever on a lock that the caller holds, as h5py's is inside a loop
    over a file's items.
    """

    def __init__(self, source: Source, dtype: np.dtype, progress: Any = None) -> None:
        self.name = source.name
        self.source = source
        self.dtype = dtype
        self.progress = progress
        self.shape: Any = source.shape
        self.ndim = len(self.shape)
        self.is_sparse = source.density is not None and source.density < _DENSE_ENOUGH
        self._passes = itertools.count(1)
        self._began = time.monotonic()
        self._changes: tuple[Change, ...] = ()
        self._spooled = functools.cache(functools.partial(_spooled, source))  # copies share it

    def astype(self, dtype: np.dtype) -> "RowBlocks":
        other = copy.copy(self)
        other.dtype = dtype
        return other

    def changed(self, change: Change) -> "RowBlocks":
        """Returns a reader that replaces each block with `change(rows, block)`."""
        other = copy.copy(self)
        other._changes += (change,)
        return other

    def transposed(self) -> "RowBlocks":
        assert not self._changes
        return RowBlocks(Transposed(self.source), self.dtype, self.progress)

    def _read(self, rows: slice, source: Source | Spooled) -> Any:
        try:
            block = source.read(rows)
        except Exception as error:
            error.add_note(f"jsketch was reading rows {rows.start}:{rows.stop} of {self.name}.")
            raise
        if block.shape != (rows.stop - rows.start, *self.shape[1:]):
            raise ValueError(
                f"{self.name}[{rows.start}:{rows.stop}] has shape {block.shape}, which does not "
                f"fit the shape {self.shape} of {self.name}. Check that its file is whole, and not "
                f"truncated."
            )
        return block

    def _blocks(self) -> Iterator[tuple[slice, Any]]:
        """Yields `(rows, block)`. All blocks but the last have one height, to share a program."""
        n = self.shape[0]
        itemsize = max(self.dtype.itemsize, self.source.dtype.itemsize)
        width = math.prod(self.shape[1:]) * itemsize
        if self.is_sparse:
            width = max(_SPARSE_COPIES * self.source.nbytes / n, BLOCK_BYTES / _MOST_SPARSE_ROWS)
        height = block_rows(width)
        most = _MOST_BLOCKS * height
        source: Source | Spooled = self.source
        down, *across = self.source.edges or [np.array([0, 1])]
        chunk = int(np.diff(down).max())
        if chunk > most and len(across) == 1 and len(across[0]) > 2:
            source = self._spooled(height) or source
        if source is self.source:  # part of a compressed chunk costs as much as all of it
            height = height // chunk * chunk or -(-chunk // -(-chunk // most))

        held = []  # the rows that were read past the last block, to the end of their chunk
        done = 0
        for start in range(0, n, height):
            stop = min(n, start + height)
            if done < stop:
                edge = int(down[min(np.searchsorted(down, stop), len(down) - 1)])
                end = edge if stop < edge and chunk <= most and source is self.source else stop
                held.append(self._read(slice(done, end), source))
                done = end
            block = joined(held, 0)
            held = [block[stop - start :]] if done > stop else []
            yield slice(start, stop), block[: stop - start] if held else block

    def __iter__(self) -> Iterator[tuple[slice, Any]]:
        """Yields `(rows, block)` for one pass. Each block is a SciPy array if `is_sparse`."""
        label = f"{self.name}, pass {next(self._passes)}"
        n = self.shape[0]
        with progress_bar(n, "row", show=self.progress, label=label, began=self._began) as advance:
            for rows, block in self._blocks():
                block = block.toarray() if is_sparse(block) and not self.is_sparse else block
                for change in self._changes:
                    block = change(rows, block.astype(self.dtype, copy=False))
                yield rows, block
                if self.dtype != self.source.dtype:  # beside converting, mapping again costs little
                    self.source.release()
                advance(block.shape[0])

    def on_device(self, block: Any) -> Any:
        """Returns a SciPy block as a padded `Sparse`."""
        return padded(from_sparse(self.name, block), self.dtype)  # type: ignore[arg-type]

    def map(self, fn: Callable[[slice, Any], T]) -> Iterator[T]:
        """Yields `fn(rows, block)` for each block of a pass. `fn` must not keep or return a block.

        JAX works on one block while the next is read into a second buffer.
        """
        buffers: list[np.ndarray] = []
        running: list[T] = []
        for number, (rows, block) in enumerate(self):
            if self.is_sparse:
                block = self.on_device(block)
            else:
                if number < 2:
                    buffers.append(aligned_empty(block.shape, self.dtype))
                buffers[number % 2][: len(block)] = block
                block = jax.device_put(buffers[number % 2][: len(block)])
            finished = jax.block_until_ready(running)
            running = [fn(rows, block)]
            yield from finished
        yield from jax.block_until_ready(running)

    def stacked(self, fn: Callable[[Any], Array]) -> Array:
        """Returns `fn(block)` for every block, concatenated along the first axis."""
        return jnp.concatenate(list(self.map(lambda _, block: fn(block))))

    def whole(self) -> Any:
        """Loads all the data, as a NumPy array, or as a SciPy array if the source is sparse."""
        if not is_large(self.source) and not self._changes:
            return self._read(slice(0, self.shape[0]), self.source)
        if type(self.source.data) is not np.ndarray:
            warn_if_loaded(self.name, self.source)
        if self.source.density is not None and not self._changes:
            return joined([block for _, block in self._blocks()], 0)
        out = np.empty(self.shape, self.dtype)
        for rows, block in self:
            out[rows] = block.toarray() if self.is_sparse else block
        return out


def _spooled(source: Source, height: int) -> Spooled | None:
    """Returns a `Spooled` copy, or None if the disk is full or the source cannot slice columns.

    After None, the caller reads rows from the source itself, so any other fault is raised again
    there.
    """
    with contextlib.suppress(Exception):
        return Spooled(source, height, BLOCK_BYTES)
    return None
