"""Builds operators from functions, arrays and other libraries' operators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.operators.base import Operator
from jsketch.operators.on_disk import OnDisk
from jsketch.operators.stored import (
    DenseOperator,
    HermitianOperator,
    MatrixFreeOperator,
    SparseOperator,
)
from jsketch.settings import isolated

Matvec = Callable[[Array], Array]


def as_operator(
    name: str, A: Any, *, sketched: int | None = None, result: np.dtype | None = None
) -> Operator:
    """Checks any matrix-like argument, and gives it the `Operator` interface.

    `sketched` is an axis that the caller only sketches, which may then be of any length. A JAX
    array then keeps its dtype until the sketch reads it. `result` is a checked `dtype=` argument.
    """
    if inputs.is_operator(A):
        A = inputs.for_result(name, inputs.operator(name, A), result)
        return A if isinstance(A, Operator) else MatrixFreeOperator(A)
    if callable(A):
        raise TypeError(
            f"{name} must be an array or an operator, got {type(A).__name__}. "
            f"Wrap a JAX function with js.operator(matvec, shape)."
        )
    A = inputs.matrix(name, A, convert=sketched is None or not isinstance(A, Array))
    A = inputs.for_result(name, inputs.short_axes(name, A, but=sketched), result)
    if isinstance(A, inputs.RowBlocks):
        return OnDisk(A)
    return SparseOperator(A) if isinstance(A, inputs.Sparse) else DenseOperator(A)


@isolated
def operator(
    matvec: Matvec,
    shape: tuple[int, int],
    *,
    rmatvec: Matvec | None = None,
    dtype: Any = None,
    hermitian: bool = False,
) -> Operator:
    """A matrix given by its product with a vector.

    Gradients flow to whatever the functions close over. Their products and convolutions run at
    full precision, unless they name another or are built under `jax.default_matmul_precision`.

    Args:
        matvec: a linear JAX function from shape `(m,)` to `(n,)`. It is run under `vmap`.
        shape: `(n, m)`.
        rmatvec: the product with the conjugate transpose. It is derived when not given.
        dtype: the dtype of the vectors. The default is that of the arrays that `matvec`
            closes over, or JAX's default float if there are none.
        hermitian: declares that the matrix is its own conjugate transpose.

    Example:
        >>> A = js.operator(jnp.cumsum, (3, 3))
        >>> (A.H @ jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """
    A = inputs.from_functions(matvec, shape, rmatvec, dtype)
    if hermitian:
        inputs.square("a Hermitian operator", A.shape)
    return (HermitianOperator if hermitian else MatrixFreeOperator)(A)
