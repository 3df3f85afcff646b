"""Checks the two factors of a product, and multiplies them exactly."""

from typing import Any

import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled
from jsketch.kernels.products import tall
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.sketches import Sketch


def operands(
    X: Any,
    Y: Any,
    *,
    sketched: bool = False,
    result: np.dtype | None = None,
    transient: bool = True,
) -> tuple[Operator, Operator, tuple[int, ...]]:
    """Returns X and Y as checked operators, and the shape of `X @ Y`. Either may be a vector.

    `sketched` says that the inner axis will only be sketched, and so may be of any length.
    """
    X, x = _operand("X", X, 1, sketched, result=result, transient=transient)
    Y, y = _operand("Y", Y, 0, sketched, result=result, transient=transient)
    inputs.inner_length(x, y)
    return X, Y, x[:-1] + y[1:]


def _operand(
    name: str, A: Any, inner: int, sketched: bool, **options: Any
) -> tuple[Operator, tuple[int, ...]]:
    """Returns a factor as an operator, and its original shape. A vector lies along axis `inner`."""
    if not isinstance(A, Array | Sketch) and not inputs.is_operator(A) and not callable(A):
        A = inputs.data(name, A, convert=False)
    vector = getattr(A, "ndim", 2) == 1
    if vector:
        column = A.as_column() if isinstance(A, inputs.Sparse) else A[:, None]
        A = column.T if inner else column
    A = as_operator(name, A, sketched=inner if sketched else None, **options)
    return A, A.shape[inner : inner + 1] if vector else A.shape


def multiplied(left: Array, right: Array) -> Array:
    """Multiplies two dense matrices, at the precision that the caller asked for."""
    return tall.along(left, right, 0, precision=inputs.product_precision.value)


@compiled
def exact_product(X: Operator, Y: Operator) -> Array:
    if isinstance(X, DenseOperator) and isinstance(Y, DenseOperator):
        return multiplied(X.todense(), Y.todense())
    if isinstance(Y, DenseOperator):
        return X.matmat(Y.todense())
    if isinstance(X, DenseOperator):
        return Y.rmatmat(X.todense().conj().T).conj().T
    shape = X.shape[0], Y.shape[1]
    dtype = np.promote_types(X.dtype, Y.dtype)
    return blocks.matrix_of(lambda V: X.matmat(Y.matmat(V)), shape, dtype, X.shape[1])
