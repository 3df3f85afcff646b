"""Runs Lanczos until a function's values at the Ritz pairs have settled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import first_success, platform, scan, while_loop
from jsketch.functions.elementwise import cleaned, rounding
from jsketch.functions.interpolation import interpolation_errors
from jsketch.linalg import dot, norm, ratio, unit_columns
from jsketch.linalg.tridiagonal import Tridiagonal
from jsketch.operators.derived import Scaled

MAX_ITERS = 1024
_SHORT = 64  # steps: the first try's limit, and the least for an f that looks like a line
_BASIS_ENTRIES = 8 * platform.WORK  # entries in the bases of one group of columns


class Progress(NamedTuple):
    """The convergence of a sequence of answers, each from more Lanczos steps than the last.

    Attributes:
        until: the step at which the next answer is due.
        change: the difference between the last two answers.
        rate: the last change divided by the change before it.
        straight: whether f has looked like a line so far. It may yet bend beyond the values seen.
    """

    until: Array
    change: Array
    rate: Array
    straight: Array

    @staticmethod
    def first(like: Array) -> "Progress":
        return Progress(jnp.int32(2), like + np.inf, like, like == like)

    def after(self, T: Tridiagonal, change: Array, noise: Array, growth: int) -> "Progress":
        """Records a new answer. The next is due when the steps have grown by one part in `growth`.

        The last stretch is lengthened to the limit, since a short one would look like settling.
        """
        straight = self.straight & ((T.steps <= 2) | (change <= 4 * noise))
        rate = jnp.where(T.steps <= 2, 1, ratio(change, self.change))
        until = T.steps + 1 + T.steps // growth
        most = len(T.alpha)
        until = jnp.where(until + until // growth < most, until, most)
        return Progress(until, change, rate, straight)

    def remaining(self) -> Array:
        """Returns the sum of the changes to come at this rate: 1 to 10 times the last change."""
        rate = jnp.clip(self.rate, 0.5, 10 / 11)
        return self.change * rate / (1 - rate)

    def trusted(self, steps: Array, least: int) -> Array:
        """Whether enough steps were taken: `least`, or more while f still looks like a line."""
        return steps >= jnp.where(self.straight, _SHORT, least)


class Expansion(NamedTuple):
    """Columns b as sums of Ritz vectors: b = Σᵢ weightsᵢ vᵢ, where vᵢ = Σⱼ Yⱼᵢ basisⱼ.

    All but `basis` have the columns as their first axis.

    Attributes:
        error: the relative error of g(A) b, from truncation or rounding, whichever is larger.
        finished: whether the tolerance or rounding ended the run, and not the budget.
    """

    basis: Any
    steps: Array
    nodes: Array
    Y: Array
    weights: Array
    error: Array
    finished: Array

    def coordinates(self, values: Array) -> Array:
        """Returns the coordinates of Σᵢ valuesᵢ weightsᵢ vᵢ in the Lanczos basis."""
        terms = jnp.where(self.weights == 0, 0, values * self.weights)
        return dot(self.Y, terms[..., None])[..., 0]

    def combined(self, coordinates: Array) -> Array:
        return (self.basis * coordinates.T[:, None]).sum(0)

    def applied(self, g: Callable[[Array], Array]) -> Array:
        """Returns the Lanczos approximation of g(A) b, for each column b."""
        return self.combined(self.coordinates(g(self.nodes)))


class _Run(NamedTuple):
    T: Tridiagonal
    progress: Progress
    answer: Array
    found: Expansion


def expanded(
    functions: list[Callable[[Array], Array]], A: Scaled, B: Array, tol: Any, most: int
) -> Expansion:
    """Returns B in Ritz vectors that suffice for g(A · its scale) B, for each function g."""
    n, count = B.shape
    lengths = norm(B, 0)
    # A zero column gets any direction, so that its nodes lie in the spectrum, and no weight.
    anything = jnp.cos(jnp.arange(n, dtype=lengths.dtype) * 2.4)[:, None]
    T = Tridiagonal.first(unit_columns(jnp.where(lengths == 0, anything, B)), most, keep=True)

    def check(last: _Run) -> _Run:
        T = last.T.advanced(A.linearized().matmat, last.progress.until)
        nodes, Y = T.eigh()
        found = last.found._replace(nodes=cleaned(nodes) * A.scale, Y=Y, weights=Y[:, 0])
        answer = jnp.stack([found.coordinates(g(found.nodes)) for g in functions])
        noise = jnp.stack([rounding(g, found.nodes) for g in functions]) * Y[:, 0]
        noise = norm(jnp.where(Y[:, 0] == 0, 0, noise), 2)
        size = norm(answer, 2)
        progress = last.progress.after(T, norm(answer - last.answer, 2), noise, 5)
        left = jnp.where(progress.change <= noise, 0, progress.remaining())
        # An eigenvalue that stands alone may take a dozen steps to show.
        aim = jnp.where(T.steps < 14, jnp.minimum(tol, 1e-4), tol)
        steady = (left <= aim * size).all(0) & progress.trusted(T.steps, 6).any(0)
        ends = jnp.stack([Y[:, 0], Y[:, T.steps - 1]], 1)
        wanted = steady.any()
        unseen = interpolation_errors(functions, T, cleaned(nodes), ends, A.scale, wanted)[0]
        left = jnp.maximum(left, jnp.where(unseen <= noise, 0, unseen))
        settled = steady & (left <= aim * size).all(0)
        error = ratio(jnp.maximum(jnp.where(T.breakdown, 0, left), noise), size).max(0)
        # A pole may lie at a passing Ritz value. But NaN in the matrix never goes away.
        hopeless = jnp.isnan(nodes[:, 0]) | (jnp.isnan(answer).any((0, 2)) & (T.steps >= 6))
        finished = settled | T.breakdown | (lengths == 0) | hopeless
        found = found._replace(error=jnp.where(lengths == 0, 0, error), finished=finished)
        return _Run(T, progress, answer, found)

    zeros = T.alpha.T
    nothing = jnp.zeros(0)
    answer = jnp.stack([jnp.zeros_like(jax.eval_shape(g, zeros)) for g in functions])
    Y = jnp.zeros((count, most, most), zeros.dtype)
    found = Expansion(nothing, nothing, zeros, Y, zeros, zeros[:, 0], jnp.zeros(count, bool))
    start = _Run(T, Progress.first(answer[..., 0].real), answer, found)
    T, *_, found = while_loop(lambda r: ~r.found.finished.all() & (r.T.steps < most), check, start)
    return found._replace(basis=T.basis, steps=T.steps, weights=found.weights * lengths[:, None])


class Columns(NamedTuple):
    """The result of some work on a group of columns, and whether the steps sufficed.

    Attributes:
        each: a result for each column, along the last axis of every leaf.
        total: a pytree summed over the columns.
    """

    each: Any
    total: Any
    finished: Array


def group_size(n: int, most: int, columns: int) -> int:
    """Returns how many columns' bases, of `most` vectors each, fit in memory together."""
    return max(1, min(columns, _BASIS_ENTRIES // (most * (n + most))))


def in_groups(work: Callable[..., Columns], most: int, *matrices: Array) -> Columns:
    """Returns `work(most, *parts)`, run on as many columns at a time as their bases allow."""
    n, count = matrices[0].shape
    groups = -(-count // group_size(n, most, count))
    if groups == 1:
        return work(most, *matrices)
    padded = (jnp.pad(M, ((0, 0), (0, -count % groups))) for M in matrices)
    parts = [M.reshape(n, groups, -1).swapaxes(0, 1) for M in padded]

    def step(total: Any, part: list[Array]) -> tuple[Any, Columns]:
        found = work(most, *part)
        return jax.tree.map(jnp.add, total, found.total), found._replace(total=None)

    like = jax.eval_shape(lambda: work(most, *(M[0] for M in parts))).total
    total, stacked = scan(step, jax.tree.map(jnp.zeros_like, like), parts)
    columns = jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], stacked.each
    )
    return Columns(columns, total, stacked.finished.all())


def short_basis_first(attempt: Callable[[int], Columns], n: int, max_iters: int) -> Columns:
    """Returns `attempt(most)`, tried first with a short basis, which is enough for most f."""
    most = min(max_iters, max(_SHORT, 8 * n), max(2 * _SHORT, 8 * _BASIS_ENTRIES // n))
    if most <= 2 * _SHORT:
        return attempt(most)
    return first_success(
        [lambda _: attempt(_SHORT), lambda _: attempt(most)], lambda found: found.finished
    )
