"""An optimizer that works in a low-rank subspace of each matrix's gradient."""

import collections
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jsketch import inputs
from jsketch.execution import compiled, entry_point, placed_like, scan, unless
from jsketch.linalg import dot, inner, thin_svd
from jsketch.operators import DenseOperator
from jsketch.optim import boxes, leaves
from jsketch.spectral.svd import truncated_svd
from jsketch.types import PyTree

if TYPE_CHECKING:
    import optax

# A minibatch's gradient is noisy, so its subspace is not worth finding exactly.
_TOL = 0.03
_MAX_ITERS = 10


class LowRankState(NamedTuple):
    """The state of `low_rank`.

    `bases` and `waits` are trees like the parameters, with None for the leaves that are not
    projected. For a stack of layers, each array has a first axis of layers.

    Attributes:
        bases: an orthonormal basis of each matrix's subspace, of shape (shorter side, rank). A
            basis is zero until its matrix gets a nonzero gradient.
        waits: the number of steps until each matrix's basis is next refreshed.
        inner: the inner optimizer's state, in which each projected matrix has the shape (longer
            side, rank).
    """

    bases: Any
    waits: Any
    inner: Any


@entry_point
def low_rank(
    key: Array,
    inner: "optax.GradientTransformation",
    rank: int,
    *,
    every: int = 200,
    stacked: PyTree = False,
) -> "optax.GradientTransformationExtraArgs":
    """Runs `inner` in a low-rank subspace of each matrix's gradient (GaLore; Zhao et al., 2024).

    Use it to save the optimizer's memory: for an n × m matrix with n ≥ m, each of Adam's moments
    has n × rank entries in place of n × m. To cut the traffic between devices instead, use
    `compress`.

    A leaf with more than two axes is reshaped to its squarest matrix. Vectors, and matrices no
    larger than their two factors, go to `inner` unchanged. `inner` sees the parameters projected
    too, so its weight decay acts only within the subspace. To decay whole matrices, chain the decay
    and then the learning rate after `low_rank`. A float16 matrix is projected to float32, so its
    moments are float32.

    The subspace is refreshed every `every` steps, from the gradient's leading singular vectors. A
    refresh keeps the inner state, and rotates the new basis to lie as near the old one as possible.
    So the moments of any optimizer go on describing the directions that remain. Derivatives hold
    the basis constant, at a refresh too. A step that holds NaN or infinity gives updates that are
    not finite, and leaves the state unchanged. Each distinct shape of matrix compiles its own
    refresh.

    Projections take JAX's default precision, as a model's own products do, so they round to TF32 on
    a GPU and to bfloat16 on a TPU. `jax.default_matmul_precision` changes that. A refresh is always
    at full precision.

    Args:
        key: a PRNG key. The state does not hold it, so use the same key to resume from a
            checkpoint.
        inner: an optax optimizer, such as `optax.adam(1e-3)`. Optimizers that keep a copy of the
            parameters, or do a line search, cannot run in the subspace.
        rank: the dimension of each subspace.
        every: the number of steps between refreshes. A refresh is a truncated SVD that starts from
            the old basis. It is put off until the gradient is finite and not zero.
        stacked: marks the leaves that are layers stacked on their first axis, as for `scan`. Each
            layer then gets its own subspace. Give a bool, a tree of bools like the parameters or a
            prefix of them, or a function from the parameters to such a tree.

    Returns:
        An optax optimizer, whose state is a `LowRankState`.

    References:
        Zhao, Zhang, Chen, Wang, Anandkumar and Tian (2024), GaLore: Memory-Efficient LLM Training
            by Gradient Low-Rank Projection. https://arxiv.org/abs/2403.03507

    Example:
        >>> import optax
        >>> optimizer, params = js.optim.low_rank(key, optax.adam(1e-3), 4), jnp.ones((100, 50))
        >>> optimizer.init(params).inner[0].mu.shape
        (100, 4)
    """
    import optax

    key = inputs.key(key)
    rank = inputs.integer("rank", rank)
    every = inputs.integer("every", every)
    optimizer = optax.with_extra_args_support(inputs.optimizer("inner", inner))
    stacked = leaves.checked_mask(stacked)

    @entry_point
    def init(params: Any) -> LowRankState:
        if leaves.is_placeholder(params):
            return LowRankState(0, 0, optimizer.init(params))
        bases = leaves.factors(jnp.zeros, params, rank, stacked)
        waits = jax.tree.map(lambda basis: jnp.zeros(basis.shape[:-2], np.int32), bases)
        small = leaves.where_reduced(_down, params, bases)
        return LowRankState(
            leaves.named(bases, params, bases),
            leaves.named(waits, params, bases),
            boxes.like(optimizer.init(small), leaves.named(small, params, bases, longer=True)),
        )

    @entry_point
    def update(
        updates: Any, state: LowRankState, params: Any = None, **extra: Any
    ) -> tuple[Any, LowRankState]:
        bases, waits = _refreshed(inputs.reusable(key), updates, state, every)
        small, memory = optimizer.update(
            leaves.where_reduced(_down, updates, bases),
            boxes.like(state.inner, updates),  # trees that are mapped together need equal names
            None if params is None else leaves.where_reduced(_down, params, bases),
            **extra,
        )
        steps = leaves.where_reduced(lambda *x: placed_like(_up(*x), x[1]), small, bases, updates)
        steps = leaves.where_reduced(
            _rounded, steps, bases, updates, updates if params is None else params
        )
        # A state that was saved with float16 moments keeps them.
        memory = _as_stored(boxes.like(memory, state.inner), state.inner)
        new = LowRankState(bases, waits, memory)
        return steps, leaves.if_finite(small, new, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _rounded(step: Array, gradient: Array, param: Array | None, _: Array) -> Array:
    """Returns the step, rounded to float16 if the gradient and the parameter both are float16."""
    is_mixed = param is not None and param.dtype != gradient.dtype
    return step if is_mixed else leaves.narrowed(step, gradient)


def _as_stored(new: Any, old: Any) -> Any:
    """Returns the state `new`, with float16 in each leaf that is float16 in `old`."""
    before = dict(jax.tree.leaves_with_path(old))
    return jax.tree.map_with_path(lambda path, x: leaves.narrowed(x, before.get(path)), new)


def _down(leaf: Array, basis: Array) -> Array:
    """Projects a leaf onto its basis. On explicit axes, the longer side keeps its sharding."""
    small = _coordinates(leaf, basis)
    sharding = jax.typeof(leaf).sharding
    if not sharding.mesh.explicit_axes:
        return small
    spec = PartitionSpec(*leaves.factor_axes(sharding.spec, leaf, basis, longer=True))
    return jax.sharding.reshard(small, sharding.update(spec=spec))


@compiled
@leaves.layerwise
def _coordinates(leaf: Array, basis: Array) -> Array:
    return (leaves.as_tall(leaf) @ basis).astype(leaves.widened(leaf).dtype)


@compiled
@leaves.layerwise
def _up(step: Array, like: Array, basis: Array) -> Array:
    """Maps a step from the coordinates of the basis back to the shape of the leaf `like`."""
    return leaves.from_tall(step @ basis.conj().T, like.shape).astype(step.dtype)


class _Subspace(NamedTuple):
    basis: Array
    wait: Array


def _refreshed(key: Array, updates: Any, state: LowRankState, every: int) -> tuple[Any, Any]:
    """Returns the new bases and waits, after refreshing the bases that are due.

    Matrices of one type share a loop, so that a deep network compiles `svd` only once.
    """
    found, bases, waits = leaves.flattened(updates, state.bases, state.waits)
    alike = collections.defaultdict(list)
    for i in leaves.reduced(found, bases):
        alike[jax.typeof(found[i]), bases[i].shape].append(i)
    for places in alike.values():
        old = [_Subspace(bases[i], waits[i]) for i in places]
        new = _each_refreshed(key, [found[i] for i in places], old, every=every)
        for i, subspace in zip(places, placed_like(new, old), strict=True):
            bases[i], waits[i] = subspace
    return leaves.refilled(state.bases, bases), leaves.refilled(state.waits, waits)


@compiled
def _each_refreshed(
    key: Array, gradients: list[Array], old: list[_Subspace], *, every: int
) -> list[_Subspace]:
    gradients, old = lax.stop_gradient((gradients, old))

    def layer(_: None, at: tuple[Array, _Subspace]) -> tuple[None, _Subspace]:
        gradient, last = at
        G = leaves.as_tall(gradient).astype(last.basis.dtype)
        largest = abs(G).max()
        due = (last.wait <= 0) & (largest > 0) & jnp.isfinite(G).all()
        return None, unless(
            ~due, last, lambda: _Subspace(_basis(key, G, last.basis), jnp.int32(every))
        )

    def one(_: None, at: tuple[Array, _Subspace]) -> tuple[None, _Subspace]:
        i, last = at
        picked = lax.switch(i, [lambda G=G: G for G in gradients]), last
        return scan(layer, None, picked) if last.wait.ndim else layer(None, picked)

    def each() -> list[_Subspace]:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *old)
        _, new = scan(one, None, (jnp.arange(len(old)), stacked))
        return [_Subspace(*x) for x in zip(*new, strict=True)]

    waiting = jnp.stack([last.wait for last in old]).min() > 0
    return [
        _Subspace(basis, jnp.maximum(wait - 1, 0)) for basis, wait in unless(waiting, old, each)
    ]


def _basis(key: Array, G: Array, old: Array) -> Array:
    """Returns G's leading right singular vectors, rotated towards `old` (Schönemann, 1966)."""
    found = truncated_svd(
        key, DenseOperator(G), _TOL, old, k=old.shape[1], max_iters=_MAX_ITERS, method="lanczos"
    )
    V = found.Vh.conj().T
    left, cosines, right = thin_svd(inner(V, old))
    return jnp.where(cosines[0] > 0, dot(V, dot(left, right.conj().T)), V)
