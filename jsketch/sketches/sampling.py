"""The sketch that keeps a weighted sample of the coordinates."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import blocks, compiled, entry_point, pytree, scan, static
from jsketch.floats import magnitude
from jsketch.inputs import Sparse
from jsketch.kernels.sketching.threefry import Stream, threefry
from jsketch.sketches.base import Sketch
from jsketch.sketches.stream import poisoned
from jsketch.types import ArrayLike, DTypeLike


@pytree
class Sampling(Sketch):
    """Row i is `scales[i]` at column `indices[i]`. An index of `d` marks a zero row."""

    indices: Array
    scales: Array
    d: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[-1], self.d

    def _scaled(self, y: Array, axis: int) -> Array:
        if self.scales.ndim > 1:
            raise ValueError("S is a batch of sketches. Map over it with jax.vmap.")
        return y * self.scales.astype(y.dtype).reshape(
            [-1 if i == axis else 1 for i in range(y.ndim)]
        )

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        if not adjoint:
            return self._scaled(jnp.take(x, self.indices, axis, fill_value=0), axis)
        zeros = jnp.zeros((*x.shape[:axis], self.d, *x.shape[axis + 1 :]), x.dtype)
        return zeros.at[(*(slice(None),) * axis, self.indices)].add(
            self._scaled(x, axis), mode="drop"
        )

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        rows = (A.T if axis else A).take(self.indices)
        return self._scaled(rows.T if axis else rows, axis)

    def sparse_entries(self, dtype: DTypeLike) -> Sparse:
        rows = jnp.arange(self.shape[0], dtype=np.int32)
        return Sparse(self.scales.astype(dtype), rows, self.indices, self.shape)

    def window(self, offset: Array, size: int) -> Sketch:
        local = self.indices.astype(np.uint32) - offset[0]
        inside = (local < size) & (self.indices < self.d)
        return Sampling(jnp.where(inside, local, size).astype(np.int32), self.scales, size)


@entry_point
def sampling(key: Array, t: int, weights: ArrayLike) -> Sketch:
    """Returns a sketch that draws `t` coordinates with replacement, in proportion to `weights`.

    Use it when you know which coordinates matter, for example from row norms or leverage scores:
    `S @ A` then reads only t rows of `A`. A coordinate drawn with probability p is scaled by
    1/√(tp), so E[SᵀS] is the identity on the coordinates whose weight is positive. Building the
    sketch reads the weights once, and the sketch then stores O(t) numbers. Derivatives treat the
    weights as constants.

    Args:
        key: a PRNG key.
        t: the number of draws, which is the number of rows of the sketch.
        weights: a vector of d non-negative numbers, with d < 2³¹. They need not sum to one, and are
            rounded to float32. Traced weights cannot raise an error: if they are all zero the
            sketch is zero, and if one is negative the sketch is NaN.

    Returns:
        A lazy `Sketch` of shape (t, d).

    References:
        Drineas, Kannan and Mahoney (2006), Fast Monte Carlo Algorithms for Matrices I:
            Approximating Matrix Multiplication. https://doi.org/10.1137/S0097539704442684

    Example:
        >>> js.sampling(key, 1, [0.0, 3.0, 0.0]).todense().tolist()
        [[0.0, 1.0, 0.0]]
    """
    key = inputs.key(key)
    rows, active = inputs.sketch_rows(t)
    weights = inputs.weights(weights)
    inputs.integer("the number of weights", len(weights))
    return draw(key, weights, active, t=rows)


@compiled
def draw(key: Array, weights: Array, active: Array | None, *, t: int) -> Sampling:
    """Draws t coordinates by descending a tree of pairwise sums, with new bits at each level.

    A cumulative sum in float32 would lose small weights, and its rounding would depend on the
    device. Here each step is one IEEE addition, product or comparison.
    """
    weights = lax.stop_gradient(weights)
    d = len(weights)
    valid = jnp.all((weights >= 0) & (weights < np.inf))
    leaves = (weights / magnitude(weights) * 0.5).astype(np.float32)
    depth = max(1, (d - 1).bit_length())
    levels = [jnp.pad(leaves, (0, 2**depth - d))]
    for _ in range(depth):
        pairs = levels[0].reshape(-1, 2)
        levels.insert(0, pairs[:, 0] + pairs[:, 1])
    tree = jnp.concatenate([levels[0], *levels])  # node i has children 2i and 2i + 1

    def descend(node: Array, word: Array) -> tuple[Array, None]:
        left = tree[2 * node]
        right = tree[2 * node + 1]
        # A float is finest near zero, so that end of the uniform goes to the lighter child.
        uniform = (word | 1).astype(np.float32) * 2.0**-32
        lighter = uniform * tree[node] < jnp.minimum(left, right)
        return 2 * node + (lighter == (right < left)).astype(np.uint32), None

    draws = blocks.span(0, t)
    steps = blocks.span(0, depth)[:, None]
    words = threefry(inputs.key_words(key), draws, 0, steps, Stream.SAMPLING)[0]
    node, _ = scan(descend, jnp.ones(t, np.uint32), words)
    count = t if active is None else active.astype(np.int32)
    used = (tree[node] > 0) & (jnp.arange(t) < count)
    scales = jnp.sqrt(tree[1] / jnp.where(used, tree[node] * count, 1))
    scales = poisoned(jnp.where(valid, jnp.where(used, scales, 0), np.nan), active, t)
    return Sampling(jnp.where(used, node - 2**depth, d).astype(np.int32), scales, d)
