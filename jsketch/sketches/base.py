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
from jsketch.kernels.runtime.zero_copy import can_zero_copy, zero_copy
from jsketch.kernels.sketching.threefry import to_words
from jsketch.sketches import host
from jsketch.sketches.application import apply
from jsketch.types import DTypeLike, Index, MatrixLike, PrecisionLike


class Sketch:
    """A lazy real matrix of shape `(t, d)`, with E[SᵀS] = I.

    It is an immutable pytree, and it pickles.

    | Expression | Meaning |
    |---|---|
    | `S @ A`, `A @ S.T` | reduce the rows or the columns of `A`, as `matmul` would |
    | `S.T @ Y`, `Y @ S` | the adjoint |
    | `S2 @ S1` | a lazy composition |

    Example:
        >>> S = js.sparse_sign(key, 64, 1000)
        >>> (S @ jnp.ones((1000, 3))).shape, (jnp.ones((3, 1000)) @ S.T).shape
        ((64, 3), (3, 64))
    """

    __array_ufunc__ = None  # makes NumPy defer to __rmatmul__
    ndim = 2
    borrows = False  # whether `map` passes its array straight to a kernel, and so needs no copy
    widens = False  # whether `map` takes half precision, and returns float32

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
        if can_zero_copy(A) and (self.borrows or A.ndim == 2):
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
        M = self.matrix.astype(x.dtype)
        if not isinstance(M, Sparse):
            precision = inputs.product_precision.value
            return tall.along(M, x, axis, transposed=adjoint, precision=precision)
        M = M.T if adjoint else M
        x = jnp.moveaxis(x, axis, 0)
        y = coo_product(M.values, x.reshape(len(x), -1), M.rows, M.cols, size=M.shape[0])
        return jnp.moveaxis(y.reshape(-1, *x.shape[1:]), 0, axis)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        return self.source.map_sparse(A, axis)

    def window(self, offset: Array, size: int) -> Sketch:
        return self.source.window(offset, size)

    def entries(self, dtype: DTypeLike) -> Array:
        return self.source.entries(dtype)
