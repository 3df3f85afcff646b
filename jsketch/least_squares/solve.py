"""Least squares by sketching."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.least_squares.preconditioner import NNZ, compressed, penalized, sketch_rows
from jsketch.least_squares.system import corrected, differentiable, is_wide, refine
from jsketch.linalg import divided, magnitude, norm
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.operators.derived import Scaled, frozen, probed_size
from jsketch.settings import isolated
from jsketch.sketches import sparse_sign, subkey
from jsketch.tracing import compiled


class Solution(NamedTuple):
    """A least-squares solution.

    Attributes:
        x: of shape (d,) or (d, p), as `b` is (n,) or (n, p).
        residual_norm: ‖Ax − b‖ for each right-hand side, without the penalty.
        rank: the numerical rank, with the columns scaled alike. A ridge makes it full.
        converged: whether the solve reached working precision. With `eps`, that refers to
            the sketched problem.
    """

    x: Array
    residual_norm: Array
    rank: Array
    converged: Array


@isolated
def lstsq(key: Array, A: Any, b: Any, *, ridge: Any = 0.0, eps: float | None = None) -> Solution:
    """Minimises ‖Ax − b‖² + ridge ‖x‖². Of several minimisers, it returns the shortest.

    A sketch of `A` preconditions an iteration that is as accurate as Householder QR. It
    takes O(d³) work and O(d²) memory for the shorter side d, and a few dozen passes over
    `A`. Small problems are solved directly. Derivatives in `A`, `b` and `ridge` are
    implicit, and reuse the preconditioner.

    Args:
        key: a PRNG key.
        A: an (n, d) dense or sparse matrix, or an operator, of any shape and rank.
        b: one right-hand side of shape (n,), or several of shape (n, p).
        ridge: a non-negative penalty, which may be traced.
        eps: solve only the sketched problem, in one pass. The residual is then within
            1 + eps of the least, about 999 times in 1000.

    Example:
        >>> A = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> js.lstsq(key, A, jnp.array([1.0, 3.0, 5.0])).x.round(3).tolist()
        [1.0, 2.0]
    """
    key, A, b = inputs.key(key), as_operator("A", A), inputs.array("b", b)
    if b.ndim > 2 or len(b) != A.shape[0]:
        raise ValueError(
            f"b must have shape ({A.shape[0]},) or ({A.shape[0]}, p) to match A of shape "
            f"{A.shape}, got {b.shape}."
        )
    t = None if eps is None else _one_pass_rows(A.shape[1], inputs.fraction("eps", eps))
    if t is None or 2 * t >= A.shape[0]:
        t, _ = None, sketch_rows(A.H if is_wide(A) else A)
    return _lstsq(key, A, b, inputs.penalty("ridge", ridge), t=t)


def _one_pass_rows(d: int, eps: float) -> int:
    """With a Gaussian sketch, the squared residual grows by a factor 1 + χ²_d / χ²_{t−d+1}."""
    excess = d + 2 * math.sqrt(7 * d) + 2 * 7  # χ²_d stays below this but for exp(−7)
    return max(64, 2 * d + 16) + math.ceil(min(2.0**62, 1.2 * excess / (eps * (2 + eps))))


@compiled
def _lstsq(key: Array, A: Operator, b: Array, ridge: Any, *, t: int | None) -> Solution:
    dtype = np.promote_types(A.dtype, b.dtype)
    B, ridge = b.reshape(len(b), -1).astype(dtype), jnp.asarray(ridge, jnp.finfo(dtype).dtype)
    if t is None:
        x, rank, converged = _solve(key, A, B, ridge, direct=False)
    else:
        S = sparse_sign(key, t, len(b), nnz=NNZ)
        small = DenseOperator(A.sketched(S, 0))
        x, rank, converged = _solve(key, small, DenseOperator(B).sketched(S, 0), ridge, direct=True)
    residual = norm(A.matmat(x) - B, 0).reshape(b.shape[1:])
    return Solution(x.reshape(-1, *b.shape[1:]), residual, rank, converged & jnp.isfinite(x).all())


def _solve(key: Array, A: Operator, b: Array, ridge: Array, *, direct: bool) -> tuple[Array, ...]:
    tall = frozen(A.H if is_wide(A) else A)
    n = tall.shape[0]
    shorten = (lambda M: M.todense()) if direct else compressed(key, tall)
    B = shorten(tall).astype(b.dtype)
    direct, penalty = len(B) == n, jnp.sqrt(lax.stop_gradient(ridge))

    # At unit scale, the normal matrix and the derivatives cannot overflow.
    scale = magnitude(jnp.maximum(probed_size(subkey(key, 0), DenseOperator(B)), penalty))
    size = magnitude(b, 0)
    A, b, ridge = Scaled(A, scale), b / size, divided(ridge, scale, scale)
    fixed = frozen(A), lax.stop_gradient(b), lax.stop_gradient(ridge)

    rhs = B[:, :0] if is_wide(A) else shorten(DenseOperator(fixed[1]))
    factor = penalized(B, n, rhs, scale, fixed[2], rough=not direct)
    if direct and not is_wide(A):
        x, converged = corrected(B / scale, *fixed[1:], factor), jnp.bool(True)
    else:
        x, converged = refine(*fixed, factor)
    x = differentiable(A, b, ridge, factor.inverse, factor.null, x)
    return x * (size / scale), factor.rank, converged
