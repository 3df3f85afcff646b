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
            then keeps its dtype until the sketch reads it, and is read in blocks if it is large.
        result: a checked `dtype=` argument.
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

    Returns:
        An `Operator` of this shape.

    Example:
        >>> A = js.operator(jnp.cumsum, (3, 3))
        >>> (A.H @ jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """
    A = inputs.from_functions(matvec, shape, rmatvec, dtype)
    if hermitian:
        inputs.square("a Hermitian operator", A.shape)
    return (HermitianOperator if hermitian else MatrixFreeOperator)(A)
