"""Containers that give their rows on request, behind one interface."""

import contextlib
import math
import mmap
import pickle
import sys
import tempfile
from collections.abc import Sequence
from numbers import Integral, Number
from typing import Any, TypeGuard

import numpy as np
from jax import Array

_SAMPLES = 4, 64  # places, and rows at each, that show the density of sparse data


def is_sliceable(A: Any) -> TypeGuard[np.ndarray]:
    """Whether `A` is stored data, which reads rows on request, rather than an array in memory."""
    if isinstance(A, Array | np.ndarray):
        return isinstance(A, np.memmap)
    if hasattr(A, "tocoo") or hasattr(A, "nse") or hasattr(A, "iloc"):
        return False
    if not (isinstance(getattr(A, "dtype", None), np.dtype) and hasattr(A, "__getitem__")):
        return False
    shape = getattr(A, "shape", ())
    known = all(isinstance(n, Integral) for n in shape) or hasattr(A, "compute_chunk_sizes")
    return bool(shape) and known


def computed(name: str, A: Any) -> Any:
    """Returns `A` with its lazy parts computed. Raises if that reveals masked entries."""
    if isinstance(A, list | tuple):
        flat = all(issubclass(kind, Number) for kind in set(map(type, A)))
        return A if flat else [array_like(name, part) for part in A]
    A = A.compute() if hasattr(A, "__dask_graph__") else A
    inside = getattr(A, "data", None) if hasattr(A, "dims") else A  # of xarray
    if isinstance(inside, np.ma.MaskedArray) and np.ma.is_masked(inside):
        raise TypeError(
            f"{name} has masked entries, which jsketch cannot skip. Give them a value first, with "
            f"np.ma.filled."
        )
    return A


def array_like(name: str, A: Any) -> Any:
    """Returns `computed(A)` in a form that is safe for `np.asarray`, or raises.

    NumPy would index any unknown object that has a length, and might never finish.
    """
    A = computed(name, A)
    protocols = "__array__", "__array_interface__", "__array_struct__", "tocsr"
    if A is None or isinstance(A, Sequence | Number) or any(hasattr(A, x) for x in protocols):
        return A
    with contextlib.suppress(TypeError):
        return memoryview(A)
    advice = "Pass a JAX, NumPy or SciPy array, a nested list or a data frame."
    if hasattr(A, "obs_names"):
        advice = "Pass its matrix .X, or one of its .layers or .obsm."
    elif hasattr(A, "collect"):
        advice = "Call .collect() first."
    raise TypeError(f"{name} must hold numbers in an array, got {type(A).__name__}. {advice}")


def unmasked(name: str, block: Any) -> np.ndarray:
    """Converts a container to a NumPy array. Unlike `np.asarray`, it refuses masked entries."""
    return np.asarray(array_like(name, block))


def is_sparse(block: Any) -> bool:
    return hasattr(block, "tocsr")


def joined(blocks: list[Any], axis: int) -> Any:
    if len(blocks) == 1 or not is_sparse(blocks[0]):
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis)
    sparse = sys.modules["scipy.sparse"]
    return (sparse.hstack if axis else sparse.vstack)(blocks, "csr")


class Source:
    """A memory map, or an array of HDF5, Zarr, Dask or AnnData, or the like.

    Attributes:
        edges: the boundaries of the chunks along each axis, or None if they are not known.
        density: the estimated fraction of entries that are stored, or None if the data is dense.
    """

    def __init__(self, name: str, data: Any) -> None:
        if not all(isinstance(n, Integral) for n in data.shape):  # Dask, after a filter
            data = data.copy().compute_chunk_sizes()
        self.name = name
        self.data = data
        self.dtype = data.dtype.base  # that of HDF5 may itself be an array
        self.shape: tuple[int, ...] = (*map(int, data.shape), *data.dtype.shape)
        self.edges = _edges(data)
        self.density: float | None = None
        self.density = self._density()

    @property
    def nbytes(self) -> float:
        if self.density is None:
            return math.prod(self.shape) * self.dtype.itemsize
        return math.prod(self.shape) * self.density * (self.dtype.itemsize + 8)

    def read(self, rows: slice, columns: slice | None = None) -> Any:
        """Returns these rows and columns as a NumPy array, or as a SciPy array in CSR format."""
        block = computed(self.name, self.data[rows if columns is None else (rows, columns)])
        if not (is_sparse(block) or self.density):
            return np.asarray(block)
        import scipy.sparse

        return scipy.sparse.csr_array(block.tocsr() if is_sparse(block) else np.asarray(block))

    def release(self) -> None:
        """Unmaps the pages of a read-only memory map. They stay in the system's cache."""
        if isinstance(self.data, np.memmap) and self.data.mode == "r":
            with contextlib.suppress(AttributeError, OSError):  # not every system can
                self.data._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]

    def _density(self) -> float | None:
        if len(self.shape) != 2 or 0 in self.shape or not self._gives_sparse_blocks():
            return None
        n, m = self.shape
        axis = int(getattr(self.data, "format", None) == "csc")
        places, count = _SAMPLES
        starts = np.linspace(0, max(0, self.shape[axis] - count), places).astype(int).tolist()
        runs = [slice(first, min(first + count, self.shape[axis])) for first in starts]
        blocks = [self.read(slice(0, n), run) if axis else self.read(run) for run in runs]
        if not all(map(is_sparse, blocks)):  # Dask's `_meta` is only a guess
            return None
        stored = sum(block.nnz for block in blocks) / sum(math.prod(b.shape) for b in blocks)
        return max(stored, 1 / max(n, m))  # type: ignore[no-any-return]

    def _gives_sparse_blocks(self) -> bool:
        """Whether slices seem to be sparse. If it misses sparse ones, they are made dense."""
        if getattr(self.data, "format", None) in ("csr", "csc"):
            return True
        if hasattr(self.data, "_meta"):  # Dask would compute a chunk for an empty slice
            return is_sparse(self.data._meta)
        with contextlib.suppress(Exception):  # it need not allow an empty slice
            return is_sparse(self.read(slice(0, 0)))
        return False


def _edges(data: Any) -> list[np.ndarray] | None:
    if getattr(data, "format", None) == "csc":
        chunks: Any = data.shape[0], 1
    else:  # Zarr has no `chunks` unless they are all alike
        chunks = getattr(data, "read_chunk_sizes", None) or getattr(data, "chunks", None)
    if not isinstance(chunks, tuple) or len(chunks) != len(data.shape):
        return None
    return [
        np.unique(
            np.append(np.arange(0, n, size) if np.ndim(size) == 0 else np.cumsum(size), [0, n])
        )
        for size, n in zip(chunks, map(int, data.shape), strict=True)
    ]


class Transposed(Source):
    """A `Source` whose rows are the columns of another."""

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self.data = source
        self.dtype = source.dtype
        self.shape = n, m = source.shape[::-1]
        self.density = source.density
        # Only a memory map, or what has chunks or could have, is trusted to give columns.
        self.by_columns = len(source.edges or ()) == 2 or (
            hasattr(source.data, "chunks") and not source.data.dtype.shape
        )
        self.by_columns |= isinstance(source.data, np.ndarray)
        if self.by_columns:
            self.edges = source.edges and source.edges[::-1]
        else:
            self.edges = [np.array([0, n]), np.arange(m + 1)]

    def read(self, rows: slice, columns: slice | None = None) -> Any:
        n, m = self.shape
        columns = columns or slice(0, m)
        if rows == slice(0, n):
            block = self.data.read(columns)
        elif self.by_columns:
            block = self.data.read(columns, rows)
        else:
            each = range(columns.start, columns.stop)
            block = joined([self.data.read(slice(i, i + 1))[:, rows].copy() for i in each], 0)
        return block.T.tocsr() if is_sparse(block) else block.T


class Spooled:
    """A copy of a source in a temporary file, cut into blocks of rows.

    It serves data whose chunks are far taller than a block. Each chunk is then read once, however
    many passes follow. The file is deleted along with this object.
    """

    def __init__(self, source: Source, height: int, budget: int) -> None:
        """Copies `source`, reading at most `budget` bytes at a time, or one chunk if larger."""
        assert source.edges
        self._height = height
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._pieces: dict[int, list[list[int]]] = {}  # their offsets, by block, band and panel
        down, across = source.edges
        per_entry = source.nbytes / math.prod(source.shape)
        for top, bottom in zip(down[:-1].tolist(), down[1:].tolist(), strict=True):
            cuts = [top, *range(top - top % height + height, bottom, height), bottom]
            bands: list[list[int]] = [[] for _ in cuts[1:]]
            for first, band in zip(cuts, bands, strict=False):
                self._pieces.setdefault(first // height, []).append(band)
            for columns in runs(across, budget / (per_entry * (bottom - top))):
                panel = source.read(slice(top, bottom), columns)
                for first, last, band in zip(cuts, cuts[1:], bands, strict=False):
                    band.append(self._file.tell())
                    pickle.dump(panel[first - top : last - top], self._file, protocol=5)
        self._file.flush()

    def read(self, rows: slice) -> Any:
        """Returns the block that holds `rows`, which must be exactly one of the blocks."""
        bands = self._pieces[rows.start // self._height]
        return joined([joined(list(map(self._piece, band)), 1) for band in bands], 0)

    def _piece(self, offset: int) -> Any:
        self._file.seek(offset)
        return pickle.load(self._file)

    def __del__(self) -> None:
        with contextlib.suppress(AttributeError, OSError):
            self._file.close()


def runs(edges: np.ndarray, most: float) -> list[slice]:
    """Returns slices that group whole chunks. Each is one chunk, or is no longer than `most`."""
    found = [slice(0, 0)]
    while (first := found[-1].stop) < edges[-1]:
        next_edge, last_edge = np.searchsorted(edges, [first, first + most], "right")
        found.append(slice(first, int(edges[max(next_edge, last_edge - 1)])))
    return found[1:]
