"""Lets the kernels read the caller's NumPy arrays with no copy.

Copying an array for JAX takes longer than a sketch or a whole `pca` of it. So an eager call lets
the kernels read it instead, under a ticket that is revoked when the call ends. See zero_copy.h.
"""

import ctypes
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import platform, pytree, static
from jsketch.execution.entry import ends_with_call, on_exit
from jsketch.kernels.runtime import library

_SMALLEST = 2**20  # bytes; a smaller array is quick to copy
_tickets = itertools.count()
_arrays: dict[int, np.ndarray] = {}  # keeps each array alive for as long as a kernel can reach it


@pytree
class ZeroCopy:
    """A handle to a real NumPy array, which the kernels read in place.

    Attributes:
        words: the array's ticket as two 32-bit words, followed by its shape as stored.
        transposed: whether `shape` is the reverse of the stored shape.
    """

    words: Array
    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()
    transposed: bool = static()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "ZeroCopy":
        return ZeroCopy(self.words, self.shape[::-1], self.dtype, not self.transposed)

    def __len__(self) -> int:
        return self.shape[0]

    def view(self) -> np.ndarray:
        """Returns the NumPy array itself. This works only outside compiled functions."""
        low, high = self.words[:2].tolist()
        stored = _arrays[low | high << 32]
        return stored.T if self.transposed else stored

    def take(self, index: Array, axis: int) -> Array:
        """Returns the matrix's rows (axis 0) or columns at `index`, as the rows of a JAX array."""
        shape = (len(index), self.shape[1 - axis])
        across = bool(axis) != self.transposed
        return library.call(
            "take_rows", shape, self.dtype, self, index.astype(np.int32), backward=across
        )

    def block(self, first: Any, count: int, axis: int) -> Array:
        """Returns `count` consecutive rows (axis 0) or columns from `first` on, as a JAX array."""
        if axis != self.transposed and count == self.shape[axis]:  # stored rows are quick to copy
            return self.block(0, self.shape[1 - axis], 1 - axis)
        return jnp.moveaxis(self.take(first + jnp.arange(count), axis), 0, axis)

    def diagonal(self) -> Array:
        """Returns the diagonal.

        Read as a matrix one column wider, the same memory has all but the last diagonal entry in
        its first column.
        """
        if self.transposed:
            return self.T.diagonal()
        last = min(self.shape) - 1
        shape = last, self.shape[1] + 1
        words = jnp.append(self.words[:2], np.array(shape, np.uint32))
        first_column = ZeroCopy(words, shape, self.dtype, False).take(jnp.zeros(1), 1)
        return jnp.append(first_column, self.take(jnp.full(1, last), 0)[0, last])


def loaded(A: Any) -> Array:
    """Returns a matrix as a JAX array. A `ZeroCopy` is copied."""
    return A.block(0, len(A), 0) if isinstance(A, ZeroCopy) else jnp.asarray(A)


def on_kernels() -> bool:
    """Whether this code would run on the kernels, with whole arrays, on the default device."""
    whole = platform.is_cpu() and platform.on_one_device()
    return whole and library.use_kernels.value and library.kernel_status().native


def can_zero_copy(A: Any) -> bool:
    if not isinstance(A, np.ndarray) or A.nbytes < _SMALLEST or max(A.shape) >= 2**31:
        return False
    real = A.dtype in (np.float32, jax.dtypes.canonicalize_dtype(np.float64))
    return real and A.flags.aligned and A.flags.forc and ends_with_call() and on_kernels()


def zero_copy(A: np.ndarray) -> ZeroCopy:
    """Returns a `ZeroCopy` of A, which is valid until the enclosing entry point returns."""
    if not A.flags.c_contiguous:
        return zero_copy(A.T).T
    ticket = next(_tickets)
    on_exit(functools.partial(_revoke, ticket))
    _arrays[ticket] = A
    library.registered().jsketch_zero_copy(ctypes.c_uint64(ticket), ctypes.c_void_p(A.ctypes.data))
    words: Any = np.array([ticket & 0xFFFFFFFF, ticket >> 32, *A.shape], np.uint32)
    return ZeroCopy(words, A.shape, A.dtype, False)


def _revoke(ticket: int) -> None:
    library.registered().jsketch_revoke(ctypes.c_uint64(ticket))
    _arrays.pop(ticket, None)
