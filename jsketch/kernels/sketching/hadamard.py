"""The orthonormal Walsh-Hadamard transform, in Sylvester order."""

import math
from typing import Any

import numpy as np
from jax import Array

from jsketch.inputs import FULL
from jsketch.kernels.products import tall
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.sketching import cuda_plan
from jsketch.kernels.sketching.sketch_kernel import widened

_FACTOR_BITS = 7  # 128 × 128 fills a TPU's matrix unit


def sylvester(order: int, dtype: Any) -> Any:
    """Returns the Hadamard matrix of this order, with entries ±1."""
    index = np.arange(order)
    return np.where(np.bitwise_count(index[:, None] & index) & 1, -1, 1).astype(dtype)


def butterflies(x: Array, axis: int, precision: Any = FULL) -> Array:
    """Applies the unnormalised transform H, as products with small Hadamard matrices.

    H is their Kronecker product. This takes more arithmetic than the radix-2 recursion,
    but two or three passes over memory instead of log2(n), all on the matrix units.
    """
    shape = x.shape
    bits = x.shape[axis].bit_length() - 1
    passes = -(-bits // _FACTOR_BITS)
    inner = math.prod(x.shape[axis + 1 :])
    for i in range(passes):
        H = sylvester(2 ** ((bits + i) // passes), x.dtype)
        x = x.reshape(-1, len(H), *([inner] if inner > 1 else []))
        x = tall.along(H, x, 1, precision=precision)
        inner *= len(H)
    return x.reshape(shape)


def hadamard(x: Array, *, axis: int) -> Array:
    """Applies the orthonormal transform along `axis`. Half-precision data gives float32."""
    return _kernel(x, axis=axis, dtype=widened(x.dtype))


def _native(x: Array, *, axis: int, dtype: Any) -> Array:
    return library.call("hadamard", x.shape, dtype, x.astype(dtype), axis=axis)


_kernel = Kernel(
    "hadamard",
    shape=lambda x, **_: x,
    fallback=lambda x, *, axis, dtype: butterflies(x.astype(dtype) * x.shape[axis] ** -0.5, axis),
    native=_native,
    cuda=cuda_plan.transform,
    transposes={0: lambda y, x, *, axis, **_: hadamard(y, axis=axis).astype(x.dtype)},
    widen=lambda at, x, *, axis, **_: (hadamard(x, axis=axis + (at <= axis)), at),
)
