"""Converts scikit-learn's data and seeds to the forms that jsketch takes."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from jsketch.inputs import RowBlocks, rows
from jsketch.inputs.sources import Source, array_like, is_sliceable

_FLOATS = np.float64, np.float32


def opened(X: Any) -> Any:
    """Returns a block reader if `X` is large data on disk, and otherwise `X` in memory.

    A memory map of floats is used where it lies. scikit-learn's validation would load any other,
    and would drop a mask and show what it hides.
    """
    if isinstance(X, RowBlocks):
        return X
    if not is_sliceable(X) or (isinstance(X, np.memmap) and X.dtype in _FLOATS):
        return array_like("X", X)
    source = Source("X", X)
    single = source.dtype.kind == "f" and source.dtype.itemsize == 4
    reader = RowBlocks(source, np.dtype(np.float32 if single else np.float64))
    grows = reader.dtype.itemsize / source.dtype.itemsize if source.density is None else 1
    is_large = source.nbytes * max(1, grows) > 2 * rows.BLOCK_BYTES
    return reader if reader.ndim == 2 and is_large else reader.whole()


def in_memory(X: Any) -> Any:
    X = opened(X)
    return X.whole() if isinstance(X, RowBlocks) else X


def by_blocks(method: Callable[[Any], Any], X: Any) -> Any:
    """Returns `method(X)`, a block of rows at a time. `method` must treat each row alone."""
    X = opened(X)
    if not isinstance(X, RowBlocks):
        return method(X)
    out = None
    for at, block in X:
        part = np.asarray(method(block.astype(X.dtype, copy=False)))
        out = np.empty((X.shape[0], *part.shape[1:]), part.dtype) if out is None else out
        out[at] = part
    return out


def validated(estimator: Any, X: Any, **options: Any) -> Any:
    """Checks `X` as scikit-learn does, and returns it in float32 or float64.

    The result is a NumPy array, a CSR or CSC matrix with no duplicates, or a block reader. For a
    reader, only the shape and the dtype are checked.
    """
    X = opened(X)
    if isinstance(X, RowBlocks):
        validate_data(estimator, np.zeros((1, X.shape[1]), X.source.dtype), **options)
        return X
    X = validate_data(estimator, X, dtype=list(_FLOATS), accept_sparse=("csr", "csc"), **options)
    if scipy.sparse.issparse(X) and not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def key_words(random_state: Any) -> np.ndarray:
    """Returns a key as two uint32 words, which need no device and pickle in any version of JAX."""
    return check_random_state(random_state).randint(2**32, size=2, dtype=np.uint32)


def in_precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """Returns a context that sets x64 mode for this thread: on for float64, and otherwise off."""
    return jax.enable_x64(bool(dtype == np.float64))
