"""An optimizer that works in a low-rank subspace of each matrix's gradient."""

import collections
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.linalg import dot, inner, thin_svd
from jsketch.operators import DenseOperator
from jsketch.optim import leaves
from jsketch.settings import isolated
from jsketch.spectral.svd import truncated_svd
from jsketch.tracing import compiled, placed_like, scan, unless

if TYPE_CHECKING:
    import optax

# A minibatch's gradient is noisy, so its subspace is not worth finding exactly.
_TOL, _MAX_ITERS = 0.03, 10


class LowRankState(NamedTuple):
    """The state of `low_rank`. Its trees hold None for the leaves that pass through.

    Attributes:
        bases: each matrix's subspace, as (shorter side, rank). It is zero until the first
            gradient that is not.
        waits: the steps until each matrix's next refresh.
        inner: the inner optimizer's state, in which a matrix is (longer side, rank).
    """

    bases: Any
    waits: Any
    inner: Any


@isolated
def low_rank(
    key: Array, inner: "optax.GradientTransformation", rank: int, *, every: int = 200
) -> "optax.GradientTransformationExtraArgs":
    """Runs `inner` in a low-rank subspace of each matrix's gradient (GaLore; Zhao et al., 2024).

    The inner state of a matrix shrinks by `rank` over its shorter side. A leaf with more axes is
    reshaped to its squarest matrix. Vectors, and matrices no larger than their two factors, go to
    `inner` as they are. It sees the parameters projected too, so its weight decay acts only
    within the subspace.

    A refresh keeps the inner state, and turns the new basis to lie as near the old one as it can.
    So moments go on describing the directions that remain, whatever optimizer owns them.

    Args:
        key: a PRNG key.
        inner: an optax optimizer.
        rank: the dimension of each subspace.
        every: the steps between refreshes by `svd`, which starts from the old basis. A refresh
            waits for a gradient that is finite and not zero.

    Example:
        >>> import optax
        >>> optimizer, params = js.optim.low_rank(key, optax.adam(1e-3), 4), jnp.ones((100, 50))
        >>> optimizer.init(params).inner[0].mu.shape
        (100, 4)
    """
    import optax

    key, rank, every = inputs.key(key), inputs.integer("rank", rank), inputs.integer("every", every)
    optimizer = optax.with_extra_args_support(inputs.optimizer("inner", inner))

    @isolated
    def init(params: Any) -> LowRankState:
        def basis(leaf: Any) -> Array | None:
            if not leaves.is_reduced(leaf, rank):
                return None
            return jnp.zeros((leaves.short_side(leaf), rank), leaves.working_dtype(leaf))

        bases = jax.tree.map(basis, params)
        waits = jax.tree.map(lambda _: jnp.zeros((), np.int32), bases)
        return LowRankState(
            bases, waits, optimizer.init(leaves.where_reduced(_down, params, bases))
        )

    @isolated
    def update(
        updates: Any, state: LowRankState, params: Any = None, **extra: Any
    ) -> tuple[Any, LowRankState]:
        bases, waits = _refreshed(key, updates, state, every)
        small, memory = optimizer.update(
            leaves.where_reduced(_down, updates, bases),
            state.inner,
            None if params is None else leaves.where_reduced(_down, params, bases),
            **extra,
        )
        steps = leaves.where_reduced(lambda *x: placed_like(_up(*x), x[2]), small, bases, updates)
        return steps, LowRankState(bases, waits, memory)

    return optax.GradientTransformationExtraArgs(init, update)


@compiled
def _down(leaf: Array, basis: Array) -> Array:
    return (leaves.as_tall(leaf) @ basis).astype(leaf.dtype)


@compiled
def _up(step: Array, basis: Array, like: Array) -> Array:
    return leaves.from_tall(step @ basis.conj().T, like.shape).astype(step.dtype)


class _Subspace(NamedTuple):
    basis: Array
    wait: Array


def _refreshed(key: Array, updates: Any, state: LowRankState, every: int) -> tuple[Any, Any]:
    """Matrices of one type share a loop, so that a deep network compiles `svd` only once."""
    structure, found, bases, waits = leaves.flattened(updates, state.bases, state.waits)
    alike = collections.defaultdict(list)
    for i, basis in enumerate(bases):
        if basis is not None:
            alike[jax.typeof(found[i])].append(i)
    for places in alike.values():
        old = [_Subspace(bases[i], waits[i]) for i in places]
        new = _each_refreshed(key, [found[i] for i in places], old, every=every)
        for i, subspace in zip(places, placed_like(new, old), strict=True):
            bases[i], waits[i] = subspace
    return structure.unflatten(bases), structure.unflatten(waits)


@compiled
def _each_refreshed(
    key: Array, gradients: list[Array], old: list[_Subspace], *, every: int
) -> list[_Subspace]:
    gradients, old = lax.stop_gradient((gradients, old))

    def one(_: None, at: tuple[Array, _Subspace]) -> tuple[None, _Subspace]:
        i, last = at
        G = leaves.as_tall(lax.switch(i, [lambda G=G: G for G in gradients]))
        G = G.astype(last.basis.dtype)
        largest = abs(G).max()
        due = (last.wait <= 0) & (largest > 0) & jnp.isfinite(G).all()
        return None, unless(
            ~due, last, lambda: _Subspace(_basis(key, G, last.basis), jnp.int32(every))
        )

    def each() -> list[_Subspace]:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *old)
        _, new = scan(one, None, (jnp.arange(len(old)), stacked))
        return [_Subspace(*x) for x in zip(*new, strict=True)]

    waiting = jnp.stack([last.wait for last in old]).min() > 0
    return [
        _Subspace(basis, jnp.maximum(wait - 1, 0)) for basis, wait in unless(waiting, old, each)
    ]


def _basis(key: Array, G: Array, old: Array) -> Array:
    """The leading right singular vectors, turned towards the old ones (Schönemann, 1966)."""
    found = truncated_svd(
        key, DenseOperator(G), _TOL, old, k=old.shape[1], max_iters=_MAX_ITERS, method="lanczos"
    )
    V = found.Vh.conj().T
    left, cosines, right = thin_svd(inner(V, old))
    return jnp.where(cosines[0] > 0, dot(V, dot(left, right.conj().T)), V)
