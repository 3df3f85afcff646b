"""A matrix with an entry for each pair of points, made a tile at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import (
    Traced,
    blocks,
    compiled,
    entry_point,
    platform,
    pytree,
    scan,
    shares_buffer,
    static,
)
from jsketch.kernels.products.tall import matmul
from jsketch.linalg import dot, inner
from jsketch.operators.base import Operator
from jsketch.operators.stored import DenseOperator

_SIDE = 1024  # of a tile, which then stays in a CPU's cache until it is multiplied
_FAST_MULTIPLE = 32  # XLA's loops on CPU are nearly twice as fast along a multiple of this
_MOST_FORMED = 10  # work buffers, and never more than 2²⁸ entries

Points = Any  # an array or a pytree of them, with a point for each index of the first axis
Group = list[Points]  # some points of X, and those of Z if there are any

# A derivative makes each tile again, and stores none.
_again = functools.partial(jax.checkpoint, prevent_cse=False)


@pytree
class Pairwise(Operator):
    """The base of the kernel matrices, whose entries are `function` of a pair of points.

    Attributes:
        Z: the points of the columns, or None if they are X and the matrix is symmetric.
    """

    function: Traced
    X: Points
    Z: Points | None
    entry: np.dtype = static()

    @property
    def cost(self) -> int:
        """Hook: the multiply-adds that take as long as making an entry."""
        raise NotImplementedError

    @property
    def held(self) -> int:
        """Hook: how many numbers a derivative may store for each entry of a tile."""
        return 4

    def tile(self, P: Points, Q: Points, axis: int) -> Array:
        """Hook: the matrix, or for axis 1 its transpose, at the points P and Q."""
        raise NotImplementedError

    def paired(self, P: Points, Q: Points) -> Array:
        """Hook: the diagonal of a square tile."""
        raise NotImplementedError

    def sides(self, axis: int) -> tuple[Points, Points]:
        """Returns the points of the rows and of the columns, swapped for axis 1."""
        Z = self.X if self.Z is None else self.Z
        return (Z, self.X) if axis else (self.X, Z)

    @property
    def shape(self) -> tuple[int, int]:
        X, Z = self.sides(0)
        return _count(X), _count(Z)

    @property
    def dtype(self) -> np.dtype:
        return self.entry

    @property
    def is_hermitian(self) -> bool:
        return self.Z is None and self.dtype.kind == "f"

    def product_cost(self, width: int = 1) -> int:
        return math.prod(self.shape) * (self.cost + width - 1)

    def linearized(self) -> Operator:
        """Hook: returns the dense matrix if it fits in a few work buffers, and otherwise self."""
        fits = math.prod(self.shape) <= min(_MOST_FORMED * platform.work(), 2**28)
        return DenseOperator(self.todense()) if fits else self

    @property
    def _pairs(self) -> int:
        """The most entries in one tile."""
        pairs = max(64**2, platform.work() // self.held)
        return min(pairs, _SIDE**2) if platform.is_cpu() else pairs

    @property
    def _has_halves(self) -> bool:
        """Whether it pays to take a tile of the square matrix together with its mirror image."""
        return platform.on_one_device() and _count(self.X) ** 2 > 2 * self._pairs

    @compiled
    @shares_buffer
    def _times(self, V: Array, *, axis: int) -> Array:
        """Returns K V for axis 0 and Kᵀ V for axis 1, where K is this matrix."""
        P, Q = self.sides(axis)
        V = V.astype(jnp.result_type(V, self.dtype))
        pairs = self._pairs
        if not platform.on_one_device():
            # A tile has all the rows, which so stay sharded, and some of one device's columns.
            devices = platform.device_count()
            each = math.ceil(_count(Q) / devices / max(8, pairs * devices // _count(P)))
            return self._by_strips(V, 1, min(_count(Q), each * devices), axis)
        if self.Z is None and self._has_halves:
            return self._by_symmetry(V)
        across = min(_count(Q), max(math.isqrt(pairs), pairs // _count(P)))
        return self._by_strips(V, -(-_count(P) // (pairs // across)), -(-_count(Q) // across), axis)

    def _by_strips(self, V: Array, down: int, across: int, axis: int) -> Array:
        """Returns the product with V, from a grid of `down` by `across` tiles."""
        P, Q = self.sides(axis)
        right = _in_groups(Q, across, "wrap"), _in_groups(V, across, "constant")

        def strip(_: None, points: Points) -> tuple[None, Array]:
            def add(total: Array, part: tuple[Points, Array]) -> tuple[Array, None]:
                return total + dot(self.tile(points, part[0], axis), part[1]), None

            return None, scan(_again(add), jnp.zeros((_count(points), V.shape[1]), V.dtype), right)[
                0
            ]

        strips = scan(_again(strip), None, _in_groups(P, down, "wrap"))[1]
        return strips.reshape(-1, V.shape[1])[: _count(P)]

    def _by_symmetry(self, V: Array) -> Array:
        """Returns K V for a symmetric K, using each tile for its mirror image too."""

        def both(mirrored: Array, P: Group, left: Array, Q: Group, right: Array) -> Any:
            tile = self.tile(P[0], Q[0], 0).astype(V.dtype)
            return dot(tile, right), jnp.where(mirrored, inner(tile, left.conj()).conj(), 0)

        return self._over_half(both, V, V.shape[1]).reshape(-1, V.shape[1])[: len(V)]

    @compiled
    @shares_buffer
    def trace_on(self, V: Array) -> Array:
        """Hook: returns tr(Vᴴ K V). Mirrored tiles share their weights, which cost the most."""
        V = V.astype(jnp.result_type(V, self.dtype))
        if not self._has_halves:
            return Operator.trace_on(self, V)

        def both(mirrored: Array, P: Group, left: Array, Q: Group, right: Array) -> Any:
            weights = matmul(left.conj(), right.T)
            tile = self.tile(P[0], Q[-1], 0)
            image = tile if self.Z is None else self.tile(P[-1], Q[0], 1)
            terms = tile * weights + jnp.where(mirrored, image * weights.conj(), 0)
            return terms.sum(1, keepdims=True), jnp.zeros((len(right), 1), V.dtype)

        return self._over_half(both, V, 1).sum()

    def _over_half(self, visit: Callable[..., tuple[Array, Array]], V: Array, width: int) -> Array:
        """Visits one of each two tiles that mirror each other, and sums for each group of points.

        `visit(mirrored, P, left, Q, right)` gets the points and the rows of V of two groups, and
        returns `width` terms for each point of each. `mirrored` is false if the two are one. The
        tiles go by cyclic diagonals. As those are odd in number, the first half has each pair once.
        """
        count = math.ceil(len(V) / math.isqrt(self._pairs)) | 1
        points = [_in_groups(P, count, "wrap") for P in (self.X, self.Z) if P is not None]
        groups = points, _in_groups(V, count, "constant")

        def diagonal(total: Array, offset: Array) -> tuple[Array, None]:
            def step(_: None, part: Any) -> tuple[None, tuple[Array, Array]]:
                return None, visit(offset > 0, *part)

            partners = jax.tree.map(lambda part: jnp.roll(part, -offset, 0), groups)
            own, theirs = scan(_again(step), None, (*groups, *partners))[1]
            return total + own + jnp.roll(theirs, offset, 0), None

        zeros = jnp.zeros((*groups[1].shape[:2], width), V.dtype)
        return scan(_again(diagonal), zeros, jnp.arange(count // 2 + 1, dtype=np.int32))[0]

    def matmat(self, X: Array) -> Array:
        return self._times(X, axis=0)

    def rmatmat(self, Y: Array) -> Array:
        return self._times(Y.conj(), axis=1).conj()

    @compiled
    def _strip(self, P: Points, *, axis: int) -> Array:
        """Returns the dense rows of the matrix at the points P."""
        return _whole_rows((self, P), axis=axis)

    def rows(self, index: Array, axis: int = 0) -> Array:
        P = jax.tree.map(lambda x: jnp.take(x, index, 0, mode="clip"), self.sides(axis)[0])
        return self._strip(P, axis=axis)

    def own_diagonal(self) -> Array:
        return self.paired(*jax.tree.map(lambda x: x[: min(self.shape)], self.sides(0)))

    @entry_point
    def todense(self) -> Array:
        inputs.dense_size("the dense operator", self.shape, "Use its products instead.")
        return self._strip(self.X, axis=0)


@shares_buffer
def _whole_rows(of: tuple[Pairwise, Points], *, axis: int) -> Array:
    """Returns the rows of a matrix at some points, made a band at a time."""
    A, P = of
    Q = A.sides(axis)[1]

    def part(first: Any, count: int) -> Array:
        some = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, count), P)
        return A.tile(some, Q, axis)

    height = max(1, 4 * platform.work() // (_count(Q) * A.held))
    return blocks.fill(part, jnp.empty((0, _count(Q)), A.dtype), 0, _count(P), height)


def _count(P: Points) -> int:
    return len(jax.tree.leaves(P)[0])


def _in_groups(P: Points, count: int, padding: str) -> Points:
    """Returns P cut into `count` groups of one size, along a new first axis.

    Points are padded with copies, where the kernel is defined, and weights with zeros.
    """
    unit = count * (_FAST_MULTIPLE if _count(P) >= 8 * _FAST_MULTIPLE * count else 1)

    def grouped(x: Array) -> Array:
        spare = [(0, -len(x) % unit)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, spare, padding).reshape(count, -1, *x.shape[1:])

    return jax.tree.map(grouped, P)
