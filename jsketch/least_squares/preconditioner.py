"""From a sketch of a tall matrix A to a P that makes A P nearly orthonormal.

P is the inverse of the sketch's R factor, by Cholesky where that is safe and otherwise by QR. If R
is singular to working precision, `_revealing_rank` takes over, which suits any matrix. (The paper
always takes an SVD, and regularises a singular problem where we find its rank.) On CPU, a kernel
does all this for a float32 matrix that is factored whole.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import compiled, first_success
from jsketch.kernels.products import small
from jsketch.kernels.products.least_squares import pseudoinverse, reduced
from jsketch.least_squares.heavy_rows import HeavyRows, no_heavy_rows, weigh_rows
from jsketch.least_squares.rank import null_space, numerical_rank
from jsketch.least_squares.sketching import (
    Strategy,
    is_wide,
    noise_in_epsilons,
    row_sketch,
    tall_side,
)
from jsketch.linalg import dot, epsilon, gram, inner, magnitude, norm, reciprocal, scaled_cholesky
from jsketch.operators import DenseOperator, Operator
from jsketch.operators.derived import Scaled, Weighted
from jsketch.sketches import Sketch

_MOST_DISTORTION = 100  # by a user's sketch; the stopping tests then err by at most its square root


class Factor(NamedTuple):
    """What factoring A with √ridge I below it gives, once its heavy rows are down-weighted."""

    inverse: Array  # P, (d, d). `rank` columns are orthogonal to the null space, the rest are zero
    null: Array  # (d, d), an orthonormal basis of the null space, filled up with zeros
    rank: Array
    scales: Array  # (d,), the sizes of the columns
    solution: Array  # the minimum-norm solution of the sketched problem
    resolved: Array  # whether the factorisation resolved all `rank` directions
    heavy: HeavyRows | None
    products: Any  # of A with a vector, that all this took


def factorize(
    key: Array, A: Scaled, b: Any, ridge: Any, plan: Strategy, *, by_cholesky: bool = True
) -> Factor:
    """Sketches and factors the tall side of A. Nothing here is differentiated.

    Cholesky is several times faster than QR, and as good for a preconditioner. But its solution is
    only a starting point, so it is tried only on a sketch that an iteration follows.
    """
    if is_wide(A):  # its adjoint has no right-hand side
        A, b = Scaled(A.source.H, A.scale), np.zeros((A.shape[1], 0), b.dtype)
    whole = plan.t == A.shape[0]
    if whole and A.dtype == b.dtype and isinstance(A.source, DenseOperator):
        B, rhs = A.source.data, b
    else:
        B, rhs = _sketched(key, A, b, plan=plan)
    if plan.in_float64:
        return _by_kernel(B, rhs, A.scale, ridge)
    attempts = [
        lambda _: _by_cholesky(B, rhs, A.scale, ridge),
        lambda _: _by_qr(B, rhs, A.scale, ridge, noise=noise_in_epsilons(A.shape, plan.t)),
        lambda qr: _revealing_rank(key, A, b, ridge, qr.scales, plan=plan),
    ]
    return first_success(
        attempts if by_cholesky and not (whole or plan.one_pass) else attempts[1:],
        lambda factor: factor.resolved,
        pad=lambda found: found._replace(heavy=found.heavy or no_heavy_rows(A.shape, found.scales)),
    )


@compiled
def _sketched(key: Array, A: Scaled, b: Array, *, plan: Strategy) -> tuple[Array, Array]:
    """Returns the sketches of A and b. A's is left unscaled, which saves a pass over it."""
    sketch = row_sketch(key, plan.t, A.shape, one_pass=plan.one_pass)
    B = sketch(A.source).astype(b.dtype)
    return B, sketch(DenseOperator(b)) if b.size else B[:, :0]


def _full_rank(inverse: Array, scales: Array, solution: Array, resolved: Array) -> Factor:
    d = jnp.int32(len(scales))
    return Factor(inverse, jnp.zeros_like(inverse), d, scales, solution, resolved, None, d)


def identity_factor(shape: tuple[int, int], x: Array) -> Factor:
    """Returns what stands for the factor of a well-conditioned matrix whose solution is x."""
    d, n = sorted(shape)
    scales = jnp.full(d, math.sqrt(n / d), jnp.finfo(x.dtype).dtype)
    solution = x if len(x) == d else x[:d, :0]  # a wide problem's factor solves nothing
    factor = _full_rank(jnp.eye(d, dtype=x.dtype), scales, solution, jnp.bool(True))
    return factor._replace(heavy=no_heavy_rows((n, d), scales))


@compiled
def _by_cholesky(B: Array, rhs: Array, scale: Array, ridge: Array) -> Factor:
    G = gram(B) + ridge * scale * scale * jnp.eye(B.shape[1], dtype=B.dtype)
    _, inverse, safe = scaled_cholesky(G, loss=0.05)  # of orthogonality in B P
    solution = dot(inverse * scale, inner(inverse, inner(B, rhs)))
    return _full_rank(inverse * scale, jnp.sqrt(jnp.diagonal(G).real) / scale, solution, safe)


@compiled
def _by_qr(B: Array, rhs: Array, scale: Array, ridge: Array, *, noise: float) -> Factor:
    R, inverse, _, solution, scales = reduced(B, rhs, scale, ridge)
    # Data that is not finite has no better factorisation, and gives NaN as it is.
    resolved = (norm(inverse) * norm(R) * epsilon(R) * noise < 1) | jnp.isnan(scales).any()
    return _full_rank(inverse / scales[:, None], scales, solution / scales[:, None], resolved)


@compiled
def _by_kernel(A: Array, b: Array, scale: Array, ridge: Array) -> Factor:
    *fields, weights, units, level, light = pseudoinverse(A, b, scale, ridge, _in_plain_jax)
    return Factor._make([*fields, HeavyRows(weights, units, level, light), np.int32(A.shape[1])])


def _in_plain_jax(A: Array, b: Array, scale: Array, ridge: Array) -> list[Array]:
    """Returns the kernel's results in plain JAX, as its fallback. It is always traced."""
    plan = Strategy("direct", len(A))
    factor = factorize(jax.random.key(0), Scaled(DenseOperator(A), scale), b, ridge, plan)
    return jax.tree.leaves(factor)[:-1]


@compiled
def _revealing_rank(
    key: Array, A: Scaled, b: Array, ridge: Array, scales: Array, *, plan: Strategy
) -> Factor:
    """Returns the factor of a matrix that is rank deficient, or only looks so, by an SVD."""
    d = A.shape[1]
    found = numerical_rank(key, A.source, scales * A.scale)
    heavy = weigh_rows(found._replace(units=found.units / A.scale), ridge, one_pass=plan.one_pass)
    weighted = Scaled(Weighted(A.source, heavy.weights), A.scale)
    B, rhs = _sketched(key, weighted, b * heavy.weights[:, None], plan=plan)
    R, _, Qh_b, if_full_rank, scales = reduced(B, rhs, A.scale, ridge)
    U, s, V = small.svd(R)

    # A ridge fills the null space, unless it is lost in rounding.
    noise = epsilon(s) * noise_in_epsilons(A.shape, plan.t)
    space = null_space(found)
    filled = jnp.sqrt(ridge) * (norm(space.basis, 1) / scales).max() > noise * math.sqrt(d)
    rank = jnp.where(filled, d, found.rank)
    null = jnp.where(filled, 0, space.basis).astype(b.dtype)
    live = (jnp.arange(d) < rank) & (s > 4 * epsilon(s) * s[0])
    inverse = V * reciprocal(jnp.where(live, s, 0)) / scales[:, None]
    inverse = jnp.where(filled, inverse, space.shortest(inverse))
    solution = dot(inverse, inner(U, Qh_b))
    solution += dot(inverse, inner(U, Qh_b - dot(R, scales[:, None] * solution)))
    solution = jnp.where(live.all(), if_full_rank / scales[:, None], solution)
    products = 2 * d + found.products
    return Factor(inverse, null, rank, scales, solution, live.sum() == rank, heavy, products)


def from_sketch(S: Sketch, A: Operator, b: Array, ridge: Array, ours: Factor) -> Factor:
    """Returns `ours` with the preconditioner and the first solution that a user's sketch gives.

    The stopping tests need A P to be well conditioned, and only a sketch of our own can show that.
    So S is factored in the basis A P, where its singular values are its distortions of that range.
    """
    P = ours.inverse
    d = len(P)
    B = tall_side(A).sketched(S, 0).astype(P.dtype)
    rhs = B[:, :0] if is_wide(A) else DenseOperator(b).sketched(S, 0)
    B = jnp.vstack([dot(B, P), jnp.sqrt(ridge) * P])
    both = jnp.hstack([B, jnp.pad(rhs, ((0, d), (0, 0)))])
    top = small.r_factor(both / magnitude(B))[:d]
    U, s, V = small.svd(top[:, :d])

    least = s[jnp.maximum(ours.rank, 1) - 1]
    embeds = (s[0] < _MOST_DISTORTION * least) | (ours.rank == 0)
    s = jnp.where(s[0] == 0, 1, jnp.maximum(s, s[0] / _MOST_DISTORTION))
    inverse = dot(P, V / s)
    middle = jnp.sqrt(s[0] * s[jnp.maximum(ours.rank, 1) - 1])
    return ours._replace(
        # Rotating back by V keeps the zero columns of P zero.
        inverse=jnp.where((P != 0).any(0), dot(inverse * middle, V.conj().T), 0),
        solution=dot(inverse, inner(U, top[:, d:])),
        resolved=ours.resolved & embeds,
        products=ours.products + d,
    )
