"""A well-conditioned problem needs no preconditioner, and shows that within a step or two."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.kernels.runtime.borrowed import on_kernels
from jsketch.kernels.runtime.primitive import on_one_device
from jsketch.least_squares.sketching import sketch_rows
from jsketch.least_squares.system import is_wide, normal_matrix
from jsketch.linalg import Map, conjugate_gradient, divided, dot, epsilon, square
from jsketch.operators import Operator
from jsketch.operators.derived import Scaled
from jsketch.operators.on_disk import WIDEST_GRAM, OnDisk
from jsketch.sketches import normal
from jsketch.tracing import unless, while_loop

MOST_STEPS = 2000


def affordable_steps(A: Operator) -> int:
    """How many products with AᴴA cost as much as solving by a factorisation of the tall A."""
    (n, d), t = A.shape, sketch_rows(A)
    if n * d * d <= 2**24:
        return 0
    if _is_read_once(A):
        return MOST_STEPS // 2
    product = 32 * n * d if A.is_dense else 400 * (A.entries or n * d // 8)  # in multiply-adds
    return min(MOST_STEPS, round(28 + ((4 if t == n else 1) * t * d * d + 4 * d**3) / product))


def _is_read_once(A: Operator) -> bool:
    """Whether A is on disk, where the normal matrix saves a pass in every step."""
    return isinstance(A, OnDisk) and A.shape[1] <= min(A.shape[0], WIDEST_GRAM)


def _normal_map(A: Scaled, ridge: Array) -> Map:
    """The normal matrix is formed if that costs less than the products that it would save."""
    (d, n), source = sorted(A.shape), A.source
    if isinstance(source, OnDisk):
        cheap = _is_read_once(source)
    elif source.is_dense:
        cheap = d <= 256 and on_one_device()  # sharded columns would have to be gathered
    else:
        short_rows = source.entries and source.entries <= 32 * n and d * d <= source.entries
        cheap = bool(short_rows) and A.dtype.kind == "f" and on_kernels()
    if not cheap:
        return lambda X: normal_matrix(A, ridge, X)
    # Should the squares overflow or underflow, the iteration fails, and another route takes over.
    G = divided(source.gram_matrix(of_columns=not is_wide(A)), A.scale, A.scale)
    G = jnp.where(A.scale * epsilon(G) > jnp.finfo(G.dtype).tiny ** 0.5, G, np.nan)
    return lambda X: dot(G, X) + ridge * X


class _Round(NamedTuple):
    rounds: Array
    on_course: Array
    x: Array
    y: Array  # for wide A, x = Aᴴ y
    first: Array  # the norms of the first round's right-hand sides


def unpreconditioned(
    key: Array, A: Scaled, b: Array, ridge: Array, steps: int
) -> tuple[Array, Array]:
    """The solution by two rounds of conjugate gradients, and whether they kept up the pace.

    A random right-hand side rides along in the first round. That it converges as fast shows that
    no singular value is small, except once in 100,000. So the rank is full, and refining once
    makes the solution backward stable.
    """
    d, eps, matvec = min(A.shape), epsilon(b), _normal_map(A, ridge)
    probe, share = normal(key, (d, 1), b.dtype, 1), 1e-5 / math.sqrt(d)

    def one_round(last: _Round) -> _Round:
        refining = last.rounds > 0
        r = unless(~refining, b, lambda: b - A.matmat(last.x))
        g = r - ridge * last.y if is_wide(A) else A.rmatmat(r) - ridge * last.x
        g = jnp.hstack([g, jnp.where(refining, 0, probe)])
        first = jnp.where(refining, last.first, jnp.sqrt(square(g).sum(0)))
        goal = first * jnp.where(refining, eps / 8, share).astype(first.dtype)
        run = conjugate_gradient(matvec, g, goal, steps, slowest=eps ** (1 / steps))
        step = run.X[:, :-1]
        x, y = (last.x + A.rmatmat(step), last.y + step) if is_wide(A) else (last.x + step, last.y)
        return _Round(last.rounds + 1, run.met.all(), x, y, first)

    x, y = (jnp.zeros((length, b.shape[1]), b.dtype) for length in (A.shape[1], d))
    start = _Round(jnp.int32(0), jnp.bool(True), x, y, jnp.zeros(b.shape[1] + 1, ridge.dtype))
    end = while_loop(lambda last: last.on_course & (last.rounds < 2), one_round, start)
    return end.x, end.on_course
