"""The product by importance sampling."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point, stop_gradient
from jsketch.linalg import dot, magnitude, reciprocal, square
from jsketch.matmul.operands import operands
from jsketch.operators import DenseOperator, Operator, SparseOperator
from jsketch.sketches.sampling import draw
from jsketch.types import MatrixLike


@entry_point
def sampled_matmul(key: Array, X: MatrixLike, Y: MatrixLike, *, t: int) -> Array:
    """Estimates `X @ Y` without bias, from a random sample of `t` of its d rank-one terms.

    Term j is the outer product of `X[:, j]` and `Y[j]`. It is drawn with probability proportional
    to ‖X[:, j]‖ ‖Y[j]‖, which minimises the mean square error in the Frobenius norm (Drineas,
    Kannan and Mahoney, 2006). Prefer this function to `approx_matmul` when a few terms dominate the
    product. It needs the entries of both factors, so it does not take operators.

    Derivatives hold the probabilities constant. They are unbiased too, except that they miss any
    term that is exactly zero, because such a term is never drawn.

    Args:
        key: a PRNG key.
        X: an (n, d) dense or sparse matrix, or a vector of length d.
        Y: a (d, m) dense or sparse matrix, or a vector of length d.
        t: the number of terms to draw, with replacement. The error falls as 1/√t.

    Returns:
        A dense array of shape (n, m). As in `jnp.matmul`, a factor that is a vector contributes no
        axis.

    References:
        Drineas, Kannan and Mahoney (2006), Fast Monte Carlo Algorithms for Matrices I:
            Approximating Matrix Multiplication. https://doi.org/10.1137/S0097539704442684

    Example:
        >>> js.sampled_matmul(key, jnp.array([[0.0, 2.0]]), jnp.array([[5.0], [3.0]]), t=4).tolist()
        [[6.0]]
    """
    key = inputs.key(key)
    rows, active = inputs.sketch_rows(t)
    X, Y, shape = stored_operands(X, Y)
    return _sampled(key, X, Y, active, t=rows, shape=shape)


def stored_operands(X: Any, Y: Any) -> tuple[Operator, Operator, tuple[int, ...]]:
    """Works like `operands`, but refuses a factor whose entries are not stored."""
    X, Y, shape = operands(inputs.coalesced("X", X), inputs.coalesced("Y", Y), transient=False)
    for name, A in (("X", X), ("Y", Y)):
        if not isinstance(A, DenseOperator | SparseOperator):
            raise TypeError(
                f"{name} is an operator or a lazy Sketch, but sampling needs entries. "
                f"Pass a dense or sparse matrix, or use approx_matmul."
            )
    return X, Y, shape


def _lengths(A: Any, axis: int) -> Array:
    """Returns the norms of A's columns (axis 0) or rows (axis 1), divided by its Frobenius norm."""
    if isinstance(A, DenseOperator):
        sums = square(A.data / magnitude(A.data)).sum(axis)
    else:
        M = A.data.T if axis else A.data
        squares = square(M.values / magnitude(M.values))
        sums = jnp.zeros(M.shape[1], squares.dtype).at[M.cols].add(squares, mode="drop")
    return jnp.sqrt(sums) * reciprocal(jnp.sqrt(sums.sum()))


def importance(X: Operator, Y: Operator) -> Array:
    """Returns the sampling weights ‖X[:, j]‖ ‖Y[j]‖, divided by both factors' Frobenius norms."""
    return _lengths(stop_gradient(X), 0) * _lengths(stop_gradient(Y), 1)


@compiled
def _sampled(
    key: Array, X: Operator, Y: Operator, active: Array | None, *, t: int, shape: tuple[int, ...]
) -> Array:
    S = draw(key, importance(X, Y), active, t=t)
    return dot(X.sketched(S, 1), Y.sketched(S, 0)).reshape(shape)
