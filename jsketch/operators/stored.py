"""The operator for each form of checked input: dense, sparse and matrix-free."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.floats import by_parts
from jsketch.inputs import MatrixFree, Sparse
from jsketch.kernels.products import tall
from jsketch.kernels.products.coo import coo_product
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
    data: Array

    def matmat(self, X: Array) -> Array:
        return tall.product(self.data, X)

    def rmatmat(self, Y: Array) -> Array:
        return tall.adjoint_product(self.data, Y)

    def gram(self, X: Array) -> Array:
        return tall.gram_product(self.data, X)

    @isolated
    def todense(self) -> Array:
        return jnp.asarray(self.data)

    def rows(self, index: Array) -> Array:
        return jnp.take(self.data, index, 0, mode="clip")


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

    def matmat(self, X: Array) -> Array:
        return _times(self.data, X)

    def rmatmat(self, Y: Array) -> Array:
        return _times(self.data.T, Y.conj()).conj()

    @isolated
    def todense(self) -> Array:
        inputs.dense_size("the dense operator", self.shape, "Use its products instead.")
        return self.data.todense()

    def rows(self, index: Array) -> Array:
        return self.data.take(index)


@pytree
class MatrixFreeOperator(_Stored):
    data: MatrixFree

    def matmat(self, X: Array) -> Array:
        return self.data.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.data.rmatmat(Y)
