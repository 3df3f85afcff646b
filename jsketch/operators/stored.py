"""The operator for each form of checked input: dense, sparse and matrix-free."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.floats import by_parts
from jsketch.inputs import MatrixFree, Sparse
from jsketch.kernels.products import tall
from jsketch.kernels.products.coo import coo_gram, coo_product
from jsketch.kernels.runtime.borrowed import Borrowed
from jsketch.operators.base import Operator
from jsketch.settings import isolated
from jsketch.sketches import Sketch
from jsketch.sketches.application import apply
from jsketch.tracing import pytree


class _Stored(Operator):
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
class DenseOperator(_Stored):
    data: Any  # an array, or inside `in_place` perhaps a `Borrowed`

    @property
    def is_dense(self) -> bool:
        return True

    @property
    def entries(self) -> int:
        return self.data.size

    @property
    def effort(self) -> int:
        return 12 * self.entries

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

    @isolated
    def todense(self) -> Array:
        return (
            self.rows(jnp.arange(self.shape[0]))
            if isinstance(self.data, Borrowed)
            else jnp.asarray(self.data)
        )

    def rows(self, index: Array, axis: int = 0) -> Array:
        if isinstance(self.data, Borrowed):
            return self.data.take(index, axis)
        return jnp.moveaxis(jnp.take(self.data, index, axis, mode="clip"), axis, 0)

    def sketched(self, S: Sketch, axis: int) -> Array:
        whole = isinstance(self.data, Borrowed) and not S.borrows
        return apply(S, self.todense() if whole else self.data, axis=axis)


def _times(A: Sparse, X: Array) -> Array:
    real = jnp.finfo(jnp.result_type(A.values, X)).dtype

    def product(values: Array) -> Array:
        values, size = values.astype(real), A.shape[0]
        return by_parts(lambda x: coo_product(values, x.astype(real), A.rows, A.cols, size=size), X)

    if not jnp.iscomplexobj(A.values):
        return product(A.values)
    a, b = product(A.values.real), product(A.values.imag)
    return lax.complex(a.real - b.imag, a.imag + b.real)


@pytree
class SparseOperator(_Stored):
    data: Sparse

    @property
    def entries(self) -> int:
        return len(self.data.values)

    @property
    def effort(self) -> int:
        return 50 * self.entries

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
        return coo_gram(A.values, A.rows, A.cols, shape=A.shape)

    @isolated
    def todense(self) -> Array:
        inputs.dense_size("the dense operator", self.shape, "Use its products instead.")
        return self.data.todense()

    def rows(self, index: Array, axis: int = 0) -> Array:
        return (self.data.T if axis else self.data).take(index)


@pytree
class MatrixFreeOperator(_Stored):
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
