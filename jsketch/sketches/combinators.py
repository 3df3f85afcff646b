"""Sketches made from other sketches."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.inputs import Data, Sparse
from jsketch.kernels.products import tall
from jsketch.kernels.products.coo import coo_product
from jsketch.sketches.base import Sketch
from jsketch.tracing import pytree, static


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
            precision = inputs.product_precision.value
            return tall.along(M, x, axis, transposed=adjoint, precision=precision)
        M, x = M.T if adjoint else M, jnp.moveaxis(x, axis, 0)
        y = coo_product(M.values, x.reshape(len(x), -1), M.rows, M.cols, size=M.shape[0])
        return jnp.moveaxis(y.reshape(-1, *x.shape[1:]), 0, axis)

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        return self.source.map_sparse(A, axis)

    def window(self, offset: Array, size: int) -> Sketch:
        return self.source.window(offset, size)

    def entries(self, dtype: Any) -> Array:
        return self.source.entries(dtype)
