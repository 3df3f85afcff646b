"""The sketch made of small dense products."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, platform, pytree
from jsketch.inputs import Sparse
from jsketch.kernels.sketching.columns import coo_kernel
from jsketch.kernels.sketching.tiled.dense import tiled_sketch
from jsketch.kernels.sketching.tiled.layout import TILE, entries
from jsketch.sketches.base import Sketch
from jsketch.sketches.stream import Keyed

_coo_tiled = coo_kernel("coo_tiled", entries)


@pytree
class Tiled(Keyed):
    reads_in_place = widens = True

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        form = {
            "size": self.shape[adjoint],
            "padded": self.active is not None,
            "start_step": 0 if self.start is None else 1,
            "precision": inputs.product_precision.value,
        }
        return self.checked(tiled_sketch(x, self.seed(), axis=axis, adjoint=adjoint, **form))

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        A = A.T if axis else A
        sizes = {"t": self.t, "d": self.d, "size": A.shape[1], "terms": TILE}
        out = _coo_tiled(A.values, self.seed(), A.cols, A.rows, kept_first=True, **sizes)
        return self.checked(out if axis else out.T)

    def entries(self, dtype: Any) -> Array:
        def block(first: Any, count: int) -> Array:
            rows, values = entries(self.seed(), blocks.span(first, count), dtype, t=self.t)
            return jnp.zeros((self.t, count), dtype).at[rows, jnp.arange(count)].add(values)

        like = jnp.empty((self.t, 0), dtype)
        return self.checked(blocks.fill(block, like, 1, self.d, platform.work() // (4 * TILE)))


def tiled(key: Array, t: int, d: int) -> Sketch:
    """Returns a sketch made of random orthogonal 128 × 128 tiles, which suits GPUs and TPUs.

    Each run of 128 coordinates is multiplied by random signs, a Hadamard matrix and more random
    signs, and is then added to 128 of the rows. Whatever `t` is, that costs one small matrix
    product on an accelerator, or seven additions for each entry on a CPU. The block SRHT (Balabanov
    et al., 2022) is a related sketch.

    On most data the error is about the same as with `gaussian`: the variance is up to an eighth
    higher. The exception is data whose large coordinates recur with a period of 128 P, where P is
    the least odd prime with 128 P ≥ t. Those coordinates land in the same rows, so the error can be
    as large as with a sketch of only 128 rows.

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length after sketching. It must be below 2³¹.
        d: the number of columns, which is the length before sketching, up to 2⁴⁰.

    Returns:
        A lazy `Sketch` of shape (t, d).

    References:
        Balabanov, Beaupère, Grigori and Lederer (2022), Block subsampled randomized Hadamard
            transform for low-rank approximation on distributed architectures.
            https://arxiv.org/abs/2210.11295

    Example:
        >>> S, x = js.tiled(key, 256, 1000), jnp.arange(1000) < 100
        >>> round(float(jnp.linalg.norm(S @ x)), 2)  # exact, since x lies within one tile
        10.0
    """
    return Tiled(*Tiled.fields(key, t, d))


def tiled_size(t: Any) -> Any:
    """Returns the size at which `tiled` is as accurate as a Gaussian sketch of size `t`.

    The rows of `tiled` are loaded unevenly, which adds up to an eighth to the variance.
    """
    more = -(-t // 8)
    more += (t + more >= TILE) * (-(t + more) % TILE)
    return t + (more if isinstance(t, int) else jnp.minimum(more, inputs.MAX_ROWS - t))
