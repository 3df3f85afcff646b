"""From a sketch of a tall matrix A to a P that makes A P nearly orthonormal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.kernels.products import small
from jsketch.linalg import (
    dot,
    epsilon,
    inner,
    magnitude,
    norm,
    project_out,
    reciprocal,
    scaled_cholesky,
    thin_svd,
)
from jsketch.operators import DenseOperator, Operator
from jsketch.sketches import sparse_sign
from jsketch.tracing import cond

NNZ = 8  # enough for a subspace embedding of coherent data (Tropp et al., 2019)


class Factor(NamedTuple):
    """What one factorisation of a (t, d) matrix B gives.

    Attributes:
        inverse: (d, d). The first `rank` columns of B · inverse are orthonormal, and the
            rest are zero. All are orthogonal to the null space.
        null: (d, d), an orthonormal basis of the null space, filled up with zeros.
        rank: the numerical rank once the columns are scaled alike.
        scales: (d,), those scales.
        solution: the minimum-norm least-squares solution for the right-hand sides given.
    """

    inverse: Array
    null: Array
    rank: Array
    scales: Array
    solution: Array


def sketch_rows(A: Operator) -> int:
    """The rows of the sketch, or of `A` itself if sketching would save nothing."""
    n, d = A.shape
    if isinstance(A, DenseOperator) or isinstance(A.H, DenseOperator):
        # Each iteration reads all of A and gains a factor √(t/d), so a large t is cheap.
        t = n if n <= 8 * d or n * d * d <= 2**24 else min(max(4 * d, n // 4), 24 * d)
    else:
        t = n if n * d <= 2**16 else 6 * d
    t = min(n, max(t, 512))
    inputs.dense_size("the sketch of A", (t, d), "For this many columns, use an iterative solver.")
    return t


def compressed(key: Array, A: Operator) -> Callable[[Operator], Array]:
    """The map that shortens `A`, and anything else with as many rows, to a dense matrix."""
    n, t = A.shape[0], sketch_rows(A)
    nnz = NNZ // 2 if t >= 16 * A.shape[1] else NNZ  # with this many rows, heavy ones seldom meet
    return lambda M: M.todense() if t == n else M.sketched(sparse_sign(key, t, n, nnz=nnz), 0)


def factorize(B: Array, n: int, rhs: Array | None = None) -> Factor:
    """Factors B, which stands for a matrix of `n` rows, by Householder QR."""
    t, d = B.shape
    scales = magnitude(norm(B, 0)[None], 0)
    # Dependent columns leave rounding noise, which grows with the terms in each sum.
    threshold = epsilon(B) * (8 + math.sqrt(d) + math.sqrt(NNZ * n / t))
    top = small.triangle(jnp.hstack([B / scales] + ([] if rhs is None else [rhs])))[:d]
    R, c = top[:, :d], top[:, d:]
    solved = small.back_substitute(jnp.hstack([R, jnp.eye(d, dtype=R.dtype), c]))
    inverse, unscale = solved[:, :d], 1 / scales[:, None]
    return cond(
        norm(inverse) * norm(R) * threshold < 1,
        lambda: _full_rank(unscale * inverse, scales, unscale * solved[:, d:]),
        lambda: _truncated(R, c, scales, threshold),
    )


def penalized(B: Array, n: int, rhs: Array, scale: Array, ridge: Array, *, rough: bool) -> Factor:
    """Factors B/scale with √ridge I below it.

    `rough` allows Cholesky where it is safe. It is several times faster than QR, and
    as good for a preconditioner, but its solution is only a starting point.
    """
    identity = jnp.eye(B.shape[1], dtype=B.dtype)

    def by_qr() -> Factor:
        stacked = jnp.vstack([B / scale, jnp.sqrt(ridge) * identity])
        return factorize(stacked, n, jnp.pad(rhs, ((0, len(identity)), (0, 0))))

    if not rough:
        return by_qr()
    R, inverse, safe = scaled_cholesky(inner(B, B) + ridge * scale * scale * identity, 0.05)

    def by_cholesky() -> Factor:
        solution = dot(inverse * scale, inner(inverse, inner(B, rhs)))
        return _full_rank(inverse * scale, magnitude(norm(R, 0)[None] / scale, 0), solution)

    return cond(safe, by_cholesky, by_qr)


def _full_rank(inverse: Array, scales: Array, solution: Array) -> Factor:
    return Factor(inverse, jnp.zeros_like(inverse), jnp.int32(len(scales)), scales, solution)


def _truncated(R: Array, c: Array, scales: Array, threshold: float) -> Factor:
    """The rank is decided on the scaled columns, but the norm to minimise is the caller's."""
    U, s, V = thin_svd(R)
    live = s > threshold * s[0]
    # Noise in a null vector would be magnified on a tiny column, so it is cleared first.
    null = jnp.where(live | (abs(V) < threshold), 0, V) * (scales.min() / scales)[:, None]
    null = jnp.where(live[::-1], 0, small.qr(null[:, ::-1])[0])
    inverse = project_out(null, V * reciprocal(s, threshold * s[0]) / scales[:, None])
    return Factor(inverse, null, live.sum().astype(np.int32), scales, dot(inverse, inner(U, c)))
