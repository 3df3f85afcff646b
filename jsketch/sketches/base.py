"""The `Sketch` type, with the sketches that its methods make from others."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point, is_eager, pytree, static
from jsketch.inputs import Data, Sparse
from jsketch.kernels.products import tall
from jsketch.kernels.products.coo import coo_product
from jsketch.kernels.products.sparse_pairs import sparse_product
from jsketch.kernels.runtime.zero_copy import can_zero_copy, zero_copy
from jsketch.kernels.sketching.threefry import to_words
from jsketch.sketches import host
from jsketch.sketches.application import apply
from jsketch.types import ArrayLike, DTypeLike, Index, MatrixLike, PrecisionLike

_LAZY = (
    "this sketch is lazy, and stores no values. S.explicit() is the same matrix, stored. If S is "
    "made of other sketches, train their values instead, and build S from them in the loss."
)


class _NoValues:
    """Unlike a property, it leaves a subclass free to have a field of the same name."""

    def __get__(self, S: object, owner: type | None = None) -> Array:
        raise AttributeError(_LAZY)


class Sketch:
    """A real matrix of shape `(t, d)`. Those of our families are lazy, and have E[SᵀS] = I.

    It is an immutable pytree, and it pickles. `as_sketch` and `explicit` give stored ones.

    | Expression | Meaning |
    |---|---|
    | `S @ A`, `A @ S.T` | reduce the rows or the columns of `A`, as `matmul` would |
    | `S.T @ Y`, `Y @ S` | the adjoint |
    | `S2 @ S1` | a lazy composition |
    | `S.values` | the stored entries: a (t, d) array, or a vector if the sketch is sparse |

    Example:
        >>> S = js.sparse_sign(key, 64, 1000)
        >>> (S @ jnp.ones((1000, 3))).shape, (jnp.ones((3, 1000)) @ S.T).shape
        ((64, 3), (3, 64))
    """

    __array_ufunc__ = None  # makes NumPy defer to __rmatmul__
    ndim = 2
    reads_in_place = False  # whether `map` passes its array straight to a kernel, with no copy
    borrows = property(lambda self: self.reads_in_place)  # the released name
    widens = False  # whether `map` takes half precision, and returns float32
    values: Any = _NoValues()

    # A family gives `shape` and `map`. It overrides the other hooks where it can do better.

    @property
    def shape(self) -> tuple[int, int]:
        """`(t, d)`."""
        raise NotImplementedError

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        """What a family of your own must define, beside `shape`. To use a sketch, call `apply`.

        Args:
            x: a real JAX array. Nothing is checked.
            axis: one of length d, or of length t if `adjoint`.
            adjoint: whether to apply the transpose.

        Returns:
            `x` with the matrix applied along that axis.
        """
        raise NotImplementedError

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        """Hook: reduces one axis of a real sparse matrix.

        This default suits a map whose output is no smaller than the data made dense.
        """
        return self.map(A.todense(), axis, False)

    def window(self, offset: Array, size: int) -> "Sketch":
        """Hook: `size` columns from `offset`, a pair of 32-bit words. Nothing is checked."""
        return Window(self, offset, size)

    def entries(self, dtype: DTypeLike) -> Array:
        """Hook: the matrix."""
        t, d = self.shape
        return self.map(jnp.eye(min(t, d), dtype=dtype), int(t < d), t < d)

    def sparse_entries(self, dtype: DTypeLike) -> Sparse | None:
        """Hook: the matrix if it is sparse, and otherwise None."""
        return None

    def cache(self, dtype: DTypeLike) -> "Sketch":
        """Hook: a sketch that stores whatever makes it faster to apply."""
        return self

    @property
    def T(self) -> "Sketch":
        """The lazy transpose."""
        return Transpose(self)

    @entry_point
    def apply(
        self,
        A: MatrixLike,
        axis: int = 0,
        *,
        precision: PrecisionLike = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """Applies the sketch along any axis of `A`.

        `S.apply(A, -1)` is `A @ S.T`. Use it when `A` is a BCOO array, a pandas frame or
        a lineax operator, whose own `@` does not give way to other types.

        Args:
            A: a dense or sparse array, or an operator.
            axis: the axis of length d.
            precision: that of the products with dense data, as in `jax.lax.dot`. None is
                full precision. `"default"` lets a GPU or TPU round to TF32 or bfloat16.
            dtype: the result's. None keeps that of `A`, but float32 at least. Sums are in
                float32 at least, whatever it is.

        Returns:
            A dense array of the shape of `A`, with t in place of d along `axis`.
        """
        dtype = inputs.result_dtype(dtype)
        with inputs.at_precision(precision):
            if inputs.is_operator(A):
                A = inputs.for_result("A", inputs.operator("A", A), dtype)
                out = apply(self, A, axis=self._checked_axis(A, axis))
            else:
                A = inputs.for_result("A", self._checked(A), dtype)
                out = self._apply(A, axis)
        return inputs.as_result(out, dtype)

    def _checked(self, A: Any) -> Data:
        """A memory map stays an array, which the kernels may read in place."""
        A = A if isinstance(A, Array | np.ndarray) else inputs.in_blocks("A", A, self, axes=1)
        return inputs.data("A", A, convert=False, item=2)

    def _checked_axis(self, A: Any, axis: int) -> int:
        axis = inputs.axis(axis, A.shape)
        if A.shape[axis] != self.shape[1]:
            raise ValueError(
                f"A has shape {A.shape}, but a sketch of shape {self.shape} needs length "
                f"{self.shape[1]} along axis {axis}. S @ A reduces rows, and A @ S.T columns."
            )
        return axis

    def _apply(self, A: Data, axis: int) -> Array:
        axis = self._checked_axis(A, axis)
        if isinstance(A, inputs.RowBlocks):
            return host.apply_in_blocks(self, A, axis)
        if can_zero_copy(A) and (self.reads_in_place or A.ndim == 2):
            return apply(self, zero_copy(A), axis=axis)  # type: ignore[arg-type]
        if host.is_large(A) and is_eager(self):
            reader, transposed = host.reader_of("A", A)  # type: ignore[arg-type]
            out = host.apply_in_blocks(self, reader, A.ndim - 1 - axis if transposed else axis)
            return out.T if transposed else out
        A = A if isinstance(A, Array) else inputs.data("A", A, item=2)
        inputs.rows.warn_if_loaded("A", A)
        return apply(self, A, axis=axis)

    @entry_point
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Sketch):
            if self.shape[1] != other.shape[0]:
                raise ValueError(
                    f"cannot compose sketches of shapes {self.shape} and {other.shape}: "
                    f"the first needs as many columns as the second has rows."
                )
            return Product(self, other)
        if inputs.is_operator(other):
            return self.apply(other, 0)
        A = self._checked(other)
        return self._apply(A, max(0, A.ndim - 2))

    def __rmatmul__(self, other: Any) -> Array:
        return self.T.apply(other, -1)

    @entry_point
    def columns(self, start: Index, size: int) -> "Sketch":
        """The block `S[:, start : start + size]`, as a sketch.

        `start` may be traced, and then the caller must keep the block inside the sketch.

        Returns:
            A sketch of shape (t, size).
        """
        d = self.shape[1]
        size = inputs.length("size", size)
        traced = not inputs.is_concrete(start)
        first = 0 if traced else inputs.integer("start", start, least=0, most=inputs.MAX_COLUMNS)
        if first + size > d:
            raise ValueError(
                f"start + size is {first} + {size}, past the last column of a sketch of shape "
                f"{self.shape}."
            )
        return self.window(inputs.position("start", start) if traced else to_words(first), size)  # type: ignore[arg-type]

    @entry_point
    def materialize(self, dtype: DTypeLike | None = None) -> "Sketch":
        """The same sketch with its entries cached, for many small applications.

        Args:
            dtype: the cache's precision. The default is JAX's default float. Wider data
                bypasses the cache.

        Returns:
            A sketch of shape (t, d).
        """
        return self.cache(inputs.real_dtype(dtype))

    @entry_point
    def todense(self, dtype: DTypeLike | None = None) -> Array:
        """The matrix, in `dtype` or JAX's default float.

        Returns:
            An array of shape (t, d).
        """
        inputs.dense_size("the dense sketch", self.shape, "Apply it with @, or take .columns().")
        return _entries(self, dtype=inputs.real_dtype(dtype))

    @entry_point
    def explicit(self, dtype: DTypeLike | None = None) -> "Sketch":
        """The same matrix with its entries stored, so that `values` can be read and trained.

        It is sparse for `sparse_sign`, `countsketch`, `sampling` and a sparse `as_sketch`, and for
        their transposes and blocks of columns. Any other sketch, a composition too, becomes dense.

        Args:
            dtype: that of the values. The default is the one they have, or for a lazy sketch JAX's
                default float.

        Returns:
            A sketch of shape (t, d), like one from `as_sketch`.

        Example:
            >>> js.countsketch(key, 8, 100).explicit().values.shape
            (100,)
        """
        dtype = natural_dtype(self) if dtype is None else inputs.real_dtype(dtype)
        return _explicit(self, dtype=dtype)

    def with_values(self, values: ArrayLike) -> "Sketch":
        """A sketch with other `values` in the same places. Results are differentiable in them.

        Args:
            values: real numbers, of the shape of `S.values`.

        Returns:
            A sketch of shape (t, d). A sparse one stays sparse, in derivatives too.

        Example:
            >>> S = js.countsketch(key, 8, 100).explicit()
            >>> jax.grad(lambda v: (S.with_values(v) @ jnp.ones(100)).sum())(S.values).shape
            (100,)
        """
        raise TypeError(_LAZY)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    def __getstate__(self) -> dict[str, Any]:
        # Plain words outlive JAX's own pickled form of a key.
        def plain(x: Any) -> Any:
            return np.asarray(jax.random.key_data(x) if inputs.is_typed_key(x) else x)

        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]
        return {name: plain(x) if isinstance(x, Array) else x for name, x in fields.items()}


@compiled
def _entries(S: Sketch, *, dtype: Any) -> Array:
    return S.entries(dtype)


@compiled
def _explicit(S: Sketch, *, dtype: Any) -> Sketch:
    return stored(S.sparse_entries(dtype) or S.todense(dtype))


def natural_dtype(S: Sketch) -> np.dtype:
    """That of a stored sketch's values, and JAX's default float for a lazy one."""
    S = S.source if isinstance(S, Transpose) else S
    return inputs.real_dtype(S.values.dtype if isinstance(S, _Stored) else None)


def stored(M: Data) -> Sketch:
    """The sketch that is this checked, real matrix."""
    if isinstance(M, Sparse):
        return SparseSketch(M.values, M.rows, M.cols, *M.shape)
    return DenseSketch(M)


@pytree
class _Stored(Sketch):
    values: Array

    @entry_point
    def with_values(self, values: ArrayLike) -> Sketch:
        return dataclasses.replace(self, values=_checked_values(values, self.values.shape))

    def _one(self, axes: int, dtype: DTypeLike) -> Array:
        """The values in `dtype`. They have so many axes, unless `vmap` has stacked sketches."""
        if self.values.ndim > axes:
            raise ValueError("S is a batch of sketches. Map over it with jax.vmap.")
        return self.values.astype(dtype)


def _checked_values(values: Any, shape: tuple[int, ...]) -> Array:
    values = inputs.array("values", values)
    inputs.require_real("values", values)
    if values.shape != shape:
        raise ValueError(f"values must have the shape {shape} of S.values, got {values.shape}.")
    return jnp.asarray(values)


@pytree
class DenseSketch(_Stored):
    """A sketch whose `values` are its matrix."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        precision = inputs.product_precision.value
        return tall.along(self.entries(x.dtype), x, axis, transposed=adjoint, precision=precision)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        A = A.T if axis else A
        out = coo_product(A.values, self.entries(A.dtype).T, A.cols, A.rows, size=A.shape[1])
        return out if axis else out.T

    def window(self, offset: Array, size: int) -> Sketch:
        return DenseSketch(_columns(self.values, offset, size=size))

    def entries(self, dtype: DTypeLike) -> Array:
        return self._one(2, dtype)


@compiled
def _columns(M: Array, offset: Array, *, size: int) -> Array:
    """Those past the end of M are zero."""
    return jnp.take(M, offset[0] + jnp.arange(size, dtype=np.uint32), -1, fill_value=0)


@pytree
class SparseSketch(_Stored):
    """A sketch with `values` at `rows` and `cols`, which are as in `Sparse`."""

    rows: Array
    cols: Array
    t: int = static()
    d: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.t, self.d

    @property
    def T(self) -> Sketch:
        return SparseSketch(self.values, self.cols, self.rows, self.d, self.t)

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        M = self.sparse_entries(x.dtype)
        M = M.T if adjoint else M
        x = jnp.moveaxis(x, axis, 0)
        y = coo_product(M.values, x.reshape(len(x), -1), M.rows, M.cols, size=M.shape[0])
        return jnp.moveaxis(y.reshape(-1, *x.shape[1:]), 0, axis)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        if self.t >= self.d:  # the result is no smaller than the data made dense
            return super().map_sparse(A, axis)
        out = sparse_product(self.sparse_entries(A.dtype), A.T if axis else A)
        return out.T if axis else out

    def window(self, offset: Array, size: int) -> Sketch:
        """It keeps all the values, and marks those of other columns as padding."""
        local = self.cols.astype(np.uint32) - offset[0]
        inside = (local < size) & (self.cols < self.d)
        cols = jnp.where(inside, local, size).astype(np.int32)
        return dataclasses.replace(self, cols=cols, d=size)

    def entries(self, dtype: DTypeLike) -> Array:
        return self.sparse_entries(dtype).todense()

    def sparse_entries(self, dtype: DTypeLike) -> Sparse:
        return Sparse(self._one(1, dtype), self.rows, self.cols, self.shape)


@pytree
class Transpose(Sketch):
    source: Sketch

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[::-1]

    @property
    def T(self) -> Sketch:
        return self.source

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        return self.source.map(x, axis, not adjoint)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        if isinstance(self.source, DenseSketch):
            return DenseSketch(self.entries(A.dtype)).map_sparse(A, axis)
        return super().map_sparse(A, axis)

    @property
    def values(self) -> Array:
        return self.source.values.T

    @entry_point
    def with_values(self, values: ArrayLike) -> Sketch:
        if not isinstance(self.source, _Stored):
            return super().with_values(values)
        return self.source.with_values(_checked_values(values, self.shape).T).T

    def sparse_entries(self, dtype: DTypeLike) -> Sparse | None:
        M = self.source.sparse_entries(dtype)
        return M and M.T

    def entries(self, dtype: DTypeLike) -> Array:
        return self.source.entries(dtype).T

    def cache(self, dtype: DTypeLike) -> Sketch:
        return self.source.cache(dtype).T


@pytree
class Product(Sketch):
    outer: Sketch
    inner: Sketch

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    @property
    def T(self) -> Sketch:
        return Product(self.inner.T, self.outer.T)

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        first, second = (self.outer, self.inner) if adjoint else (self.inner, self.outer)
        return second.map(first.map(x, axis, adjoint), axis, adjoint)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        return self.outer.map(self.inner.map_sparse(A, axis), axis, False)

    def window(self, offset: Array, size: int) -> Sketch:
        return Product(self.outer, self.inner.window(offset, size))

    def cache(self, dtype: DTypeLike) -> Sketch:
        return Product(self.outer.cache(dtype), self.inner.cache(dtype))


@pytree
class Window(Sketch):
    """Columns of a sketch that has no cheaper way to give them than padding with zeros."""

    source: Sketch
    offset: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.size

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        index = self.offset[0] + jnp.arange(self.size, dtype=np.uint32)
        if adjoint:
            return jnp.take(self.source.map(x, axis, True), index, axis, fill_value=0)
        x = jnp.moveaxis(x, axis, 0)
        padded = (
            jnp.zeros((self.source.shape[1], *x.shape[1:]), x.dtype).at[index].set(x, mode="drop")
        )
        return self.source.map(jnp.moveaxis(padded, 0, axis), axis, False)

    def sparse_entries(self, dtype: DTypeLike) -> Sparse | None:
        M = self.source.sparse_entries(dtype)
        return M and stored(M).window(self.offset, self.size).sparse_entries(dtype)


@pytree
class Cached(Sketch):
    """A sketch with its matrix stored beside it."""

    source: Sketch
    matrix: Data

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        if x.dtype.itemsize > self.matrix.dtype.itemsize:
            return self.source.map(x, axis, adjoint)
        return stored(self.matrix).map(x, axis, adjoint)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        return self.source.map_sparse(A, axis)

    def window(self, offset: Array, size: int) -> Sketch:
        return self.source.window(offset, size)

    def entries(self, dtype: DTypeLike) -> Array:
        return self.source.entries(dtype)

    def sparse_entries(self, dtype: DTypeLike) -> Sparse | None:
        return self.source.sparse_entries(dtype)
