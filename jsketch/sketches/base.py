"""The `Sketch` type."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.inputs import Data, Sparse
from jsketch.kernels.runtime.borrowed import can_borrow
from jsketch.kernels.sketching.threefry import to_words
from jsketch.settings import isolated
from jsketch.sketches import host
from jsketch.sketches.application import apply
from jsketch.tracing import compiled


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
    borrows = False  # whether `map` passes its array straight to a kernel, which can borrow it
    widens = False  # whether `map` takes half precision, and returns float32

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
        return _combinators().Window(self, offset, size)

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
        return _combinators().Transpose(self)

    @isolated
    def apply(self, A: Any, axis: int = 0, *, precision: Any = None, dtype: Any = None) -> Array:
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
        return inputs.data("A", A, convert=False)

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
        if self.borrows and can_borrow(A) and inputs.is_eager(self):
            return host.apply_in_place(apply, self, A, axis)
        if host.is_large(A):
            return host.apply_in_blocks(apply, self, A, axis)
        return apply(self, A if isinstance(A, Array) else inputs.data("A", A), axis=axis)

    @isolated
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Sketch):
            if self.shape[1] != other.shape[0]:
                raise ValueError(
                    f"cannot compose sketches of shapes {self.shape} and {other.shape}: "
                    f"the first needs as many columns as the second has rows."
                )
            return _combinators().Product(self, other)
        if inputs.is_operator(other):
            return self.apply(other, 0)
        A = self._checked(other)
        return self._apply(A, max(0, A.ndim - 2))

    def __rmatmul__(self, other: Any) -> Array:
        return self.T.apply(other, -1)

    @isolated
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

    @isolated
    def materialize(self, dtype: Any = None) -> "Sketch":
        """The same sketch with its entries cached, for many small applications.

        Args:
            dtype: the cache's precision. The default is JAX's default float. Wider data
                bypasses the cache.
        """
        return self.cache(inputs.real_dtype(dtype))

    @isolated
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


@compiled
def _entries(S: Sketch, *, dtype: Any) -> Array:
    return S.entries(dtype)


@functools.cache
def _combinators() -> Any:
    """They subclass `Sketch`, so they are imported on first use."""
    from jsketch.sketches import combinators

    return combinators


def __getattr__(name: str) -> Any:
    """Stored pickles look for the combinators in this module."""
    if name in ("Cached", "Product", "Transpose", "Window"):
        return getattr(_combinators(), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
