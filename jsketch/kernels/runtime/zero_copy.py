"""NumPy arrays that the kernels read where they lie.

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
    """A real array in host memory.

    Attributes:
        words: its ticket, and then the shape in which it is stored.
        transposed: whether its axes are the reverse of those.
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
        """The array itself, outside any compiled function."""
        low, high = self.words[:2].tolist()
        stored = _arrays[low | high << 32]
        return stored.T if self.transposed else stored

    def take(self, index: Array, axis: int) -> Array:
        """The rows or columns of a matrix at these positions, as the rows of a JAX array."""
        shape = (len(index), self.shape[1 - axis])
        across = bool(axis) != self.transposed
        return library.call(
            "take_rows", shape, self.dtype, self, index.astype(np.int32), backward=across
        )

    def block(self, first: Any, count: int, axis: int) -> Array:
        """Consecutive rows or columns of a matrix."""
        if axis != self.transposed and count == self.shape[axis]:  # stored rows are quick to copy
            return self.block(0, self.shape[1 - axis], 1 - axis)
        return jnp.moveaxis(self.take(first + jnp.arange(count), axis), 0, axis)

    def diagonal(self) -> Array:
        """All but the last entry begin the rows of the same memory, read one column wider."""
        if self.transposed:
            return self.T.diagonal()
        last = min(self.shape) - 1
        shape = last, self.shape[1] + 1
        words = jnp.append(self.words[:2], np.array(shape, np.uint32))
        first_column = ZeroCopy(words, shape, self.dtype, False).take(jnp.zeros(1), 1)
        return jnp.append(first_column, self.take(jnp.full(1, last), 0)[0, last])


def loaded(A: Any) -> Array:
    """A matrix as a JAX array, which copies a `ZeroCopy`."""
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
    """Until the enclosing entry point is left."""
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
