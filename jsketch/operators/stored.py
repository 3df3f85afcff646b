"""The operator for each form of checked input: dense, sparse and matrix-free."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import entry_point, platform, pytree, static
from jsketch.floats import by_parts
from jsketch.inputs import MatrixFree, Sparse
from jsketch.inputs.sparse import rough_count
from jsketch.kernels.products import tall
from jsketch.kernels.products.coo import coo_gram, coo_product
from jsketch.kernels.runtime.zero_copy import ZeroCopy, loaded, on_kernels
from jsketch.operators.base import Operator, Stored, from_data
from jsketch.sketches import Sketch
from jsketch.sketches.application import apply
from jsketch.sketches.base import DenseSketch, SparseSketch, natural_dtype


class _OfData(Operator):
    data: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    def sketched(self, S: Sketch, axis: int) -> Array:
        return apply(S, self.data, axis=axis)


@pytree
class DenseOperator(_OfData):
    data: Any  # an array, or a `ZeroCopy`

    @property
    def is_dense(self) -> bool:
        return True

    @property
    def has_cheap_gram_matrix(self) -> bool:
        return min(self.shape) <= 256 and platform.on_one_device()  # shards would be gathered

    @property
    def entries(self) -> int:
        return self.data.size

    def product_cost(self, width: int = 1) -> int:
        return (11 + width) * self.entries

    @property
    def H(self) -> Operator:
        return DenseOperator(self.data.T) if isinstance(self.data, ZeroCopy) else super().H

    @property
    def stored(self) -> Stored:
        return Stored(self.data, (), False)

    def own_diagonal(self) -> Array:
        return self.data.diagonal()

    def matmat(self, X: Array) -> Array:
        return tall.product(self.data, X)

    def rmatmat(self, Y: Array) -> Array:
        return tall.adjoint_product(self.data, Y)

    def gram(self, X: Array) -> Array:
        return tall.gram_product(self.data, X)

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        return tall.gram_matrix(self.data, of_columns=of_columns)

    @entry_point
    def todense(self) -> Array:
        return loaded(self.data)

    def rows(self, index: Array, axis: int = 0) -> Array:
        if isinstance(self.data, ZeroCopy):
            return self.data.take(index, axis)
        return jnp.moveaxis(jnp.take(self.data, index, axis, mode="clip"), axis, 0)

    def weighted(self, weights: Array, axis: int) -> Operator:
        return DenseOperator(self.todense() * jnp.expand_dims(weights, 1 - axis))


def item_data(A: Operator, *others: Any) -> Any:
    """Returns the data over which `itemwise` loops. Items that share a large A stay together."""
    return (A, *others) if A.entries is not None and A.entries <= 2**20 else A


def host_view(A: Operator) -> np.ndarray | None:
    """Returns concrete dense data as a zero-copy NumPy array on one CPU, and otherwise None."""
    if isinstance(A, DenseOperator) and platform.on_one_cpu():
        return A.data.view() if isinstance(A.data, ZeroCopy) else np.asarray(A.data)
    return None


def _times(A: Sparse, X: Array) -> Array:
    real = jnp.finfo(jnp.result_type(A.values, X)).dtype

    def product(values: Array) -> Array:
        values = values.astype(real)
        size = A.shape[0]
        return by_parts(lambda x: coo_product(values, x.astype(real), A.rows, A.cols, size=size), X)

    if not jnp.iscomplexobj(A.values):
        return product(A.values)
    a, b = product(A.values.real), product(A.values.imag)
    return lax.complex(a.real - b.imag, a.imag + b.real)


@pytree
class SparseOperator(_OfData):
    data: Sparse

    @property
    def has_cheap_gram_matrix(self) -> bool:
        d, n = sorted(self.shape)
        return d * d <= self.entries <= 32 * n and self.dtype.kind == "f" and on_kernels()

    @property
    def entries(self) -> int:
        return rough_count(len(self.data.values))

    def product_cost(self, width: int = 1) -> int:
        return (30 + 20 * width) * self.entries

    def own_diagonal(self) -> Array:
        A = self.data
        terms = jnp.where(A.rows == A.cols, A.values, 0)
        return jnp.zeros(min(A.shape), A.dtype).at[A.rows].add(terms, mode="drop")

    def matmat(self, X: Array) -> Array:
        return _times(self.data, X)

    def rmatmat(self, Y: Array) -> Array:
        return _times(self.data.T, Y.conj()).conj()

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        if self.dtype.kind == "c":
            return super().gram_matrix(of_columns=of_columns)
        A = self.data if of_columns else self.data.T
        inputs.square_size(A.shape[1])
        return coo_gram(A.values, A.rows, A.cols, shape=A.shape)

    @entry_point
    def todense(self) -> Array:
        return self.data.todense()

    def rows(self, index: Array, axis: int = 0) -> Array:
        return (self.data.T if axis else self.data).take(index)

    def band(self, first: Any, count: int, axis: int = 0) -> Array:
        return (self.data.T if axis else self.data).band(first, count)

    def weighted(self, weights: Array, axis: int) -> Operator:
        A = self.data
        factors = weights.at[A.cols if axis else A.rows].get(mode="clip")
        return SparseOperator(A.with_values(A.values * factors))


@pytree
class MatrixFreeOperator(_OfData):
    data: MatrixFree

    def matmat(self, X: Array) -> Array:
        return self.data.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.data.rmatmat(Y)


@pytree
class HermitianOperator(MatrixFreeOperator):
    @property
    def is_hermitian(self) -> bool:
        return True

    def rmatmat(self, Y: Array) -> Array:
        return self.data.matmat(Y)


@pytree
class SketchOperator(Operator):
    """A lazy sketch that was passed as the matrix."""

    sketch: Sketch
    real: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.sketch.shape

    @property
    def dtype(self) -> np.dtype:
        return self.real

    def matmat(self, X: Array) -> Array:
        return apply(self.sketch, X.astype(jnp.result_type(X, self.real)), axis=0)

    def rmatmat(self, Y: Array) -> Array:
        return SketchOperator(self.sketch.T, self.real).matmat(Y)


def of_sketch(S: Sketch) -> Operator:
    """Returns the operator for a sketch that was passed as the matrix."""
    dtype = natural_dtype(S)
    if isinstance(S, DenseSketch | SparseSketch):
        return from_data(S.sparse_entries(dtype) or S.entries(dtype))
    return SketchOperator(S, dtype)


from_data.register(object, DenseOperator)
from_data.register(Sparse, SparseOperator)
from_data.register(MatrixFree, MatrixFreeOperator)
