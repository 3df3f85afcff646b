"""The Hadamard transform, and the sketches built on it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled, entry_point, pytree, static
from jsketch.floats import by_parts
from jsketch.kernels.sketching import hadamard as kernel
from jsketch.kernels.sketching.hadamard_sketch import coo_hadamard, hadamard_block, hadamard_sketch
from jsketch.sketches.base import Sketch
from jsketch.sketches.stream import Full, Keyed
from jsketch.types import ArrayLike, DTypeLike


@pytree
class HadamardSketch(Full):
    """A sketch in which each row sums `terms` rows of the Hadamard matrix of order `2**bits`."""

    bits: int = static()
    terms: int = static()
    reads_in_place = widens = True

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        form = {"size": self.shape[adjoint], "terms": self.terms, "bits": self.bits}
        form["precision"] = inputs.product_precision.value
        return self.checked(hadamard_sketch(x, self.seed(), axis=axis, adjoint=adjoint, **form))

    def block(self, first_row: Any, rows: int, columns: Array, dtype: Any) -> Array:
        index = blocks.span(first_row, rows)
        seed = self.seed()
        return hadamard_block(columns, seed, index, terms=self.terms, bits=self.bits, dtype=dtype)

    def map_entries(self, values: Array, kept: Array, summed: Array, size: int) -> Array:
        if self.terms > 1:
            return super().map_entries(values, kept, summed, size)
        sizes = {"t": self.t, "d": self.d, "size": size, "bits": self.bits}
        return coo_hadamard(values, self.seed(), kept, summed, **sizes)

    def cache(self, dtype: Any) -> Sketch:
        # Past this size, the transform beats a product with the stored matrix.
        return super().cache(dtype) if self.t * self.d <= 2**18 else self


def srht(key: Array, t: int, d: int) -> Sketch:
    """Returns a subsampled randomized Hadamard transform, or SRHT (Tropp, 2011).

    The sketch flips the sign of each coordinate at random, applies the Hadamard transform, and
    keeps `t` coordinates, drawn without replacement. It costs about log t operations for each entry
    of dense data, but t for each stored entry of sparse data, for which `sparse_sign` is the better
    choice. The input is implicitly padded with zeros to length D, the least power of two with D ≥
    d.

    Because of the padding, the rank can be below min(t, d), and `srht(key, d, d)` is orthogonal
    only if d is a power of two. Use `rotation` for an orthogonal matrix of any order. The sketch
    preserves lengths exactly when `t` is a multiple of D, and its rows repeat past row D.

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length after sketching. It must be below 2³¹.
        d: the number of columns, which is the length before sketching, up to 2⁴⁰.

    Returns:
        A lazy `Sketch` of shape (t, d).

    References:
        Tropp (2011), Improved Analysis of the Subsampled Randomized Hadamard Transform.
            https://arxiv.org/abs/1011.1595

    Example:
        >>> S = js.srht(key, 8, 5).todense()
        >>> bool(jnp.allclose(S.T @ S, jnp.eye(5), atol=1e-6))
        True
    """
    fields = Keyed.fields(key, t, d)
    return HadamardSketch(*fields, (fields[4] - 1).bit_length(), 1)


def fast_jl(key: Array, t: int, d: int) -> Sketch:
    """Returns a fast Johnson-Lindenstrauss transform (Ailon and Chazelle, 2009).

    Like `srht`, the sketch flips signs at random and applies a Hadamard transform of order D, the
    least power of two with D ≥ d. Each output is then a signed sum of max(8, log₂ D) random
    coordinates, where `srht` keeps a single one. That costs more than `srht`, but gives the error
    of `gaussian` even on coherent data, whose mass sits in a few coordinates. Use it on dense data
    with a size from `sketch_size`.

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length after sketching. It must be below 2³¹.
        d: the number of columns, which is the length before sketching, up to 2⁴⁰.

    Returns:
        A lazy `Sketch` of shape (t, d).

    References:
        Ailon and Chazelle (2009), The Fast Johnson–Lindenstrauss Transform and Approximate Nearest
            Neighbors. https://doi.org/10.1137/060673096

    Example:
        >>> (js.fast_jl(key, 32, 1000) @ jnp.ones(1000)).shape
        (32,)
    """
    fields = Keyed.fields(key, t, d)
    bits = (fields[4] - 1).bit_length()
    return HadamardSketch(*fields, bits, max(8, bits))


@entry_point
def hadamard(x: ArrayLike, axis: int = -1, *, dtype: DTypeLike | None = None) -> Array:
    """Applies the orthonormal Walsh-Hadamard transform, in Sylvester order, along one axis.

    For a vector of length n, the result is `scipy.linalg.hadamard(n) @ x / sqrt(n)`, computed in
    O(n log n) operations without forming the matrix. The transform is its own inverse.

    Args:
        x: an array whose length along `axis` is a power of two. For a fast orthogonal transform of
            any other length, use `rotation`.
        axis: the axis to transform.
        dtype: the dtype of the result. None keeps the dtype of `x`, but widens half precision to
            float32. Sums are always accumulated in float32 or wider.

    Returns:
        An array of the shape of `x`.

    Example:
        >>> js.hadamard(jnp.array([1.0, 1.0, 1.0, 1.0])).tolist()
        [2.0, 0.0, 0.0, 0.0]
    """
    # The kernel widens half precision as it reads. Anything else is checked and converted here.
    if not (isinstance(x, Array) and x.dtype in (jnp.bfloat16, jnp.float16) and x.ndim and x.size):
        x = inputs.array("x", x, item=2)
    dtype = inputs.result_dtype(dtype)
    x = inputs.for_result("x", x, dtype)
    axis = inputs.axis(axis, x.shape)
    n = x.shape[axis]
    if n & (n - 1):
        raise ValueError(
            f"x must have a power-of-two length along axis {axis}, got shape {x.shape}. "
            f"Pad it with zeros to {1 << n.bit_length()}."
        )
    return _hadamard(x, axis=axis, dtype=dtype)


@compiled
def _hadamard(x: Array, *, axis: int, dtype: Any) -> Array:
    out = by_parts(lambda part: kernel.hadamard(part, axis=axis), x) if x.size else x
    return inputs.as_result(out, dtype)
