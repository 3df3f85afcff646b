"""The routes for data on disk, where passes are the cost.

The quick ones see only AᴴA, whose product takes one pass and no memory for the rows. Where that
hides a wanted value, one more pass reduces the data to a triangle, or Lanczos deflates.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.linalg import cholesky, dot, epsilon, inner, magnitude
from jsketch.linalg.lanczos import Plan, lanczos
from jsketch.operators import DenseOperator
from jsketch.operators.derived import Scaled
from jsketch.operators.on_disk import WIDEST_GRAM, OnDisk, Survey, surveyed
from jsketch.spectral import gram, routes
from jsketch.spectral.check import Outcome, Triplets, accurate, completed, residual_norms
from jsketch.spectral.costs import Route, gram_route, svd_routes
from jsketch.spectral.dispatch import by_routes
from jsketch.spectral.gram import Axes
from jsketch.spectral.rank import Guess, Search
from jsketch.tracing import compiled, stepwise

_LONG_BASIS = 2**25  # entries in a basis along the longer side


def wide_plan(n: int, k: int) -> Plan | None:
    """With half as many vectors again as are wanted, a few passes suffice."""
    block = (3 * k // 2 + 35) // 16 * 16
    blocks = min(5, (3 * n // 4 - block) // block)
    return Plan(k, block, block, block * (1 + blocks), 1) if blocks >= 3 else None


def survey(A: OnDisk, k: int, method: str, *, centre: bool) -> Survey:
    """The first pass, which forms the Gram matrix if that suits."""
    by_gram = method == "gram" or (method == "auto" and _is_narrow(A, k))
    return surveyed(A, centre=centre, gram=by_gram)


def _is_narrow(A: Any, k: int) -> bool:
    """Whether a square of the width is small, or no larger than what Lanczos would hold."""
    n, m = A.shape
    return m <= WIDEST_GRAM or (m <= n and not wide_plan(m, k))


@dataclasses.dataclass
class Decomposition:
    key: Array
    seen: Survey
    tol: float
    start: Array | None
    k: int
    method: str
    max_iters: int
    known: Axes | None = None

    def to_error(self, error: float) -> tuple["Decomposition", Guess]:
        guess = Search(self.key, self.seen.A, error, self.tol, self.method, self.seen).guess()
        start, known = guess.start_or(self.start), None
        if guess.settled and start is not None and not self._is_wide:
            s = jnp.asarray(np.sqrt(guess.values) * guess.scale, jnp.finfo(start.dtype).dtype)
            known = Axes(s, start, jnp.bool(True))
        chosen = {"tol": guess.tol, "k": guess.k, "method": guess.method}
        return dataclasses.replace(self, start=start, known=known, **chosen), guess  # type: ignore[arg-type]

    def axes(self) -> Axes:
        with stepwise(True):
            found = self._quick()
            if found and (found.converged or math.isnan(self.seen.norm)):
                return found
            if reduced := self._by_triangle():
                return reduced
            (U, s, V, _), converged = self._deflating(found)
            return Axes(s, U if self._is_wide else V, converged)

    def triplets(self) -> Outcome:
        """As `by_routes` gives them: those of the adjoint, if A is wide."""
        A: Any = self.seen.A
        with stepwise(True):
            found = self._quick()
            if found and math.isnan(self.seen.norm):
                U = jnp.full((A.shape[0], self.k), np.nan, A.dtype)
                return self._oriented(
                    Outcome(Triplets(U, found.s, found.V, found.s), found.converged)
                )
            if found and found.converged:
                Y, back = A.there_and_back(found.V / found.s)
                outcome = _with_left(Y, back, found, self.tol)
                if outcome.converged:
                    return self._oriented(outcome)
            if not (reduced := self._by_triangle()):
                return self._deflating(found)
            result = completed(self.key, routes.LEFT, A, reduced.V, magnitude(reduced.s))
            return Outcome(result, reduced.converged & accurate(result, self.tol).all())

    @property
    def _is_wide(self) -> bool:
        return self.seen.A.shape[0] < self.seen.A.shape[1]

    def _oriented(self, outcome: Outcome) -> Outcome:
        found = outcome.found
        return (
            outcome._replace(found=found._replace(U=found.V, V=found.U))
            if self._is_wide
            else outcome
        )

    def _quick(self) -> Axes | None:
        A, (n, m), k, tol = self.seen.A, self.seen.A.shape, self.k, self.tol
        if math.isnan(self.seen.norm):
            V = jnp.full((m, k), np.nan, A.dtype)
            return Axes(V[0].real, V, jnp.bool(False))
        if self.method in ("direct", "ritz"):
            return self.known
        if self.seen.G is not None:
            route = gram_route(n, m, k, self.max_iters)[0]
            return gram.axes(self.key, self.seen.G, tol, k, route, self.max_iters)[1]
        plan = wide_plan(m, k)
        if not plan or (n < m and m * plan.size > _LONG_BASIS):
            return None
        B = Scaled(A, magnitude(jnp.asarray(self.seen.norm, jnp.finfo(A.dtype).dtype)))
        known = None if n < m else routes.known_pairs(B, tol, self.start)
        pairs = lanczos(
            self.key,
            B.gram,
            B,
            plan,
            0.9 * tol,
            self.max_iters,
            known=known,
            first_draw=routes.STEPS,
        )
        values = jnp.maximum(pairs.values, 0)
        resolved = 16 * epsilon(values) * values[0] < tol * values[-1]
        return Axes(jnp.sqrt(values) * B.scale, pairs.vectors, pairs.settled & resolved)

    def _by_triangle(self) -> Axes | None:
        if self._is_wide or not (self.method == "direct" or _is_narrow(self.seen.A, self.k)):
            return None
        R = DenseOperator(self.seen.triangle)
        chosen = svd_routes(
            R, self.k, "direct" if self.method == "direct" else "auto", self.max_iters
        )
        with stepwise(False):
            found, converged = by_routes(
                self.key, R, 0.5 * self.tol, None, chosen, self.k, self.max_iters
            )
        return Axes(found.s, found.V, converged)

    def _deflating(self, found: Axes | None) -> Outcome:
        """By the routes for data in memory, with wide blocks. They hold k left vectors."""
        A = self.seen.A
        plan = None if self.method == "direct" else wide_plan(min(A.shape), self.k)
        route, start = (
            Route("lanczos" if plan else "direct", plan),
            found.V if found else self.start,
        )
        chosen = (Route("ritz"), route) if self.method == "ritz" else (route,)
        return by_routes(self.key, A, self.tol, start, chosen, self.k, self.max_iters)


@compiled
def _with_left(Y: Array, back: Array, found: Axes, tol: Any) -> Outcome:
    """Y = A V / s is nearly orthonormal, and `back` is Aᴴ Y."""
    s, V, (R, inverse) = found.s, found.V, cholesky(inner(Y, Y))
    left = residual_norms(R * s, jnp.diag(s), s[0])
    right = residual_norms(dot(back, inverse), V * s, s[0])
    result = Triplets(dot(Y, inverse), s, V, jnp.hypot(left, right))
    return Outcome(result, accurate(result, tol).all())
