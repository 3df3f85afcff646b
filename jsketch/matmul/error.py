"""Estimates the error of an approximate product, without computing the exact product."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point, pytree
from jsketch.linalg import divided, dot, inner, reciprocal
from jsketch.matmul.operands import operands
from jsketch.operators import Operator
from jsketch.operators.derived import normalized
from jsketch.sketches import subkey
from jsketch.spectral.svd import truncated_svd
from jsketch.types import ArrayLike, MatrixLike


@pytree
class _Difference(Operator):
    """The error C − XY as an operator, which never forms XY."""

    C: Array
    X: Operator
    Y: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.Y.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.C.dtype, self.X.dtype, self.Y.dtype)

    def matmat(self, V: Array) -> Array:
        return dot(self.C, V) - self.X.matmat(self.Y.matmat(V))

    def rmatmat(self, U: Array) -> Array:
        return inner(self.C, U) - self.Y.rmatmat(self.X.rmatmat(U))


@entry_point
def matmul_error(key: Array, X: MatrixLike, Y: MatrixLike, C: ArrayLike) -> Array:
    """Estimates the relative error ‖C − XY‖ / (‖X‖ ‖Y‖) of an approximate product, to within 10%.

    Use it to check a result of `approx_matmul` or `sampled_matmul` when the exact product is too
    costly. All three norms are spectral norms. Each is found by `svd`, at the cost of a few dozen
    matrix-vector products. XY is formed only if it has no more than 48 rows or columns. If `X` or
    `Y` is zero, the error is zero for a zero `C` and infinite otherwise.

    Args:
        key: a PRNG key.
        X: an (n, d) dense or sparse matrix or operator, or a vector of length d.
        Y: a (d, m) dense or sparse matrix or operator, or a vector of length d.
        C: the approximate product, as a dense array of the shape of `X @ Y`.

    Returns:
        The relative error, as a scalar.

    Example:
        >>> X = jnp.eye(4)
        >>> round(float(js.matmul_error(key, X, X, 1.25 * X)), 3)
        0.25
    """
    key = inputs.key(key)
    X, Y, shape = operands(X, Y)
    C = inputs.array("C", C if shape else [C])
    if C.shape != (shape or (1,)):
        raise ValueError(
            f"C has shape {C.shape}, but the product of X and Y has shape {shape}. "
            f"Pass an approximation of X @ Y as C."
        )
    return relative_error(key, X, Y, C)


@compiled
def relative_error(key: Array, X: Operator, Y: Operator, C: Array) -> Array:
    """Computes `matmul_error` for checked arguments."""
    X, Y = normalized(subkey(key, 0), X), normalized(subkey(key, 1), Y)
    E = _Difference(divided(C.reshape(X.shape[0], -1), X.scale, Y.scale), X, Y)
    # The cap matters when C is exact: then E is rounding noise, and nothing converges.
    error, x, y = (
        truncated_svd(subkey(key, 2 + i), A, 0.05, k=1, max_iters=30).s[0]
        for i, A in enumerate((E, X, Y))
    )
    return jnp.where((x * y == 0) & (error > 0), np.inf, error * reciprocal(x * y))
