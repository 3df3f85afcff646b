"""Fast random orthogonal matrices of any order. docs/random-stream.md defines them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import pytree, static
from jsketch.kernels.sketching.rotation import rotate
from jsketch.sketches.base import Sketch
from jsketch.sketches.stream import Keyed
from jsketch.types import DTypeLike, MatrixLike, PrecisionLike


@pytree
class Rotation(Sketch):
    """An orthogonal matrix of order `d`, or its transpose if `inverse`."""

    key: Array
    d: int = static()
    inverse: bool = static()
    widens = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.d, self.d

    @property
    def T(self) -> Sketch:
        return dataclasses.replace(self, inverse=not self.inverse)

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        seed = Keyed(self.key, None, None, 1, self.d).seed()
        return rotate(x, seed, axis=axis, adjoint=adjoint != self.inverse)

    def apply(
        self,
        A: MatrixLike,
        axis: int = 0,
        *,
        precision: PrecisionLike = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """Works like `Sketch.apply`, but half-precision data keeps its dtype by default.

        Returns:
            An array of the shape of `A`.
        """
        dtype = _if_half(A) if dtype is None else dtype
        return super().apply(A, axis, precision=precision, dtype=dtype)

    def __matmul__(self, other: Any) -> Any:
        if _if_half(other) is None:
            return super().__matmul__(other)
        return self.apply(other, max(0, len(other.shape) - 2))


def _if_half(A: Any) -> Any:
    """The dtype of `A` if it is in half precision, and otherwise None."""
    dtype = getattr(A, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) and dtype in (jnp.bfloat16, jnp.float16) else None


def rotation(key: Array, d: int) -> Sketch:
    """Returns a fast random orthogonal matrix R of any order d, with no padding.

    `R @ x` spreads the mass of a vector evenly over its coordinates, as a quantiser needs, and
    `R.T` undoes the rotation. For any unit vector x, the expected largest entry of `R @ x` is at
    most 1.42 √(2 ln(2d)/d). R is made of random signs and Hadamard transforms, so it is not
    uniformly (Haar) distributed on the orthogonal group, and its determinant may be −1.

    Rotating a vector costs O(d log d) operations. Unlike other sketches, a rotation returns
    bfloat16 and float16 data in the data's own dtype, though it computes in float32. A composition
    or a `kron` of rotations returns float32 for such data, unless its `apply` is given a `dtype`.

    Args:
        key: a PRNG key.
        d: the order of the matrix, which is the length of the vectors to rotate.

    Returns:
        A lazy `Sketch` of shape (d, d).

    Example:
        >>> R = js.rotation(key, 768)
        >>> spike = jnp.eye(768)[0]
        >>> bool(abs(R @ spike).max() < 0.1), bool(abs(R.T @ (R @ spike) - spike).max() < 1e-6)
        (True, True)
    """
    return Rotation(inputs.key(key), inputs.length("d", d), False)
