"""Builds operators from functions, arrays and other libraries' operators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import at_top_level, entry_point
from jsketch.kernels.runtime.zero_copy import can_zero_copy, zero_copy
from jsketch.operators.base import Operator, from_data
from jsketch.operators.out_of_core import OutOfCore
from jsketch.operators.stored import (
    HermitianOperator,
    MatrixFreeOperator,
    of_sketch,
)
from jsketch.sketches import Sketch, host
from jsketch.types import DTypeLike

Matvec = Callable[[Array], Array]


def as_operator(
    name: str,
    A: Any,
    *,
    sketched: int | None = None,
    result: np.dtype | None = None,
    transient: bool = True,
) -> Operator:
    """Checks any matrix-like argument, and gives it the `Operator` interface.

    Args:
        sketched: an axis that the caller only sketches, which may then be of any length. The data
            then keeps its dtype until the sketch reads it, and large data is read in blocks.
        result: the caller's checked `dtype=` argument, which is the dtype wanted for its result.
        transient: False if the operator will outlive the call, or be mapped with `vmap`.
    """
    if isinstance(A, Sketch):
        A = of_sketch(inputs.short_axes(name, A))
    if inputs.is_operator(A):
        A = inputs.operator(name, A, transient=transient)
        return from_data(inputs.for_result(name, A, result))
    A = inputs.short_axes(name, inputs.matrix(name, A, convert=False), but=sketched)
    transient = transient and at_top_level()
    if sketched is not None and transient and host.is_large(A) and not can_zero_copy(A):
        reader, transposed = host.reader_of(name, A)
        stored = OutOfCore(inputs.for_result(name, reader, result))
        return stored.H if transposed else stored
    if sketched is None or not isinstance(A, Array):
        A = inputs.data(name, A)
    A = inputs.for_result(name, A, result)
    return from_data(zero_copy(A) if transient and can_zero_copy(A) else inputs.loaded(name, A))


@entry_point
def operator(
    matvec: Matvec,
    shape: tuple[int, int],
    *,
    rmatvec: Matvec | None = None,
    dtype: DTypeLike | None = None,
    hermitian: bool = False,
) -> Operator:
    """Builds a matrix-free `Operator` from a function that multiplies the matrix by a vector.

    Use it when a matrix is too large to store, or is cheaper to apply than to form, as a
    convolution or a Jacobian is. Pass the result to jsketch's solvers and estimators in place of an
    array.

    Gradients flow to whatever `matvec` and `rmatvec` close over. The operator keeps the values that
    those variables had when it was built. Matrix products and convolutions inside the functions run
    at full precision, unless they name another precision or the operator is built under
    `jax.default_matmul_precision`.

    Args:
        matvec: a linear JAX function that maps x, of shape `(m,)`, to A x, of shape `(n,)`. It is
            run under `vmap`.
        shape: `(n, m)`, the shape of the matrix.
        rmatvec: the function that maps y, of shape `(n,)`, to Aᴴ y. The default is derived from
            `matvec` by transposition.
        dtype: the dtype of the vectors. The default is the dtype of the arrays that `matvec` closes
            over, or JAX's default float if there are none.
        hermitian: declares that the matrix equals its conjugate transpose, so that `matvec` serves
            for both products. The declaration is trusted, and not checked.

    Returns:
        An `Operator` of shape (n, m).

    Example:
        >>> A = js.operator(jnp.cumsum, (3, 3))
        >>> (A.H @ jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """
    A = inputs.from_functions(matvec, shape, rmatvec, dtype)
    if hermitian:
        inputs.square("a Hermitian operator", A.shape)
    return (HermitianOperator if hermitian else MatrixFreeOperator)(A)
