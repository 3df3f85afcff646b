"""Sketches with a few random signs in each column."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled, pytree, static
from jsketch.inputs import Sparse
from jsketch.kernels.sketching import sparse_sign as kernel
from jsketch.sketches.base import Cached, Sketch
from jsketch.sketches.stream import Keyed


@pytree
class SparseSign(Keyed):
    nnz: int = static()
    reads_in_place = widens = True

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        form = {"size": self.shape[adjoint], "terms": self.nnz}
        form["precision"] = inputs.product_precision.value
        return self.checked(kernel.sparse_sign(x, self.seed(), axis=axis, adjoint=adjoint, **form))

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        A = A.T if axis else A
        sizes = {"t": self.t, "d": self.d, "size": A.shape[1], "terms": self.nnz}
        return self.checked(
            kernel.coo_sparse_sign(
                A.values, self.seed(), A.cols, A.rows, kept_first=axis == 1, **sizes
            )
        )

    def entries(self, dtype: Any) -> Array:
        return _as_sparse(self, dtype=dtype).todense()

    def sparse_entries(self, dtype: Any) -> Sparse:
        inputs.dense_size("the stored entries", (self.nnz, self.d), "Take .columns() first.")
        return _as_sparse(self, dtype=dtype)

    def cache(self, dtype: Any) -> Sketch:
        inputs.dense_size("the cache", (self.nnz, self.d), "Use the sketch as it is.")
        return Cached(self, _as_sparse(self, dtype=dtype))


@compiled
def _as_sparse(S: SparseSign, *, dtype: Any) -> Sparse:
    rows, values = kernel.entries(S.seed(), blocks.span(0, S.d), dtype, terms=S.nnz)
    columns = jnp.repeat(jnp.arange(S.d, dtype=np.int32), S.nnz)
    return Sparse(S.checked(values).T.ravel(), rows.T.ravel(), columns, S.shape)


def sparse_sign(key: Array, t: int, d: int, *, nnz: int = 4) -> Sketch:
    """A sketch with `nnz` entries ±1/√nnz in each column, in distinct rows.

    It costs `nnz` additions for each stored entry of the data, whatever `t` is. It has
    the variance of `rademacher`, but on data whose mass sits in few coordinates one
    collision costs an error of 1/nnz, so small errors there need a larger `nnz`.

    Args:
        key: a PRNG key.
        t: the number of rows, below 2³¹.
        d: the number of columns, up to 2⁴⁰.
        nnz: entries in each column. A column holds at most `t`.

    Returns:
        A lazy `Sketch` of shape (t, d).

    References:
        Kane and Nelson (2014), Sparser Johnson-Lindenstrauss Transforms.
            https://doi.org/10.1145/2559902

    Example:
        >>> (js.sparse_sign(key, 16, 3).todense() != 0).sum(0).tolist()
        [4, 4, 4]
    """
    fields = Keyed.fields(key, t, d)
    return SparseSign(*fields, min(inputs.integer("nnz", nnz), fields[3]))


def countsketch(key: Array, t: int, d: int) -> Sketch:
    """`sparse_sign` with one entry in each column (Clarkson and Woodruff, 2013).

    It is the fastest sketch. To keep a k-dimensional subspace of coherent data it
    needs `t` of order k², where the other families need about k log k.

    Returns:
        A lazy `Sketch` of shape (t, d).

    References:
        Clarkson and Woodruff (2013), Low Rank Approximation and Regression in Input Sparsity Time.
            https://arxiv.org/abs/1207.6365

    Example:
        >>> float(jnp.linalg.norm(js.countsketch(key, 8, 100) @ jnp.eye(100)[0]))
        1.0
    """
    return sparse_sign(key, t, d, nnz=1)
