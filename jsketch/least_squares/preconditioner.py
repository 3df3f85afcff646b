"""From a sketch of a tall matrix A to a P that makes A P nearly orthonormal.

P is the inverse of the R factor of the sketch. Cholesky, Householder QR and the SVD are tried in
that order, each dearer and surer than the last. For float32 on CPU, `reduced` gets the QR step's R
from the Gram matrix in float64.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import compiled, first_success
from jsketch.kernels.products import small
from jsketch.kernels.products.least_squares import reduced
from jsketch.least_squares.heavy_rows import RowWeights, cap, no_cap
from jsketch.least_squares.null_space import null_space
from jsketch.least_squares.rank import numerical_rank
from jsketch.least_squares.sketching import is_exact, rounding, row_sketch
from jsketch.linalg import (
    dot,
    epsilon,
    gram,
    inner,
    norm,
    reciprocal,
    scaled_cholesky,
)
from jsketch.operators import DenseOperator
from jsketch.operators.derived import Scaled, Weighted


class Factor(NamedTuple):
    """What factoring A with √ridge I below it gives, once its heavy rows are down-weighted.

    Attributes:
        inverse: (d, d). The first `rank` columns of A · inverse are nearly orthonormal, and the
            rest are zero. All are orthogonal to the null space.
        null: (d, d), an orthonormal basis of the null space, filled up with zeros.
        rank: the numerical rank.
        scales: (d,), the sizes of the columns.
        solution: the minimum-norm solution of the sketched problem.
        resolved: whether the factorisation resolved all `rank` directions.
        cap: how rows were down-weighted, or None.
        products: of A with a vector, that all this took.
    """

    inverse: Array
    null: Array
    rank: Array
    scales: Array
    solution: Array
    resolved: Array
    cap: RowWeights | None
    products: Any


def no_factor(shape: tuple[int, int], x: Array) -> Factor:
    """What stands for the factor of a well-conditioned matrix in a traced program."""
    real = jnp.ones(shape[1], jnp.finfo(x.dtype).dtype)
    columns = x.shape[1] if len(x) == shape[1] else 0  # a wide problem's factor solves nothing
    scales = real * math.sqrt(shape[0] / shape[1])  # since the rows have about unit length
    identity = jnp.eye(shape[1], dtype=x.dtype)
    found = _full_rank(identity, scales, x[: shape[1], :columns], jnp.bool(True))
    return found._replace(cap=no_cap(shape, real))


def factorize(
    key: Array, A: Scaled, b: Any, ridge: Any, t: int, *, by_cholesky: bool, one_pass: bool = False
) -> Factor:
    """`b` has as many rows as `A`, and may have no columns. Nothing here is differentiated.

    `by_cholesky` allows Cholesky where it is safe. It is several times faster than QR, and
    as good for a preconditioner, but its solution is only a starting point.
    """
    whole = t == A.shape[0] and A.dtype == b.dtype
    if whole and isinstance(A.source, DenseOperator):
        B, rhs = A.source.data, b
    else:
        B, rhs = _sketched(key, A, b, t=t, one_pass=one_pass)
    exact = whole and is_exact(A.source, b)

    attempts = [
        lambda _: _by_cholesky(B, rhs, A.scale, ridge),
        lambda _: _by_qr(B, rhs, A.scale, ridge, noise=rounding(t, A.shape, exact)),
        lambda qr: _by_svd(key, A, b, ridge, qr.scales, t=t, one_pass=one_pass, exact=exact),
    ]
    return first_success(
        attempts if by_cholesky else attempts[1:],
        lambda factor: factor.resolved,
        pad=lambda factor: factor._replace(cap=factor.cap or no_cap(A.shape, factor.scales)),
    )


@compiled
def _sketched(key: Array, A: Scaled, b: Array, *, t: int, one_pass: bool) -> tuple[Array, Array]:
    """The sketch is left unscaled, which saves a pass over it."""
    sketch = row_sketch(key, t, A.shape, one_pass=one_pass)
    B = sketch(A.source).astype(b.dtype)
    return B, sketch(DenseOperator(b)) if b.size else B[:, :0]


def _full_rank(inverse: Array, scales: Array, solution: Array, resolved: Array) -> Factor:
    rank = jnp.int32(len(scales))
    return Factor(
        inverse,
        jnp.zeros_like(inverse),
        rank,
        scales,
        solution,
        resolved,
        None,
        jnp.int32(len(scales)),
    )


@compiled
def _by_cholesky(B: Array, rhs: Array, scale: Array, ridge: Array) -> Factor:
    G = gram(B) + ridge * scale * scale * jnp.eye(B.shape[1], dtype=B.dtype)
    _, inverse, safe = scaled_cholesky(G, 0.05)
    solution = dot(inverse * scale, inner(inverse, inner(B, rhs)))
    return _full_rank(inverse * scale, jnp.sqrt(jnp.diagonal(G).real) / scale, solution, safe)


@compiled
def _by_qr(B: Array, rhs: Array, scale: Array, ridge: Array, *, noise: float) -> Factor:
    R, inverse, _, solution, scales = reduced(B, rhs, scale, ridge)
    # Data that is not finite has no better factorisation, and gives NaN as it is.
    resolved = (norm(inverse) * norm(R) * epsilon(R) * noise < 1) | jnp.isnan(scales).any()
    return _full_rank(inverse / scales[:, None], scales, solution / scales[:, None], resolved)


@compiled
def _by_svd(
    key: Array,
    A: Scaled,
    b: Array,
    ridge: Array,
    scales: Array,
    *,
    t: int,
    one_pass: bool,
    exact: bool,
) -> Factor:
    """For a matrix that is rank deficient, or only looks so."""
    d = A.shape[1]
    source = A.source
    found = numerical_rank(key, source, scales * A.scale, exact=exact)
    found = found._replace(units=found.units / A.scale)
    cut = cap(found, jnp.sqrt(ridge), one_pass=one_pass)
    weighted = Scaled(Weighted(source, cut.weights), A.scale)
    B, rhs = _sketched(key, weighted, b * cut.weights[:, None], t=t, one_pass=one_pass)
    R, _, c, regular, scales = reduced(B, rhs, A.scale, ridge)
    U, s, V = small.svd(R)

    # A ridge fills the null space, unless it is lost in rounding.
    noise = epsilon(s) * rounding(t, A.shape, exact)
    space = null_space(found)
    filled = jnp.sqrt(ridge) * (norm(space.basis, 1) / scales).max() > noise * math.sqrt(d)
    rank = jnp.where(filled, d, found.rank)
    null = jnp.where(filled, 0, space.basis).astype(b.dtype)
    live = (jnp.arange(d) < rank) & (s > 4 * epsilon(s) * s[0])
    inverse = V * reciprocal(jnp.where(live, s, 0)) / scales[:, None]
    inverse = jnp.where(filled, inverse, space.shortest(inverse))
    solution = dot(inverse, inner(U, c))
    solution += dot(inverse, inner(U, c - dot(R, scales[:, None] * solution)))
    solution = jnp.where(live.all(), regular / scales[:, None], solution)
    resolved = live.sum() == rank
    products = 2 * d + found.products
    return Factor(inverse, null, rank.astype(np.int32), scales, solution, resolved, cut, products)
