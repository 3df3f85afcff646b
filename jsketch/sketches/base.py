"""The `Sketch` type, and the views that any sketch has."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.inputs import Data, Sparse
from jsketch.kernels.products import tall
from jsketch.kernels.products.coo import coo_product
from jsketch.kernels.sketching.threefry import to_words
from jsketch.sketches import host
from jsketch.tracing import compiled, pytree, static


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
    # (S, A, axis) for a matrix-free A. Operators are built on sketches, so they fill this in.
    on_operator: ClassVar[Callable[["Sketch", Any, int], Array]]

    # A family gives `shape` and `map`. It overrides the other hooks where it can do better.

    @property
    def shape(self) -> tuple[int, int]:
        """`(t, d)`."""
        raise NotImplementedError

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        """Hook: applies the matrix or its transpose along an axis of a real array."""
        raise NotImplementedError

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        """Hook: reduces one axis of a real sparse matrix.

        This default suits a map whose output is no smaller than the data made dense.
        """
        return self.map(A.todense(), axis, False)

    def window(self, offset: Array, size: int) -> "Sketch":
        """Hook: `size` columns from `offset`, a pair of 32-bit words. Nothing is checked."""
        return Window(self, offset, size)

    def entries(self, dtype: Any) -> Array:
        """Hook: the matrix."""
        t, d = self.shape
        return self.map(jnp.eye(min(t, d), dtype=dtype), int(t < d), t < d)

    def cache(self, dtype: Any) -> "Sketch":
        """Hook: a sketch that stores whatever makes it faster to apply."""
        return self

    @property
    def T(self) -> "Sketch":
        """The lazy transpose."""
        return Transpose(self)

    def apply(self, A: Any, axis: int = 0) -> Array:
        """Applies the sketch along any axis of `A`.

        `S.apply(A, -1)` is `A @ S.T`. Use it when `A` is a BCOO array, a pandas frame or
        a lineax operator, whose own `@` does not give way to other types.
        """
        if inputs.is_operator(A):
            return Sketch.on_operator(self, A, axis)
        return self._apply(inputs.data("A", A, convert=False), axis)

    def _apply(self, A: Data, axis: int) -> Array:
        axis = inputs.axis(axis, A.shape)
        if A.shape[axis] != self.shape[1]:
            raise ValueError(
                f"A has shape {A.shape}, but a sketch of shape {self.shape} needs length "
                f"{self.shape[1]} along axis {axis}. S @ A reduces rows, and A @ S.T columns."
            )
        if host.is_large(A):
            return host.apply_in_blocks(apply, self, A, axis)
        return apply(self, inputs.data("A", A), axis=axis)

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
        A = inputs.data("A", other, convert=False)
        return self._apply(A, max(0, A.ndim - 2))

    def __rmatmul__(self, other: Any) -> Array:
        return self.T.apply(other, -1)

    def columns(self, start: Any, size: int) -> "Sketch":
        """The block `S[:, start : start + size]`, as a sketch.

        `start` may be traced, and then the caller must keep the block inside the sketch.
        """
        d, size = self.shape[1], inputs.length("size", size)
        traced = not inputs.is_concrete(start)
        first = 0 if traced else inputs.integer("start", start, least=0, most=inputs.MAX_COLUMNS)
        if first + size > d:
            raise ValueError(
                f"start + size is {first} + {size}, past the last column of a sketch of shape "
                f"{self.shape}."
            )
        return self.window(inputs.position("start", start) if traced else to_words(first), size)  # type: ignore[arg-type]

    def materialize(self, dtype: Any = None) -> "Sketch":
        """The same sketch with its entries cached, for many small applications.

        Args:
            dtype: the cache's precision. The default is JAX's default float. Wider data
                bypasses the cache.
        """
        return self.cache(inputs.real_dtype(dtype))

    def todense(self, dtype: Any = None) -> Array:
        """The matrix, in `dtype` or JAX's default float."""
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


SketchMaker = Callable[[Array, int, int], Sketch]


def build(sketch: SketchMaker, key: Array, t: Any, d: int) -> Sketch:
    """Calls a `sketch=` argument, and checks what it returns."""
    if not callable(sketch):
        raise TypeError(
            f"sketch must be a function (key, t, d) -> Sketch, such as js.srht; got {sketch!r}."
        )
    shape = inputs.sketch_rows(t)[0], d
    S = sketch(key, t, d)
    if not isinstance(S, Sketch):
        raise TypeError(f"sketch must return a Sketch, got {type(S).__name__}.")
    if S.shape != shape:
        raise ValueError(f"sketch returned shape {S.shape} when asked for {shape}.")
    return S


def require_sketch(S: Any) -> Sketch:
    if not isinstance(S, Sketch):
        raise TypeError(
            f"S must be a Sketch, such as js.sparse_sign(key, t, d); got {type(S).__name__}."
        )
    return S


def by_parts(linear: Callable[[Array], Array], x: Array) -> Array:
    """Extends a real linear map to complex data."""
    return lax.complex(linear(x.real), linear(x.imag)) if jnp.iscomplexobj(x) else linear(x)


@compiled
def apply(S: Sketch, A: Data, *, axis: int) -> Array:
    """`S` along an axis of checked data."""
    if not isinstance(A, Sparse):
        return by_parts(lambda x: S.map(x, axis, False), A)
    if A.ndim == 1:
        return apply(S, A.as_column(), axis=0)[:, 0]
    if A.shape[1 - axis] > inputs.MAX_ROWS:
        inputs.dense_size("the result", (S.shape[0], A.shape[1 - axis]), "Reduce the long axis.")
    return by_parts(lambda values: S.map_sparse(A.with_values(values), axis), A.values)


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

    def entries(self, dtype: Any) -> Array:
        return self.source.entries(dtype).T

    def cache(self, dtype: Any) -> Sketch:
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

    def cache(self, dtype: Any) -> Sketch:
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
            return tall.along(M, x, axis, transposed=adjoint)
        M, x = M.T if adjoint else M, jnp.moveaxis(x, axis, 0)
        y = coo_product(M.values, x.reshape(len(x), -1), M.rows, M.cols, size=M.shape[0])
        return jnp.moveaxis(y.reshape(-1, *x.shape[1:]), 0, axis)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        return self.source.map_sparse(A, axis)

    def window(self, offset: Array, size: int) -> Sketch:
        return self.source.window(offset, size)

    def entries(self, dtype: Any) -> Array:
        return self.source.entries(dtype)
