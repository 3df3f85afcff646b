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
    """Returns a random sketch with `nnz` entries ±1/√nnz in each column, in distinct rows.

    This is the family to try first, on dense or sparse data. Applying it costs `nnz` additions for
    each stored entry of the data, whatever `t` is, and its estimates have the same variance as with
    `rademacher`.

    Its weakness is coherent data, whose mass sits in a few coordinates. Two such coordinates that
    land in the same row cause an error of 1/nnz, however large `t` is. For a smaller error on such
    data, raise `nnz` or use `fast_jl`.

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length after sketching. It must be below 2³¹.
        d: the number of columns, which is the length before sketching, up to 2⁴⁰.
        nnz: the number of nonzero entries in each column. A value above `t` is reduced to `t`.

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
    """Returns a CountSketch, with one entry ±1 in each column (Clarkson and Woodruff, 2013).

    This is `sparse_sign` with `nnz=1`, and the fastest sketch: it costs one addition for each
    stored entry of the data. Avoid it on coherent data, whose mass sits in a few coordinates. To
    preserve lengths in a k-dimensional subspace of such data, it needs `t` of order k², where the
    other families need about k log k.

    Args:
        key: a PRNG key.
        t: the number of rows, which is the length after sketching. It must be below 2³¹.
        d: the number of columns, which is the length before sketching, up to 2⁴⁰.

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
