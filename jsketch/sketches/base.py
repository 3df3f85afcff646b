"""The `Sketch` type, and its stored, transposed, composed, sliced and cached forms."""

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
    """The `values` attribute of a lazy sketch, which raises an error when it is read.

    This is a descriptor and not a property, so that a subclass can have a field named `values`.
    """

    def __get__(self, S: object, owner: type | None = None) -> Array:
        raise AttributeError(_LAZY)


class Sketch:
    """A real matrix S of shape `(t, d)`, usually random, that maps vectors of length d to length t.

    Make a sketch with a family such as `sparse_sign`, `srht` or `gaussian`. These sketches are
    lazy: they compute their entries from the key when applied, and never store the matrix. They are
    scaled so that E[SᵀS] = I, which preserves inner products on average. To store the entries, for
    example to train them, use `explicit` or `as_sketch`.

    A sketch is an immutable pytree, so it can pass through `jit`, `vmap` and `scan`, and it can be
    pickled. With the key held fixed, it is an ordinary linear map, which `grad` differentiates
    exactly.

    | Expression | Meaning |
    |---|---|
    | `S @ A` | reduces the d rows of `A` to t, with the shape rules of `matmul` |
    | `A @ S.T` | reduces the d columns of `A` to t |
    | `S.T @ Y`, `Y @ S` | apply the transpose, which maps length t back to length d |
    | `S2 @ S1` | a lazy sketch that applies `S1` and then `S2` |
    | `S.values` | a stored sketch's entries: a (t, d) array, or a vector if it is sparse |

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
        """The pair `(t, d)`, for a sketch that maps vectors of length d to length t."""
        raise NotImplementedError

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        """Multiplies one axis of `x` by the matrix. Define this and `shape` in your own subclass.

        To use a sketch, call `apply` or `@` instead, which check and convert their input.

        Args:
            x: a real JAX array. It is not checked.
            axis: the axis of `x` to multiply. Its length is d, or t if `adjoint` is true.
            adjoint: whether to apply the transpose of the matrix.

        Returns:
            An array of the shape of `x`, but with length t along `axis`, or d if `adjoint` is true.
        """
        raise NotImplementedError

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        """Hook: applies the sketch along one axis of a real sparse matrix, with a dense result.

        This default makes `A` dense, which suits a sketch whose result is at least that large.
        """
        return self.map(A.todense(), axis, False)

    def window(self, offset: Array, size: int) -> "Sketch":
        """Hook: returns `size` columns from column `offset` on, with no checks.

        `offset` is a 64-bit position, given as a pair of 32-bit words.
        """
        return Window(self, offset, size)

    def entries(self, dtype: DTypeLike) -> Array:
        """Hook: returns the matrix as a dense (t, d) array."""
        t, d = self.shape
        return self.map(jnp.eye(min(t, d), dtype=dtype), int(t < d), t < d)

    def sparse_entries(self, dtype: DTypeLike) -> Sparse | None:
        """Hook: returns the matrix in sparse form, or None if the sketch is not sparse."""
        return None

    def cache(self, dtype: DTypeLike) -> "Sketch":
        """Hook: returns an equal sketch that stores whatever makes it faster to apply."""
        return self

    @property
    def T(self) -> "Sketch":
        """The transpose, as a sketch of shape (d, t). No entries are computed."""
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
        """Applies the sketch along any axis of `A`, which changes that axis's length from d to t.

        For a matrix, `S.apply(A)` is `S @ A` and `S.apply(A, -1)` is `A @ S.T`. Use this method to
        choose the axis, the precision or the result's dtype. It is also the way to compute
        `A @ S.T` when `A` is a BCOO array, a pandas frame or a lineax operator, because the `@` of
        those types does not defer to a sketch.

        Args:
            A: a dense or sparse array, or an operator, of length d along `axis`.
            axis: the axis of `A` to reduce.
            precision: the precision of matrix products with dense data, given as for `jax.lax.dot`.
                None is full precision. `"default"` lets a GPU or TPU round to TF32 or bfloat16.
            dtype: the dtype of the result. None keeps the dtype of `A`, but widens half precision
                to float32. Sums are always accumulated in float32 or wider.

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
        """Checks array input. A memory map stays an array, so that kernels can read it in place."""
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
        """Applies the sketch to checked data: with no copy, in blocks, or whole, as suits `A`."""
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
        """Returns the block of columns `S[:, start : start + size]`, as a sketch.

        Use it to sketch a matrix in pieces: `S @ A` is the sum of
        `S.columns(start, len(block)) @ block` over the blocks of rows of `A`.

        Args:
            start: the index of the first column. It may be traced, but a traced value is not
                checked, so the caller must keep the block inside the sketch.
            size: the number of columns, which is static under `jit`.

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
                f"{self.shape}. Lower start or size, so that their sum is at most {d}."
            )
        return self.window(inputs.position("start", start) if traced else to_words(first), size)  # type: ignore[arg-type]

    @entry_point
    def materialize(self, dtype: DTypeLike | None = None) -> "Sketch":
        """Returns an equal sketch that caches its entries, to speed up many small applications.

        Some sketches have no cache and are returned unchanged, such as `tiled` and a large `srht`.
        To read or train the entries, use `explicit` instead.

        Args:
            dtype: the dtype of the cached entries. The default is JAX's default float. Data of a
                wider dtype bypasses the cache, and so loses no accuracy.

        Returns:
            A sketch of shape (t, d).
        """
        return self.cache(inputs.real_dtype(dtype))

    @entry_point
    def todense(self, dtype: DTypeLike | None = None) -> Array:
        """Returns the matrix as a dense array. More than 2³¹ entries raise a `ValueError`.

        Args:
            dtype: a real floating-point dtype. The default is JAX's default float.

        Returns:
            An array of shape (t, d).
        """
        inputs.dense_size("the dense sketch", self.shape, "Apply it with @, or take .columns().")
        return _entries(self, dtype=inputs.real_dtype(dtype))

    @entry_point
    def explicit(self, dtype: DTypeLike | None = None) -> "Sketch":
        """Returns an equal sketch that stores its entries, so `values` can be read and trained.

        The stored sketch is sparse for `sparse_sign`, `countsketch`, `sampling` and a sparse
        `as_sketch`, and for their transposes and blocks of columns. Every other sketch, including a
        composition, is stored as a dense matrix.

        Args:
            dtype: the dtype of the stored values. By default a stored sketch keeps its dtype, and a
                lazy sketch gets JAX's default float.

        Returns:
            A stored sketch of shape (t, d), of the kind that `as_sketch` returns.

        Example:
            >>> js.countsketch(key, 8, 100).explicit().values.shape
            (100,)
        """
        dtype = natural_dtype(self) if dtype is None else inputs.real_dtype(dtype)
        return _explicit(self, dtype=dtype)

    def with_values(self, values: ArrayLike) -> "Sketch":
        """Returns a copy of a stored sketch, with `values` in place of its stored entries.

        Products with the new sketch are differentiable with respect to `values`, so this is how a
        sketch is trained. A lazy sketch raises a `TypeError`: call `explicit` on it first.

        Args:
            values: real numbers, of the shape of `S.values`.

        Returns:
            A sketch of shape (t, d). A sparse sketch keeps its sparsity pattern, and its
            derivatives are sparse too.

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
    """Returns the dtype of a stored sketch's values, or JAX's default float for a lazy sketch."""
    S = S.source if isinstance(S, Transpose) else S
    return inputs.real_dtype(S.values.dtype if isinstance(S, _Stored) else None)


def stored(M: Data) -> Sketch:
    """Wraps a checked, real matrix, dense or sparse, as a `Sketch`."""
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
        """Returns the values in `dtype`. More than `axes` axes mean a batch, which is an error."""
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
    """Returns `size` columns of M from `offset` on. Columns past the end of M are zero."""
    return jnp.take(M, offset[0] + jnp.arange(size, dtype=np.uint32), -1, fill_value=0)


@pytree
class SparseSketch(_Stored):
    """A stored sparse sketch, in the coordinate format of `Sparse`."""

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
        """Keeps all the values, and marks the entries outside the window as padding."""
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
    """A block of columns of `source`, applied by padding the input with zeros.

    This is the fallback for a sketch that cannot make a block of its columns directly.
    """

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
    """A lazy sketch, `source`, together with a stored copy of its matrix."""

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
