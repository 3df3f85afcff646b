"""Extreme eigenpairs by block Lanczos with thick restarts.

Each step multiplies a block of vectors, and orthogonalises the result against the whole basis.
`stopping.py` tests the Ritz pairs. A block of b vectors finds at most b copies of an eigenvalue. So
when a run has found b copies, it keeps its pairs and starts again from fresh random vectors, until
a fresh start finds nothing better.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import cond, while_loop
from jsketch.floats import magnitude
from jsketch.linalg.bases import orthonormal
from jsketch.linalg.products import Map, dot, inner
from jsketch.linalg.stopping import RitzPairs, Verdict, ritz_pairs, ritz_test


class Plan(NamedTuple):
    """The static sizes of a run of Lanczos.

    Attributes:
        k: the number of eigenpairs to return.
        block: the number of vectors in one product.
        keep: the number of Ritz vectors that a restart keeps.
        size: the largest number of vectors in the basis.
        stride: the number of steps between tests of convergence.
    """

    k: int
    block: int
    keep: int
    size: int
    stride: int


class Known(NamedTuple):
    """Up to k Ritz pairs from a warm start.

    The pairs marked `good` are accurate eigenpairs, though perhaps not at the wanted end.
    """

    values: Array
    vectors: Array
    good: Array


class LanczosResult(NamedTuple):
    """The Ritz pairs at the end of a run of Lanczos, and how the run went.

    Attributes:
        norm: the largest magnitude of any Ritz value.
        converged: whether the run ended by passing its tests, and not by its budget or by NaN.
        changed: whether the run found any value better than the `known` ones.
        wanted: if the argument `wanted` was a function, the number of pairs that it last asked for.
    """

    values: Array
    vectors: Array
    norm: Array
    steps: Array
    converged: Array
    changed: Array
    wanted: Any = None


class KrylovDecomposition(NamedTuple):
    """The Lanczos relation A Q = Q H + scale · W Eᵀ. E picks the last block in use."""

    Q: Array
    H: Array  # only its upper triangle is kept
    W: Array
    scale: Array
    size: Array  # the columns in use
    start_coordinates: Array  # of the random block, in Q
    age: Array  # steps since that block was drawn
    steps: Array

    @staticmethod
    def empty(n: int, block: int, max_size: int, dtype: Any) -> "KrylovDecomposition":
        shapes = (n, max_size), (max_size, max_size), (n, block), (max_size, block)
        Q, H, W, start = (jnp.zeros(shape, dtype) for shape in shapes)
        zero = jnp.int32(0)
        return KrylovDecomposition(
            Q, H, W, jnp.ones((), jnp.finfo(dtype).dtype), zero, start, zero, zero
        )

    def extended(self, key: Array, first_draw: Any, matvec: Map) -> "KrylovDecomposition":
        """Takes one step of Lanczos. A random vector replaces any column of W that adds nothing."""
        max_size, b = self.start_coordinates.shape
        size = self.size
        B = orthonormal(key, first_draw + self.steps, self.W, 1, self.Q, size)
        Q = lax.dynamic_update_slice_in_dim(self.Q, B, size, 1, allow_negative_indices=False)
        W = matvec(B)
        C = inner(Q, W)
        scale = magnitude(W)
        H = lax.dynamic_update_slice_in_dim(self.H, C, size, 1, allow_negative_indices=False)
        newest = np.arange(max_size, dtype=np.int32)[:, None] == size + np.arange(b, dtype=np.int32)
        start = self.start_coordinates + ((self.age == 0) & newest)
        W = (W - dot(Q, C)) / scale
        return KrylovDecomposition(Q, H, W, scale, size + b, start, self.age + 1, self.steps + 1)

    def projected(self) -> Array:
        """Returns the whole projected matrix Qᴴ A Q, from the upper triangle of H."""
        return jnp.triu(self.H) + jnp.triu(self.H, 1).conj().T


class _Cycle(NamedTuple):
    """The state between two restarts: the Krylov space, and the results of its last test."""

    space: KrylovDecomposition
    ritz: RitzPairs
    verdict: Verdict
    chosen: Any = None  # the last result of a function `wanted`


class _Run(NamedTuple):
    cycle: _Cycle
    before: Array  # the scores of the wanted values when the random block was drawn
    changed: Array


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
    deflated_norm: Any = 0,
    floor: float = 4,
    first_draw: Any = 1,
) -> LanczosResult:
    """Returns the `plan.k` largest eigenpairs of a Hermitian `matvec`, to the relative error `tol`.

    Args:
        like: an array or operator with the dtype of the vectors, and their length as `shape[1]`.
        by_magnitude: whether to order the values by magnitude.
        wanted: how many of the pairs must converge, which may be traced. It may also be a function
            that returns this number at each test, from the Krylov space and its descending Ritz
            values. If the function returns zero, the run ends.
        known: pairs to begin from. The run then only has to look for better ones.
        deflated_norm: for a deflated AᴴA, the norm before deflation, which adds to the rounding.
        floor: the residual, in machine epsilons of the matrix's norm, that counts as zero.
        first_draw: the run uses the key's draws from this one on, one for each step.
    """
    k, b, keep, max_size, stride = plan
    n = like.shape[1]
    dtype = like.dtype
    real = jnp.finfo(dtype).dtype
    index = np.arange(max_size, dtype=np.int32)
    wanted = k if wanted is None else wanted
    score = abs if by_magnitude else lambda values: values

    def tested(space: KrylovDecomposition) -> tuple[RitzPairs, Verdict, Any]:
        """Returns the Ritz pairs, their verdict, and how many a function `wanted` asks for."""
        ritz = ritz_pairs(space, by_magnitude=by_magnitude, growing=callable(wanted))
        chosen = wanted(space, ritz.values) if callable(wanted) else None
        count = wanted if chosen is None else jnp.maximum(chosen, 1)
        verdict = ritz_test(
            space, ritz, count, tol, deflated_norm, floor, by_magnitude=by_magnitude
        )
        return ritz, verdict if chosen is None else verdict.overruled(chosen == 0, True), chosen

    def advance(cycle: _Cycle) -> _Cycle:
        """Takes one step, and tests the Ritz pairs if that is due."""
        space = cycle.space.extended(key, first_draw, matvec)
        last = (space.size + b > max_size) | (space.steps >= max_steps)
        fewest = 2 * b if callable(wanted) else wanted if stride == 1 else 2 * wanted
        due = (space.size >= fewest) & (lax.rem(space.age, np.int32(stride)) == 0)
        return _Cycle(space, *cond(last | due, lambda: tested(space), lambda: cycle[1:]))

    def can_go_on(cycle: _Cycle) -> Array:
        has_steps = (cycle.space.steps < max_steps) | (cycle.space.size < k)
        return jnp.isfinite(cycle.verdict.norm) & has_steps

    def restart(run: _Run) -> _Run:
        """Steps until the pairs converge or the basis is full, and keeps the best vectors."""
        space, ritz, verdict, chosen = while_loop(
            lambda c: can_go_on(c) & ~c.verdict.converged & (c.space.size + b <= max_size),
            advance,
            run.cycle,
        )
        count = wanted if chosen is None else chosen
        scores = score(ritz.values[:k])
        margin = tol * abs(scores) + 8 * verdict.rounding
        gained = ((scores > run.before + margin) & (index[:k] < count)).any()
        again = verdict.converged & verdict.repeated & gained
        size = jnp.minimum(jnp.where(again, count, keep), space.size)
        Y = jnp.where(index[:keep] < size, ritz.Y[:, :keep], 0)
        space = space._replace(
            Q=jnp.pad(dot(space.Q, Y), ((0, 0), (0, max_size - keep))),
            H=jnp.diag(jnp.where(index < size, ritz.values, 0)).astype(dtype),
            W=jnp.where(again, 0, space.W),
            size=size,
            start_coordinates=jnp.pad(
                jnp.where(again, 0, inner(Y, space.start_coordinates)),
                ((0, max_size - keep), (0, 0)),
            ),
            age=jnp.where(again, 0, space.age),
        )
        cycle = _Cycle(space, ritz, verdict.overruled(again, False), chosen)
        changed = run.changed | (verdict.converged & gained)
        return _Run(cycle, jnp.where(again, scores, run.before), changed)

    space = KrylovDecomposition.empty(n, b, max_size, dtype)
    before = jnp.full(k, -np.inf, real)
    if known is not None:
        order = jnp.argsort(~known.good)
        size = known.good.sum().astype(np.int32)
        used = index[: len(order)] < size
        spare = max_size - len(order)
        Q = jnp.pad(jnp.where(used, known.vectors[:, order], 0), ((0, 0), (0, spare)))
        H = jnp.diag(jnp.pad(jnp.where(used, known.values[order], 0), (0, spare))).astype(dtype)
        before = before.at[: len(order)].set(jnp.where(used, score(known.values[order]), -np.inf))
        space = space._replace(Q=Q, H=H, size=size)
    untested = RitzPairs(jnp.zeros((max_size + 1, max_size), dtype)), Verdict(jnp.zeros(4, real))
    first = _Cycle(space, *untested, jnp.int32(0) if callable(wanted) else None)
    run = while_loop(
        lambda run: ~run.cycle.verdict.converged & can_go_on(run.cycle),
        restart,
        _Run(first, before, jnp.bool(False)),
    )
    space, ritz, verdict, chosen = run.cycle
    return LanczosResult(
        ritz.values[:k],
        space.Q[:, :k],
        verdict.norm,
        space.steps,
        verdict.converged,
        run.changed,
        chosen,
    )
