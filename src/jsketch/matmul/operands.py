"""The two factors of a product, and their exact product."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.kernels import blocks
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.tracing import compiled


def operands(X: Any, Y: Any) -> tuple[Operator, Operator, tuple[int, ...]]:
    """Both factors, checked, and the result's shape. As in `matmul`, either may be a vector."""
    X, Y = (
        A if inputs.is_operator(A) else inputs.data(name, A) for name, A in (("X", X), ("Y", Y))
    )
    row, column = (getattr(A, "ndim", 2) == 1 for A in (X, Y))
    X = as_operator("X", _as_column(X).T if row else X)
    Y = as_operator("Y", _as_column(Y) if column else Y)
    inputs.inner_length(X.shape[row:], Y.shape[: 2 - column])
    return X, Y, (*X.shape[row:1], *Y.shape[1 : 2 - column])


def _as_column(x: Any) -> Any:
    return x.as_column() if isinstance(x, inputs.Sparse) else x[:, None]


@compiled
def exact_product(X: Operator, Y: Operator) -> Array:
    if isinstance(Y, DenseOperator):
        return X.matmat(Y.data)
    if isinstance(X, DenseOperator):
        return Y.rmatmat(X.data.conj().T).conj().T
    (n, d), m, dtype = X.shape, Y.shape[1], np.promote_types(X.dtype, Y.dtype)

    def columns(first: Any, count: int) -> Array:
        return X.matmat(Y.matmat(jax.nn.one_hot(first + jnp.arange(count), m, dtype=dtype).T))

    return blocks.fill(columns, jnp.empty((n, 0), dtype), 1, m, max(8, blocks.WORK // d))
