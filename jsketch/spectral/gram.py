"""The route through the Gram matrix of a tall matrix, which takes one pass to form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsketch.linalg import cholesky, descending_eigh, dot, epsilon, inner, square
from jsketch.linalg.lanczos import Plan, lanczos
from jsketch.operators import DenseOperator, Operator
from jsketch.spectral import routes
from jsketch.spectral.check import Outcome, Triplets, accurate, completed, residual_norms
from jsketch.spectral.costs import Route, step_budget
from jsketch.spectral.results import ROUNDING
from jsketch.tracing import compiled, unless


class Axes(NamedTuple):
    """`converged` allows for the rounding of the Gram matrix, so it holds for the matrix itself."""

    s: Array
    V: Array
    converged: Array


def axes(
    key: Array, A: Operator | Array, tol: Any, k: int, route: Route, max_iters: int
) -> tuple[Array, Axes]:
    """The Gram matrix too, which may be given in place of A."""
    G, found = _by_eigenvalues(key, A, tol, k=k, plan=route.plan, max_iters=max_iters)
    return G, unless(
        found.converged,
        found,
        lambda: _by_cholesky(key, G, tol, k=k, plan=route.second_plan, max_iters=max_iters),
    )


def triplets(
    key: Array, A: Operator, G: Array | None, tol: Any, k: int, route: Route, max_iters: int
) -> Outcome:
    G, found = axes(key, A if G is None else G, tol, k, route, max_iters)
    quick, settled = _in_one_product(A, G, found, tol)
    return unless(settled, quick, lambda: _in_two_products(key, A, found, tol))


@compiled
def _in_one_product(A: Operator, G: Array, found: Axes, tol: Any) -> tuple[Outcome, Array]:
    """With VᴴGV = RᴴR, U = A V R⁻¹ is as orthonormal as G is accurate, and G gives Aᴴ U."""
    s, V, image = found.s, found.V, dot(G, found.V)
    R, inverse = cholesky(inner(V, image))
    left, right = (
        residual_norms(R, jnp.diag(s), s[0]),
        residual_norms(dot(image, inverse), V * s, s[0]),
    )
    result = Triplets(A.matmat(dot(V, inverse)), s, V, jnp.hypot(left, right))
    good = accurate(result, tol).all() & (_moved(G, V, 1) <= 10 * s**2).all()
    return Outcome(result, found.converged & good), good | ~found.converged


@compiled
def _in_two_products(key: Array, A: Operator, found: Axes, tol: Any) -> Outcome:
    result = completed(key, routes.LEFT, A, found.V, found.s[0])
    return Outcome(result, accurate(result, tol).all())


def _moved(G: Array, V: Array, rounding: float) -> Array:
    """How far the eigenvalues move if entry (i, j) is off by `rounding` · √(GᵢᵢGⱼⱼ), with no
    pattern in the signs. Forming G does that with a few epsilons."""
    return rounding * (jnp.diagonal(G).real[:, None] * square(V)).sum(0)


def _in_range(squares: Array) -> Array:
    """Whether these sums of squares have lost nothing to underflow."""
    return squares * epsilon(squares) > jnp.finfo(squares.dtype).tiny ** 0.75


@compiled
def _by_eigenvalues(
    key: Array, A: Operator | Array, tol: Any, *, k: int, plan: Plan | None, max_iters: int
) -> tuple[Array, Axes]:
    """It cannot tell values apart that are within an epsilon or two of the largest."""
    G, settled = A.gram_matrix() if isinstance(A, Operator) else A, jnp.bool(True)
    if plan is None:
        V = descending_eigh(G)[1][:, :k]
    else:
        pairs = lanczos(
            key,
            DenseOperator(G).matmat,
            G,
            plan,
            0.5 * tol,
            step_budget(plan, max_iters),
            rounding=0.5,
            first_draw=routes.STEPS,
        )
        V, settled = pairs.vectors, pairs.settled
    # The values are measured again. What ties a vector to a far larger value then moves its own
    # only relative to their geometric mean (Barlow and Demmel, 1990).
    image = dot(G, V)
    T = inner(V, image)
    values = lax.cummin(jnp.maximum(jnp.diagonal(T).real, 0))
    s, eps = jnp.sqrt(values), epsilon(G)
    ties = jnp.sqrt(square((T - jnp.diag(values)) / s / s[:, None]).sum(0))
    error = ties + (residual_norms(image, dot(V, T), values[0]) + _moved(G, V, 8 * eps)) / values
    allowed = 2 * (tol + ROUNDING * eps * s[0] / s)
    good = (error <= allowed).all() & (2 * eps * values[0] <= allowed[-1] * values[-1])
    return G, Axes(s, V, settled & good & _in_range(values[-1]))


@compiled
def _by_cholesky(
    key: Array, G: Array, tol: Any, *, k: int, plan: Plan | None, max_iters: int
) -> Axes:
    """For small values. A triangular factor has the same SVD, and keeps all that G knows."""
    sizes, shift = jnp.diagonal(G).real, 4 * len(G) ** 0.5 * epsilon(G)
    lengths = jnp.sqrt(jnp.where(sizes > 0, sizes, 1))
    R, _ = cholesky(G / lengths / lengths[:, None] + shift * jnp.eye(len(G), dtype=G.dtype))
    B = DenseOperator(R * jnp.where(sizes > 0, lengths, 0))
    found, converged = (
        routes.direct(B, k=k)
        if plan is None
        else routes.iterative(key, B, 0.5 * tol, None, plan=plan, max_iters=max_iters)
    )
    moved = _moved(G, found.V, shift + 8 * epsilon(G))
    good = (moved <= (tol + ROUNDING * epsilon(G)) * found.s**2).all()
    return Axes(found.s, found.V, converged & good & _in_range(found.s[-1] ** 2))
