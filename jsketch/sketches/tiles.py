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
    """A sketch made of random orthogonal 128 × 128 tiles, which suits matrix units.

    Each run of 128 coordinates is mixed by signs, a Hadamard matrix and signs, and added to 128
    of the rows. That takes one small product on an accelerator and seven additions for each entry
    on a CPU, whatever `t` is. Block SRHT (Balabanov et al., 2022) is a relative.

    On most data it has the error of `gaussian`. Data whose mass recurs every 128 P coordinates,
    where P is the least odd prime with 128 P ≥ t, is seen through as few as 128 rows. The
    arguments are those of `gaussian`.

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
    """The size at which `tiled` does the work of a Gaussian sketch of size `t`.

    Its rows are loaded unevenly, which adds up to an eighth to the variance.
    """
    more = -(-t // 8)
    more += (t + more >= TILE) * (-(t + more) % TILE)
    return t + (more if isinstance(t, int) else jnp.minimum(more, inputs.MAX_ROWS - t))
