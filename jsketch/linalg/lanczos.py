"""Extreme eigenpairs by block Lanczos with thick restarts (Wu and Simon, 2000).

Small residuals show that Ritz values are near eigenvalues, not that they are the wanted ones. Two
more tests see to that.

- A random start of b columns has a part of at least about δ/√n along any eigenvector. The
  recurrence bounds the part that an unseen eigenvalue beyond the tolerance could have, and
  the iteration goes on until that bound is smaller.
- The block finds at most b copies of an eigenvalue. When it has found b, it keeps its pairs and
  starts again from fresh vectors, until that turns up nothing new.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.floats import magnitude
from jsketch.linalg.bases import orthonormal
from jsketch.linalg.factorizations import descending_eigh
from jsketch.linalg.products import Map, dot, inner
from jsketch.linalg.scaling import epsilon, square
from jsketch.tracing import compiled, cond, is_stepwise, while_loop

_RISK = 1e-3  # of missing an eigenvalue that lies just beyond the tolerance


class Plan(NamedTuple):
    """The static sizes of a run.

    Attributes:
        block: the vectors in one product.
        keep: the Ritz vectors that a restart keeps.
        size: the most vectors in the basis.
        stride: the steps between tests of convergence.
    """

    k: int
    block: int
    keep: int
    size: int
    stride: int


class Known(NamedTuple):
    """Up to k Ritz pairs, of which the `good` ones are accurate, though perhaps not wanted."""

    values: Array
    vectors: Array
    good: Array


class Pairs(NamedTuple):
    """
    Attributes:
        norm: the largest magnitude of any Ritz value.
        settled: whether the run ended by its tests, and not by its budget or by NaN.
        changed: whether any value is better than those that were known.
    """

    values: Array
    vectors: Array
    norm: Array
    steps: Array
    settled: Array
    changed: Array


class Space(NamedTuple):
    """A Q = Q H + level · W Eᵀ, where E picks the last block of the `size` columns in use."""

    Q: Array
    H: Array  # only its upper triangle is kept
    W: Array
    level: Array
    size: Array
    start: Array  # the random block, in the coordinates of Q
    age: Array  # steps since that block was drawn
    steps: Array

    @staticmethod
    def empty(n: int, block: int, most: int, dtype: Any) -> "Space":
        shapes = (n, most), (most, most), (n, block), (most, block)
        (Q, H, W, start), zero = (jnp.zeros(shape, dtype) for shape in shapes), jnp.int32(0)
        return Space(Q, H, W, jnp.ones((), jnp.finfo(dtype).dtype), zero, start, zero, zero)

    def extended(self, key: Array, first_draw: Any, matvec: Map) -> "Space":
        """One step of Lanczos. Where W adds nothing to the basis, a random vector does."""
        (most, b), size = self.start.shape, self.size
        B = orthonormal(key, first_draw + self.steps, self.W, 1, self.Q, size)
        Q = lax.dynamic_update_slice_in_dim(self.Q, B, size, 1, allow_negative_indices=False)
        W = matvec(B)
        C, level = inner(Q, W), magnitude(W)
        H = lax.dynamic_update_slice_in_dim(self.H, C, size, 1, allow_negative_indices=False)
        newest = np.arange(most, dtype=np.int32)[:, None] == size + np.arange(b, dtype=np.int32)
        start, W = self.start + ((self.age == 0) & newest), (W - dot(Q, C)) / level
        return Space(Q, H, W, level, size + b, start, self.age + 1, self.steps + 1)

    def projected(self) -> Array:
        """Qᴴ A Q."""
        return jnp.triu(self.H) + jnp.triu(self.H, 1).conj().T


class _Ritz(NamedTuple):
    values: Array  # the wanted end first
    Y: Array
    norm: Array
    converged: Array
    tied: Array  # whether the whole block has found one wanted value
    alive: Array


class _Cycle(NamedTuple):
    space: Space
    ritz: _Ritz


class _Run(NamedTuple):
    cycle: _Cycle
    before: Array  # the scores of the wanted values when the random block was drawn
    changed: Array
    done: Array


def lanczos(
    key: Array,
    matvec: Map,
    like: Any,
    plan: Plan,
    tol: Any,
    max_steps: Any,
    *,
    by_magnitude: bool = False,
    wanted: Any = None,
    known: Known | None = None,
    noise: Any = 0,
    rounding: float = 4,
    first_draw: Any = 1,
) -> Pairs:
    """The `plan.k` largest eigenpairs of a Hermitian `matvec`, each within `tol` of itself.

    Args:
        like: has the dtype of the vectors, and their length as `shape[1]`.
        by_magnitude: whether to order the values by magnitude.
        wanted: how many of them must converge, which may be traced.
        known: pairs to begin from. The run then only has to look for better ones.
        noise: a norm whose square root also sets the rounding of a product, as for a deflated AᴴA.
        rounding: the residual, in epsilons of the norm, that counts as zero.
        first_draw: the run uses the key's draws from this one on, one for each step.
    """
    (k, b, keep, most, stride), n, dtype = plan, like.shape[1], like.dtype
    real, index = jnp.finfo(dtype).dtype, np.arange(most, dtype=np.int32)
    wanted = k if wanted is None else wanted
    test = tested if is_stepwise(key) else _test
    score = abs if by_magnitude else lambda values: values

    def advance(cycle: _Cycle) -> _Cycle:
        space = cycle.space.extended(key, first_draw, matvec)
        last = (space.size + b > most) | (space.steps >= max_steps)
        due = (space.size >= (wanted if stride == 1 else 2 * wanted)) & (
            lax.rem(space.age, np.int32(stride)) == 0
        )
        return _Cycle(
            space,
            cond(
                last | due,
                lambda: test(space, wanted, tol, noise, rounding, by_magnitude=by_magnitude),
                lambda: cycle.ritz,
            ),
        )

    def can_go_on(cycle: _Cycle) -> Array:
        return cycle.ritz.alive & ((cycle.space.steps < max_steps) | (cycle.space.size < k))

    def restart(run: _Run) -> _Run:
        space, ritz = while_loop(
            lambda c: can_go_on(c) & ~c.ritz.converged & (c.space.size + b <= most),
            advance,
            run.cycle,
        )
        scores = score(ritz.values[:k])
        blur = tol * abs(scores) + 8 * _rounding(ritz.norm, noise)
        gained = ((scores > run.before + blur) & (index[:k] < wanted)).any()
        again = ritz.converged & ritz.tied & gained
        size = jnp.minimum(jnp.where(again, wanted, keep), space.size)
        Y = jnp.where(index[:keep] < size, ritz.Y[:, :keep], 0)
        space = space._replace(
            Q=jnp.pad(dot(space.Q, Y), ((0, 0), (0, most - keep))),
            H=jnp.diag(jnp.where(index < size, ritz.values, 0)).astype(dtype),
            W=jnp.where(again, 0, space.W),
            size=size,
            start=jnp.pad(jnp.where(again, 0, inner(Y, space.start)), ((0, most - keep), (0, 0))),
            age=jnp.where(again, 0, space.age),
        )
        done = ritz.converged & ~again
        cycle = _Cycle(space, ritz._replace(converged=done))
        changed = run.changed | (ritz.converged & gained)
        return _Run(cycle, jnp.where(again, scores, run.before), changed, done)

    space, false = Space.empty(n, b, most, dtype), jnp.bool(False)
    before = jnp.full(k, -np.inf, real)
    if known is not None:
        order, size = jnp.argsort(~known.good), known.good.sum().astype(np.int32)
        used, spare = index[: len(order)] < size, most - len(order)
        Q = jnp.pad(jnp.where(used, known.vectors[:, order], 0), ((0, 0), (0, spare)))
        H = jnp.diag(jnp.pad(jnp.where(used, known.values[order], 0), (0, spare))).astype(dtype)
        before = before.at[: len(order)].set(jnp.where(used, score(known.values[order]), -np.inf))
        space = space._replace(Q=Q, H=H, size=size)
    ritz = _Ritz(
        jnp.zeros(most, real), jnp.eye(most, dtype=dtype), 0 * space.level, false, false, ~false
    )
    run = _Run(_Cycle(space, ritz), before, false, false)
    run = while_loop(lambda run: ~run.done & can_go_on(run.cycle), restart, run)
    space, ritz = run.cycle
    return Pairs(ritz.values[:k], space.Q[:, :k], ritz.norm, space.steps, run.done, run.changed)


def _rounding(norm: Array, noise: Any) -> Array:
    """That of a product."""
    return epsilon(norm) * jnp.sqrt(jnp.maximum(norm, noise)) * jnp.sqrt(norm)


def _test(
    space: Space, wanted: Any, tol: Any, noise: Any, rounding: float, *, by_magnitude: bool
) -> _Ritz:
    (n, b), index = space.W.shape, np.arange(len(space.H), dtype=np.int32)
    H = space.projected()
    used, reach = index < space.size, abs(H).sum(0).max()
    # The unused columns get a value below all others, so that they come last.
    lowest = jnp.where(reach > 0, -2 * reach, -1)
    values, Y = descending_eigh(H + jnp.diag(jnp.where(used, 0, lowest)))
    top, bottom = values[0], values[space.size - 1]
    values = jnp.where(used, values, 0)
    if by_magnitude:
        order = jnp.argsort(-abs(values))
        values, Y = values[order], Y[:, order]
    scores, norm = abs(values) if by_magnitude else values, jnp.maximum(top, -bottom)

    # From here on, all is in units of the level.
    theta, scores = values / space.level, scores / space.level
    floor = rounding * _rounding(norm, noise) / space.level
    ends, G = (
        lax.dynamic_slice_in_dim(Y, space.size - b, b, allow_negative_indices=False),
        inner(space.W, space.W),
    )
    residuals = jnp.sqrt(abs((ends.conj() * dot(G, ends)).sum(0)))
    overlaps = inner(Y, space.start)
    allowed, chosen = tol * abs(theta) + floor, index < wanted
    open_ = used & (residuals > floor)

    # An unseen eigenvector u with value μ has ‖uᴴ start‖ ≤ ‖Σ residualⱼ overlapⱼ / (μ − θⱼ)‖. The
    # wanted pairs' terms are taken one by one, and the others' together, where they cancel.
    least = max(_least_overlap(b) / math.sqrt(n), 8 * epsilon(values))
    beside = residuals * jnp.sqrt(square(overlaps).sum(1)) <= least * allowed
    bar = (scores + allowed)[wanted - 1]
    signs = np.array([[1], [-1]] if by_magnitude else [[1]], theta.dtype)
    weights = jnp.where(open_ & ~chosen, 1 / (signs * bar - theta), 0)
    T = dot(ends * weights[:, None], overlaps)
    beyond = abs((T.conj() * dot(G, T)).sum((1, 2))).max() <= least**2
    # In a continuum of values those bounds fall slowly. But this many steps are twice what finds
    # the end of any spectrum (Kuczyński and Woźniakowski, 1992).
    spread = (top - bottom) / space.level / allowed[wanted - 1]
    patient = space.age > 2 * wanted / b + 4 - math.log(least) * jnp.sqrt(spread)

    # b Ritz values may stand for more eigenvalues if they are closer than their residuals.
    ahead = np.minimum(index + b - 1, len(index) - 1)
    blur = max(2, 1 / _least_overlap(b)) * (residuals + residuals[ahead])
    close = abs(scores - scores[ahead]) <= jnp.minimum(blur, 2 * allowed) + 4 * floor

    rough = chosen & ~((residuals <= allowed) & (beside | ~open_ | patient))
    unfinished, tied = jnp.stack([rough, close & (scores > bar)]).any(1)
    converged = ~unfinished & (beyond | patient) & (space.size >= wanted)
    return _Ritz(values, Y, norm, converged, tied, jnp.isfinite(norm))


tested = compiled(_test)


def _least_overlap(b: int) -> float:
    """A standard normal vector of length b is shorter than this with probability below `_RISK`."""
    return math.sqrt(2) * math.exp((math.log(_RISK) + math.lgamma(b / 2 + 1)) / b)
