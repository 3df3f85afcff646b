"""Gradients sent as low-rank factors."""

import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import compiled, entry_point, placed_like, vary, varying_axes, warn
from jsketch.linalg import extend_basis, unit_columns
from jsketch.optim import leaves
from jsketch.sketches import normal, subkey
from jsketch.types import PyTree

if TYPE_CHECKING:
    import optax

# A start that has converged may be exactly orthogonal to a later part of the gradient, and would
# stay so. So this much of a random one is added, which the iteration amplifies in a few steps.
_STRAY = 2.0**-16


class CompressState(NamedTuple):
    """The state of `compress`. Both fields are trees like the parameters.

    The trees hold None for the leaves that are not compressed.

    Attributes:
        errors: the part of the gradients that has not been sent yet, shaped like each leaf. Each
            device has its own errors, so shard them in `shard_map`.
        factors: for each matrix, the (shorter side, rank) factor from which the next power
            iteration starts. A stack of layers has one factor for each layer.
    """

    errors: Any
    factors: Any


@entry_point
def compress(
    key: Array, rank: int, *, axis_name: Hashable | None = None, stacked: PyTree = False
) -> "optax.GradientTransformation":
    """Compresses each matrix's gradient to two low-rank factors (PowerSGD; Vogels et al., 2019).

    Use it to cut the traffic between devices in data-parallel training: an n × m gradient is sent
    as rank · (n + m) numbers. Put it before the optimizer in `optax.chain`. On one device it only
    costs time. To shrink the optimizer's state instead, use `low_rank`.

    Each step takes one power iteration, from the last step's factor. The part of the gradient that
    the factors leave out is added to the next gradient, so it is delayed and not lost. This error
    feedback takes as much memory as the gradients, in float32 at least.

    A leaf with more than two axes is reshaped to its squarest matrix. Vectors, and matrices no
    larger than their two factors, are not compressed. A step that holds NaN or infinity gives
    updates that are not finite, and leaves the state unchanged.

    Each iteration's start has 2⁻¹⁶ of a random factor added. So a part of the gradient that is
    orthogonal to the last factor is still sent, a few steps after it becomes the largest. Whatever
    is lost in rounding an update to half precision stays in the errors, and is sent later too.

    Products with the gradient take JAX's default precision, as a model's own products do, so they
    round to TF32 on a GPU and to bfloat16 on a TPU. `jax.default_matmul_precision` changes that.

    Args:
        key: a PRNG key, the same on every device. The state does not hold it, so use the same key
            to resume from a checkpoint.
        rank: the number of columns in each factor.
        axis_name: the axis of `shard_map`, `pmap` or `vmap` to average over. Give `update` each
            device's own gradient, and it returns the mean over the devices for every leaf. For a
            compressed leaf, only the factors cross devices. Inside `shard_map`, differentiate
            `jax.lax.pcast(params, axis_name, to="varying")`, or else `jax.grad` sums over the
            devices first.
        stacked: marks the leaves that are layers stacked on their first axis, as for `scan`. Each
            layer is then compressed separately. Give a bool, a tree of bools like the parameters or
            a prefix of them, or a function from the parameters to such a tree.

    Returns:
        An optax transformation, whose state is a `CompressState`.

    References:
        Vogels, Karimireddy and Jaggi (2019), PowerSGD: Practical Low-Rank Gradient Compression for
            Distributed Optimization. https://arxiv.org/abs/1905.13727

    Example:
        >>> optimizer, gradient = js.optim.compress(key, 1), jnp.ones((100, 50))
        >>> sent, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> bool(jnp.allclose(sent, gradient)), state.factors.shape
        (True, (50, 1))
    """
    import optax

    key = inputs.key(key)
    rank = inputs.integer("rank", rank)
    stacked = leaves.checked_mask(stacked)

    @entry_point
    def init(params: Any) -> CompressState:
        if leaves.is_placeholder(params):
            return CompressState(0, 0)

        def error(leaf: Any, factor: Array | None) -> Array | None:
            if factor is None:
                return None
            return vary(jnp.zeros_like(leaf, factor.dtype), _tracked(axis_name))

        factors = leaves.factors(functools.partial(normal, subkey(key, 1)), params, rank, stacked)
        errors = jax.tree.map(error, params, factors)
        return CompressState(errors, leaves.named(factors, params, factors))

    def mean(tree: Any) -> Any:
        if axis_name is None:
            return tree
        means = lax.pmean(jax.tree.map(leaves.widened, tree), axis_name)
        return jax.tree.map(leaves.narrowed, means, tree)

    @entry_point
    def update(updates: Any, state: CompressState, params: Any = None) -> tuple[Any, CompressState]:
        _warn_if_summed(updates, axis_name)
        found, errors, factors = leaves.flattened(updates, *state)
        places = leaves.reduced(found, factors)
        owed = {i: errors[i] + found[i].astype(errors[i].dtype) for i in places}
        sent = mean([_left(owed[i], factors[i]) if i in owed else g for i, g in enumerate(found)])
        bases = {i: _basis(key, sent[i]) for i in places}
        own = {i: _right(owed[i], bases[i]) for i in places}
        rights = mean(own)
        shared = [rights.get(i, x) for i, x in enumerate(sent)]
        for i, right in rights.items():
            whole, error = _rebuilt(found[i], owed[i], bases[i], own[i], right)
            new = whole, error, _next_start(key, right, factors[i])
            sent[i], errors[i], factors[i] = placed_like(new, (found[i], errors[i], factors[i]))
        # One device's NaN reaches all through the means, so they agree on whether the step counts.
        after = leaves.if_finite(shared, leaves.refilled(state, (errors, factors)), state)
        return leaves.refilled(updates, sent), after

    return optax.GradientTransformation(init, update)


def _tracked(axis_name: Any) -> frozenset[str]:
    """Returns the named axes along which an enclosing `shard_map` tracks device-varying values."""
    names = axis_name if isinstance(axis_name, tuple) else (axis_name,)
    manual = [name for name in names if name in jax.sharding.get_abstract_mesh().manual_axes]
    return frozenset().union(*(varying_axes(lax.axis_index(name)) for name in manual))


def _warn_if_summed(updates: Any, axis_name: Any) -> None:
    axes = _tracked(axis_name)
    found = jax.tree.leaves(updates)
    if axes and found and not any(axes & varying_axes(leaf) for leaf in found):
        warn(
            f"updates are already the same on every device of {axis_name!r}, so compress saves no "
            f"traffic. jax.grad sums over devices unless it is given "
            f"jax.lax.pcast(params, {axis_name!r}, to='varying').",
            UserWarning,
        )


@compiled
@leaves.layerwise
def _left(owed: Array, factor: Array) -> Array:
    """Returns the left factor: the gradient plus its error, times the last right factor."""
    return leaves.as_tall(owed) @ factor


@compiled
def _basis(key: Array, left: Array) -> Array:
    return leaves.layerwise(functools.partial(extend_basis, subkey(key, 0), None))(left)


@compiled
@leaves.layerwise
def _right(owed: Array, basis: Array) -> Array:
    """Returns this device's right factor, for the shared orthonormal left `basis`."""
    return leaves.as_tall(owed).conj().T @ basis


@compiled
@leaves.layerwise
def _rebuilt(
    like: Array, owed: Array, basis: Array, own: Array, right: Array
) -> tuple[Array, Array]:
    """Returns the mean gradient from its factors, and this device's new error.

    The error is against the device's own factor. Against the mean, errors would have the same
    sum, but would drift apart without bound where the devices' data differ. What the
    gradient's dtype cannot hold, by its range or its digits, stays in the error too.
    """
    whole, sent = (leaves.from_tall(basis @ R.conj().T, owed.shape) for R in (right, own))
    rounded = whole.astype(like.dtype)
    if jnp.finfo(like.dtype).bits < jnp.finfo(whole.dtype).bits and whole.dtype.kind == "f":
        kind = jnp.finfo(like.dtype)
        held = jnp.where(jnp.isfinite(whole), whole.clip(float(kind.min), float(kind.max)), whole)
        rounded = held.astype(like.dtype)
        # XLA may drop a conversion that is undone at once, but never this rounding.
        sent -= whole - lax.reduce_precision(held, kind.nexp, kind.nmant)
    return rounded, owed - sent


@compiled
def _next_start(key: Array, right: Array, last: Array) -> Array:
    """Returns the next start: `right` normalised and perturbed, or `last` for a zero column."""
    *_, side, rank = last.shape
    stray = normal(subkey(key, 2), (side, rank), last.dtype) * (_STRAY / side**0.5)

    def start(right: Array, last: Array) -> Array:
        return jnp.where((abs(right) > 0).any(0), unit_columns(right) + stray, last)

    return leaves.layerwise(start)(right, last)  # type: ignore[no-any-return]
