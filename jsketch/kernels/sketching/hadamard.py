"""The orthonormal Walsh-Hadamard transform, in Sylvester order."""

import math

import numpy as np
from jax import Array

from jsketch.kernels.products import tall
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel

_FACTOR_BITS = 7  # 128 × 128 fills a TPU's matrix unit


def butterflies(x: Array, axis: int) -> Array:
    """The unnormalised transform as products with small Hadamard matrices.

    H is their Kronecker product. This takes more arithmetic than the radix-2 recursion,
    but two or three passes over memory instead of log2(n), all on the matrix units.
    """
    shape, bits = x.shape, x.shape[axis].bit_length() - 1
    passes, inner = -(-bits // _FACTOR_BITS), math.prod(x.shape[axis + 1 :])
    for i in range(passes):
        index = np.arange(2 ** ((bits + i) // passes))
        H = np.where(np.bitwise_count(index[:, None] & index) & 1, -1, 1).astype(x.dtype)
        x = tall.along(H, x.reshape(-1, len(H), *([inner] if inner > 1 else [])), 1)  # type: ignore[arg-type]
        inner *= len(H)
    return x.reshape(shape)


hadamard: Kernel = Kernel(
    "hadamard",
    shape=lambda x, *, axis: x,
    twin=lambda x, *, axis: butterflies(x * x.shape[axis] ** -0.5, axis),
    native=lambda x, *, axis: library.call("hadamard", x.shape, x.dtype, x, axis=axis),
    transposes={0: lambda y, _, *, axis: hadamard(y, axis=axis)},
    widen=lambda at, x, *, axis: (hadamard(x, axis=axis + (at <= axis)), at),
)
