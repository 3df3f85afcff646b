"""Sketches with independent entries."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import pytree
from jsketch.kernels.sketching.dense import dense_block, dense_sketch
from jsketch.sketches.base import Sketch
from jsketch.sketches.stream import Full


@pytree
class Independent(Full):
    is_gaussian: ClassVar[bool]
    widens = True

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        form = {"size": self.shape[adjoint], "gaussian": self.is_gaussian}
        form["precision"] = inputs.product_precision.value
        return self.checked(dense_sketch(x, self.seed(), axis=axis, adjoint=adjoint, **form))

    def block(self, first_row: Any, rows: int, columns: Array, dtype: Any) -> Array:
        seed = self.seed(first_row)
        return dense_block(columns, seed, rows=rows, gaussian=self.is_gaussian, dtype=dtype)


@pytree
class Gaussian(Independent):
    is_gaussian = True


@pytree
class Rademacher(Independent):
    is_gaussian = False


def gaussian(key: Array, t: int, d: int) -> Sketch:
    """Returns a random sketch with independent N(0, 1/t) entries.

    This family has the sharpest theory: `jl_size` and `sketch_size` give sizes for it. It is also
    the slowest, because applying it costs a dense product with a t × d matrix. That matrix is
    generated in blocks and is never stored. For speed, prefer `sparse_sign`, or `fast_jl`, which
    has about the same error on any data.

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length after sketching. It must be below 2³¹.
        d: the number of columns, which is the length before sketching, up to 2⁴⁰.

    Returns:
        A lazy `Sketch` of shape (t, d).

    Example:
        >>> js.gaussian(key, 100, 10**9)
        Gaussian(shape=(100, 1000000000))
    """
    return Gaussian(*Gaussian.fields(key, t, d))


def rademacher(key: Array, t: int, d: int) -> Sketch:
    """Returns a random sketch with independent ±1/√t entries.

    Applying it costs a dense product with a t × d matrix, as for `gaussian`. Its entries are
    cheaper to generate than Gaussian ones, and its estimates have no more variance (Achlioptas,
    2003).

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length after sketching. It must be below 2³¹.
        d: the number of columns, which is the length before sketching, up to 2⁴⁰.

    Returns:
        A lazy `Sketch` of shape (t, d).

    References:
        Achlioptas (2003), Database-friendly random projections: Johnson-Lindenstrauss with binary
            coins. https://doi.org/10.1016/S0022-0000(03)00025-4

    Example:
        >>> float(abs(js.rademacher(key, 4, 10).todense()).max())
        0.5
    """
    return Rademacher(*Rademacher.fields(key, t, d))


def draws(key: Array, shape: tuple[int, ...], draw: Any) -> Gaussian:
    """Returns a Gaussian sketch that is independent for each value of the 32-bit `draw`.

    Each draw reads its own columns of the key's stream, which compiles faster than a new key.
    """
    start: Any = np.array([0, 1], np.uint32) * (
        np.uint32(draw) if isinstance(draw, int) else draw.astype(np.uint32)
    )
    return Gaussian(key, start, None, *shape)


def normal(key: Array, shape: tuple[int, int], dtype: Any, draw: Any = 0) -> Array:
    """Returns a real or complex standard normal matrix, for starting vectors and probes."""
    rows, columns = shape
    real = jnp.finfo(dtype).dtype
    if jnp.issubdtype(dtype, jnp.complexfloating):
        both = normal(key, (rows, 2 * columns), real, draw) * math.sqrt(0.5)
        return lax.complex(both[:, :columns], both[:, columns:])
    # The kernel's vectors run along a sketch's columns, so those take the longer axis.
    G = draws(key, (min(shape), max(shape)), draw).entries(real) * math.sqrt(min(shape))
    return G.T if rows > columns else G
