"""Sketches of outer products: Kronecker and Khatri-Rao products of other sketches."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import blocks, compiled, entry_point, platform, pytree, repeat, shares_buffer
from jsketch.inputs import FULL, Data, Sparse
from jsketch.sketches.application import apply
from jsketch.sketches.base import Sketch, Window
from jsketch.types import DTypeLike, MatrixLike


@pytree
class TensorSketch(Sketch):
    """The type of sketch that `kron` and `khatri_rao` return, which adds `apply_outer`.

    The sketch acts on a flattened array that has one axis for each sketch in the tuple `factors`.
    """

    factors: tuple[Sketch, ...]

    @property
    def lengths(self) -> tuple[int, ...]:
        """The number of columns of each factor."""
        return tuple(S.shape[1] for S in self.factors)

    def joined(self, parts: list[Array]) -> Array:
        """Hook: returns the sketch of Σⱼ kron(a[j], b[j], ...) from the sketches of a, b, ...

        Args:
            parts: for each factor, its sketched vectors, as an array of shape (..., terms, tᵢ).
        """
        raise NotImplementedError

    @entry_point
    def apply_outer(self, *vectors: MatrixLike) -> Array:
        """Sketches a sum of outer products from their vectors, without forming the sum.

        `S.apply_outer(a, b)` is `S @ sum(kron(a[j], b[j]) for j in range(terms))`, which is the
        sketch of the flattened matrix `a.T @ b`. To sketch the outer product of each row of `X`
        with itself separately, make the rows a batch with one term each:
        `S.apply_outer(X[:, None], X[:, None])`.

        Args:
            vectors: one array for each factor, of shape (..., terms, dᵢ), where dᵢ is that factor's
                number of columns, or of shape (dᵢ,) for a single term. The leading axes broadcast.
                A two-dimensional array may be sparse.

        Returns:
            An array of shape (..., t).
        """
        if len(vectors) != len(self.factors):
            raise TypeError(
                f"apply_outer needs one array for each of the sketch's {len(self.factors)} "
                f"factors, got {len(vectors)}."
            )
        found = [_as_terms(inputs.data("each array", x, item=2)) for x in vectors]
        shapes = [x.shape for x in found]
        if tuple(s[-1] for s in shapes) != self.lengths or len({s[-2] for s in shapes}) > 1:
            raise ValueError(
                f"apply_outer got arrays of shapes {shapes}. They must be (..., terms, d), with "
                f"the same number of terms, and with d = {self.lengths} in turn, which are the "
                f"factors' numbers of columns."
            )
        try:
            np.broadcast_shapes(*(s[:-2] for s in shapes))
        except ValueError:
            raise ValueError(
                f"apply_outer got arrays of shapes {shapes}, whose leading axes do not broadcast. "
                f"The axes before the last two must be equal, or of length 1."
            ) from None
        return _apply_outer(found, self)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        out = _of_entries(A if axis else A.T, self)
        return out if axis else out.T

    def window(self, offset: Array, size: int) -> Sketch:
        """Hook: keeps only the columns of the first factor that the window overlaps."""
        first, *others = self.factors
        stride = math.prod(self.lengths[1:])
        count = min(first.shape[1], (size - 1) // stride + 2)
        advice = "Put the longest factor first, or give the data as a sparse array."
        inputs.dense_size("a block of this sketch's input", (count, stride), advice)
        (column, _), within = _divided(offset, stride)
        start = jnp.minimum(column, first.shape[1] - count)
        cut = first.window(inputs.position("start", start), count)
        inside = inputs.position("start", (column - start) * np.uint32(stride) + within)
        return Window(dataclasses.replace(self, factors=(cut, *others)), inside, size)

    def cache(self, dtype: DTypeLike) -> Sketch:
        return dataclasses.replace(self, factors=tuple(S.cache(dtype) for S in self.factors))


@pytree
class Kronecker(TensorSketch):
    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(S.shape[0] for S in self.factors), math.prod(self.lengths)

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        before, after = x.shape[:axis], x.shape[axis + 1 :]
        sizes = [S.shape[::-1] if adjoint else S.shape for S in self.factors]
        x = x.reshape(*before, *(old for _, old in sizes), *after)
        # What shrinks most goes first, so no intermediate array is larger than both ends.
        for i in sorted(range(len(sizes)), key=lambda i: sizes[i][0] / sizes[i][1]):
            x = self.factors[i].map(x, axis + i, adjoint)
        return x.reshape(*before, self.shape[adjoint], *after)

    def joined(self, parts: list[Array]) -> Array:
        def flat(x: Array) -> Array:
            return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])

        ones = jnp.ones((parts[0].shape[-2], 1), parts[0].dtype)
        head = functools.reduce(lambda a, b: flat(a[..., None] * b[..., None, :]), parts[:-1], ones)
        return flat(jnp.einsum("...ja,...jb->...ab", head, parts[-1], precision=FULL))


@pytree
class KhatriRao(TensorSketch):
    @property
    def shape(self) -> tuple[int, int]:
        return self.factors[0].shape[0], math.prod(self.lengths)

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        out = _khatri_rao_map(jnp.moveaxis(x, axis, -1), self, adjoint=adjoint)
        return jnp.moveaxis(out, -1, axis)

    def joined(self, parts: list[Array]) -> Array:
        return self.product(parts).sum(-2)

    def product(self, parts: list[Array]) -> Array:
        """Returns the entrywise product of `parts`, with all but the first multiplied by √t."""
        root = jnp.sqrt(jnp.asarray(_rows_in_use(self.factors[0]), jnp.finfo(parts[0].dtype).dtype))
        return functools.reduce(lambda a, b: a * (root * b), parts)


def _rows_in_use(S: Any) -> Any:
    """Returns the number of rows of S, or its traced size if the later rows are padding."""
    for inner in ("outer", "source"):
        if hasattr(S, inner) and getattr(S, inner).shape[0] == S.shape[0]:
            return _rows_in_use(getattr(S, inner))
    if isinstance(S, KhatriRao):
        return _rows_in_use(S.factors[0])
    active = getattr(S, "active", None)
    return S.shape[0] if active is None else active


@shares_buffer
def _khatri_rao_map(x: Array, S: KhatriRao, *, adjoint: bool) -> Array:
    """Applies S along the last axis.

    The longest factor maps its own axis. The other factors' columns weight the results, for a
    block of their indices at a time.
    """
    batch = x.shape[:-1]
    t, d = S.shape
    at = int(np.argmax(S.lengths))
    longest = S.factors[at]
    others = S.factors[:at] + S.factors[at + 1 :]
    if not others:
        return longest.map(x, len(batch), adjoint)
    lengths = [F.shape[1] for F in others]
    count = math.prod(lengths)
    block = max(1, platform.work() // (t * max(1, math.prod(batch))))

    def weighted(rows: Array, first: Any, size: int) -> Array:
        digits = _digits(blocks.span(first, size), lengths)
        columns = [columns_at(F, i, dtype=x.dtype) for F, i in zip(others, digits, strict=True)]
        return S.product([rows, *columns])

    if adjoint:

        def piece(first: Any, size: int) -> Array:
            return longest.map(weighted(x[..., None, :], first, size), len(batch) + 1, True)

        like = jnp.empty((*batch, 0, S.lengths[at]), x.dtype)
        grid = blocks.fill(piece, like, len(batch), count, block)
        grid = grid.reshape(*batch, *lengths, S.lengths[at])
        return jnp.moveaxis(grid, -1, len(batch) + at).reshape(*batch, d)

    grid = jnp.moveaxis(x.reshape(*batch, *S.lengths), len(batch) + at, -1)
    grid = grid.reshape(*batch, count, S.lengths[at])

    def add(total: Array, first: Any, size: int) -> Array:
        part = lax.dynamic_slice_in_dim(grid, first, size, len(batch))
        return total + weighted(longest.map(part, len(batch) + 1, False), first, size).sum(-2)

    return blocks.fold(add, jnp.zeros((*batch, t), x.dtype), count, block)


@compiled
def columns_at(S: Sketch, index: Array, *, dtype: Any) -> Array:
    """Returns n columns of S as the rows of an (n, t) array. The index d gives zeros."""
    n = len(index)
    rows = jnp.arange(n, dtype=np.int32)
    return S.map_sparse(Sparse(jnp.ones(n, dtype), rows, index, (n, S.shape[1])), 1)


@shares_buffer
def _of_entries(A: Sparse, S: TensorSketch) -> Array:
    """Returns A Sᵀ for a sparse A. Each entry adds a multiple of a column of S to its row."""

    def add(total: Array, first: Any, count: int) -> Array:
        values, rows, index = (
            lax.dynamic_slice_in_dim(x, first, count, x.ndim - 1)
            for x in (A.values, A.rows, A.cols)
        )
        pairs = zip(S.factors, _digits(index, list(S.lengths)), strict=True)
        columns = S.joined([columns_at(F, i, dtype=A.dtype)[:, None] for F, i in pairs])
        return total.at[rows].add(values[:, None] * columns, mode="drop")

    zeros = jnp.zeros((A.shape[0], S.shape[0]), A.dtype)
    return blocks.fold(add, zeros, len(A.values), platform.work() // S.shape[0])


def _digits(index: Array, lengths: list[int]) -> list[Array]:
    """Unravels flat indices of a `Sparse`, like `np.unravel_index`. Padding stays out of range."""
    rest: Any = index.astype(np.uint32)
    digits = []
    for length in lengths[:0:-1]:
        rest, digit = _divided(rest, length) if index.ndim == 2 else divmod(rest, np.uint32(length))
        digits.append(digit)
    first = jnp.where(rest[1] > 0, lengths[0], rest[0]) if index.ndim == 2 else rest
    return [x.astype(np.int32) for x in (jnp.minimum(first, lengths[0]), *digits[::-1])]


def _divided(words: Any, divisor: int) -> tuple[tuple[Array, Array], Array]:
    """Long division of 64-bit numbers, given as (low, high) words, by a divisor up to 2³¹."""
    low, high = words
    by = np.uint32(divisor)

    def bring_down(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        quotient, remainder = state
        remainder = 2 * remainder + ((low >> (31 - i).astype(np.uint32)) & 1)
        fits = (remainder >= by).astype(np.uint32)
        return 2 * quotient + fits, remainder - fits * by

    quotient, remainder = repeat(32, bring_down, (jnp.zeros_like(low), jnp.asarray(high % by)))
    return (quotient, high // by), remainder


def _as_terms(x: Data) -> Data:
    return x.as_row() if isinstance(x, Sparse) else x[None] if x.ndim == 1 else x


@compiled
@shares_buffer
def _apply_outer(vectors: list[Data], S: TensorSketch) -> Array:
    """Computes `apply_outer` on checked arrays, a block of the terms at a time."""
    batch = np.broadcast_shapes(*(x.shape[:-2] for x in vectors))
    dtype = jnp.result_type(*(inputs.float_dtype("each array", x.dtype) for x in vectors))
    terms = vectors[0].shape[-2]

    def sketched(F: Sketch, x: Data, first: Any, count: int) -> Array:
        if isinstance(x, Sparse):
            rows = jnp.where(x.rows >= first, x.rows - first, count)
            x = Sparse(x.values, jnp.minimum(rows, count), x.cols, (count, x.shape[1]))
        else:
            x = lax.dynamic_slice_in_dim(x, first, count, x.ndim - 2)
        return apply(F, x, axis=x.ndim - 1).astype(dtype)

    def add(total: Array, first: Any, count: int) -> Array:
        parts = [sketched(F, x, first, count) for F, x in zip(S.factors, vectors, strict=True)]
        return total + S.joined(parts)

    block = platform.work() // (S.shape[0] * max(1, math.prod(batch)))
    return blocks.fold(add, jnp.zeros((*batch, S.shape[0]), dtype), terms, block)


def _checked(name: str, factors: tuple[Any, ...]) -> tuple[Sketch, ...]:
    if not factors or not all(isinstance(S, Sketch) for S in factors):
        raise TypeError(
            f"{name} takes one or more sketches, got {[type(S).__name__ for S in factors]}. "
            f"Wrap a matrix in js.as_sketch."
        )
    for S in factors:
        inputs.integer("the number of columns of a factor", S.shape[1])
    inputs.length("the product of the factors' columns", math.prod(S.shape[1] for S in factors))
    return factors


def kron(*factors: Sketch) -> TensorSketch:
    """Returns the Kronecker product of sketches, which reduces each axis of an array separately.

    The matrix is the one that `numpy.kron` would form from the factors, so
    `kron(S1, S2) @ G.ravel()` is `(S1 @ G @ S2.T).ravel()`. The method `apply_outer` sketches an
    outer product from its vectors. Neither operation forms the Kronecker product.

    Unless the axes must stay separate, prefer `khatri_rao`, which is far more accurate for the same
    total number of rows t. With two Gaussian factors of equal size, the squared length of a
    sketched unit outer product has variance 4/√t + 4/t with `kron`, and 8/t with `khatri_rao`.

    Args:
        factors: sketches of shapes (tᵢ, dᵢ). Give each its own key, or estimates will be biased.

    Returns:
        A lazy `Sketch` of shape (t₁t₂…, d₁d₂…), with the method `apply_outer`.

    Example:
        >>> first, second = jax.random.split(key)
        >>> S = js.kron(js.srht(first, 8, 1000), js.srht(second, 4, 500))
        >>> S.shape, S.apply_outer(jnp.ones((3, 1000)), jnp.ones((3, 500))).shape
        ((32, 500000), (32,))
    """
    S = Kronecker(_checked("kron", factors))
    inputs.integer("the product of the factors' rows", S.shape[0])
    return S


def khatri_rao(*factors: Sketch) -> TensorSketch:
    """Returns the row-wise Kronecker product of sketches, which sketches outer products cheaply.

    For p factors of t rows each, row i is t^((p−1)/2) times the Kronecker product of the factors'
    rows i. So the sketch of an outer product is the scaled entrywise product of its vectors'
    sketches, and the method `apply_outer` computes it that way. With Gaussian factors, the squared
    length of a sketched unit outer product has mean 1 and variance (3ᵖ − 1)/t.

    Use `gaussian`, `rademacher` or `fast_jl` factors, whose rows are dense and independent. With
    sparse factors, vectors that have only a few large entries tend to give a product of zero. The
    rows of `srht` repeat once t exceeds d rounded up to a power of two, so further rows add
    nothing.

    Args:
        factors: sketches of shapes (t, dᵢ). Give each its own key, or estimates will be biased.

    Returns:
        A lazy `Sketch` of shape (t, d₁d₂…), with the method `apply_outer`.

    Example:
        >>> S = js.khatri_rao(*(js.rademacher(k, 4096, 100) for k in jax.random.split(key)))
        >>> x = jnp.ones(100) / 10
        >>> features = S.apply_outer(x, x)  # for the kernel (x · y)²
        >>> bool(abs(features @ features - 1) < 0.2)
        True
    """
    if len({S.shape[0] for S in _checked("khatri_rao", factors)}) > 1:
        raise ValueError(
            f"khatri_rao needs factors with the same number of rows, got shapes "
            f"{[S.shape for S in factors]}. For factors of different heights, use js.kron."
        )
    return KhatriRao(factors)
