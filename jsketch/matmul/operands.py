"""The two factors of a product, and their exact product."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.kernels.products import tall
from jsketch.kernels.runtime import blocks
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.tracing import compiled


def operands(
    X: Any, Y: Any, *, sketched: bool = False, result: np.dtype | None = None
) -> tuple[Operator, Operator, tuple[int, ...]]:
    """Both factors, checked, and the result's shape. As in `matmul`, either may be a vector.

    `sketched` says that the inner axis is only sketched, and so may be of any length.
    """
    (X, x), (Y, y) = _operand("X", X, 1, sketched, result), _operand("Y", Y, 0, sketched, result)
    inputs.inner_length(x, y)
    return X, Y, x[:-1] + y[1:]


def _operand(
    name: str, A: Any, inner: int, sketched: bool, result: np.dtype | None
) -> tuple[Operator, tuple[int, ...]]:
    """The factor as a matrix, and its own shape. A vector lies along the `inner` axis."""
    if not isinstance(A, Array) and not inputs.is_operator(A) and not callable(A):
        A = inputs.data(name, A)
    vector = getattr(A, "ndim", 2) == 1
    if vector:
        column = A.as_column() if isinstance(A, inputs.Sparse) else A[:, None]
        A = column.T if inner else column
    A = as_operator(name, A, sketched=inner if sketched else None, result=result)
    return A, A.shape[inner : inner + 1] if vector else A.shape


def multiplied(left: Array, right: Array) -> Array:
    """The product of two matrices, at the precision that the caller asked for."""
    return tall.along(left, right, 0, precision=inputs.product_precision.value)


@compiled
def exact_product(X: Operator, Y: Operator) -> Array:
    if isinstance(X, DenseOperator) and isinstance(Y, DenseOperator):
        return multiplied(X.data, Y.data)
    if isinstance(Y, DenseOperator):
        return X.matmat(Y.data)
    if isinstance(X, DenseOperator):
        return Y.rmatmat(X.data.conj().T).conj().T
    (n, d), m, dtype = X.shape, Y.shape[1], np.promote_types(X.dtype, Y.dtype)

    def columns(first: Any, count: int) -> Array:
        return X.matmat(Y.matmat(jax.nn.one_hot(first + jnp.arange(count), m, dtype=dtype).T))

    return blocks.fill(columns, jnp.empty((n, 0), dtype), 1, m, max(8, blocks.WORK // d))
