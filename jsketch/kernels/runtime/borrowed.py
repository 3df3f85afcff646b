"""NumPy arrays that the kernels read where they lie.

JAX copies an array that is not aligned to 64 bytes, as NumPy's seldom are, and the copy takes
longer than a sketch does. So an eager call may pass the kernels the array's address instead.
Whoever borrows must keep the array alive, and wait for the result before returning.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.kernels.runtime import library
from jsketch.tracing import pytree, static

_SMALLEST = 2**20  # bytes; a smaller array is quick to copy


@pytree
class Borrowed:
    """A C-ordered real array in host memory. `words` are its address and its shape."""

    words: Array
    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def take(self, index: Array, axis: int) -> Array:
        """The rows or columns of a matrix at these positions, as the rows of a JAX array."""
        shape = len(index), self.shape[1 - axis]
        index = index.astype(np.int32)
        return library.call("take_rows", shape, self.dtype, self, index, backward=axis == 1)

    def diagonal(self) -> Array:
        """All but the last entry begin the rows of the same memory, read one column wider."""
        last = min(self.shape) - 1
        shape = last, self.shape[1] + 1
        wider = Borrowed(jnp.append(self.words[:2], np.array(shape, np.uint32)), shape, self.dtype)
        return jnp.append(wider.take(jnp.zeros(1), 1), self.take(jnp.full(1, last), 0)[0, last])


def on_kernels() -> bool:
    """Whether an eager call would run on the kernels, with whole arrays."""
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    return one_cpu and library.use_kernels.value and library.kernel_status().native


def can_borrow(A: Any) -> bool:
    """Whether an eager call can borrow `A` or its transpose."""
    if not isinstance(A, np.ndarray) or A.nbytes < _SMALLEST or max(A.shape) >= 2**31:
        return False
    real = A.dtype in (np.float32, jax.dtypes.canonicalize_dtype(np.float64))
    return real and A.flags.aligned and A.flags.forc and on_kernels()


def borrow(A: np.ndarray) -> Borrowed:
    address = A.ctypes.data
    words: Any = np.array([address & 0xFFFFFFFF, address >> 32, *A.shape], np.uint32)
    return Borrowed(words, A.shape, A.dtype)
