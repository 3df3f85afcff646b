"""Gradients sent as low-rank factors."""

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.linalg import orthonormal, unit_columns
from jsketch.optim import leaves
from jsketch.settings import isolated
from jsketch.sketches import normal, subkey
from jsketch.tracing import compiled, placed_like, vary, varying_axes

if TYPE_CHECKING:
    import optax


class CompressState(NamedTuple):
    """The state of `compress`. Its trees hold None for the leaves that pass through.

    Attributes:
        errors: what has not been sent yet, shaped like the leaf. Each device has its own.
        factors: the (shorter side, rank) factor that the next step starts from.
    """

    errors: Any
    factors: Any


@isolated
def compress(
    key: Array, rank: int, *, axis_name: Hashable | None = None
) -> "optax.GradientTransformation":
    """Replaces each matrix's gradient by two low-rank factors (PowerSGD; Vogels et al., 2019).

    A step is one power iteration from the last step's factor. What it leaves out is added to the
    next gradient, so nothing is lost, only delayed. Chain it before the optimizer. Leaves are
    reshaped or passed through as in `low_rank`.

    Args:
        key: a PRNG key, the same on every device.
        rank: that of the factors.
        axis_name: the axis of `shard_map`, `pmap` or `vmap` to average over. Give `update` each
            device's own gradient. It returns the mean of every leaf, and of a compressed one
            only the factors cross devices.

    Example:
        >>> optimizer, gradient = js.optim.compress(key, 1), jnp.ones((100, 50))
        >>> sent, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> bool(jnp.allclose(sent, gradient)), state.factors.shape
        (True, (50, 1))
    """
    import optax

    key, rank = inputs.key(key), inputs.integer("rank", rank)

    @isolated
    def init(params: Any) -> CompressState:
        def factor(leaf: Any) -> Array | None:
            if not leaves.is_reduced(leaf, rank):
                return None
            shape = leaves.short_side(leaf), rank
            return normal(subkey(key, 1), shape, leaves.working_dtype(leaf))

        def error(leaf: Any, factor: Array | None) -> Array | None:
            if factor is None:
                return None
            return vary(jnp.zeros_like(leaf, factor.dtype), _tracked(axis_name))

        factors = jax.tree.map(factor, params)
        return CompressState(jax.tree.map(error, params, factors), factors)

    def mean(tree: Any) -> Any:
        return tree if axis_name is None else lax.pmean(tree, axis_name)

    @isolated
    def update(updates: Any, state: CompressState, params: Any = None) -> tuple[Any, CompressState]:
        _warn_if_summed(updates, axis_name)
        structure, found, errors, factors = leaves.flattened(updates, *state)
        places = [i for i, factor in enumerate(factors) if factor is not None]
        owed = {i: errors[i] + found[i].astype(errors[i].dtype) for i in places}
        sent = mean([_left(owed[i], factors[i]) if i in owed else g for i, g in enumerate(found)])
        bases = {i: _basis(key, sent[i]) for i in places}
        own = {i: _right(owed[i], bases[i]) for i in places}
        for i, right in mean(own).items():
            new = _rebuilt(owed[i], bases[i], own[i], right, factors[i])
            whole, errors[i], factors[i] = placed_like(new, (found[i], errors[i], factors[i]))
            sent[i] = whole.astype(found[i].dtype)
        return structure.unflatten(sent), CompressState(
            *map(structure.unflatten, (errors, factors))
        )

    return optax.GradientTransformation(init, update)


def _tracked(axis_name: Any) -> frozenset[str]:
    """Those of these axes for which an enclosing `shard_map` tracks what differs by device."""
    names = axis_name if isinstance(axis_name, tuple) else (axis_name,)
    manual = [name for name in names if name in jax.sharding.get_abstract_mesh().manual_axes]
    return frozenset().union(*(varying_axes(lax.axis_index(name)) for name in manual))


def _warn_if_summed(updates: Any, axis_name: Any) -> None:
    axes, found = _tracked(axis_name), jax.tree.leaves(updates)
    if axes and found and not any(axes & varying_axes(leaf) for leaf in found):
        warnings.warn(
            f"updates are already the same on every device of {axis_name!r}, so compress saves no "
            f"traffic. jax.grad sums over devices unless it is given "
            f"jax.lax.pcast(params, {axis_name!r}, to='varying').",
            stacklevel=4,
        )


@compiled
def _left(owed: Array, factor: Array) -> Array:
    return leaves.as_tall(owed) @ factor


@compiled
def _basis(key: Array, left: Array) -> Array:
    return orthonormal(subkey(key, 0), 0, unit_columns(lax.stop_gradient(left)))


@compiled
def _right(owed: Array, basis: Array) -> Array:
    return leaves.as_tall(owed).conj().T @ basis


@compiled
def _rebuilt(
    owed: Array, basis: Array, own: Array, right: Array, last: Array
) -> tuple[Array, Array, Array]:
    """The mean gradient, this device's error and the next start.

    The error is against the device's own factor. Against the mean, errors would have the same
    sum, but would drift apart without bound where the devices' data differ.
    """
    whole, sent = (leaves.from_tall(basis @ R.conj().T, owed.shape) for R in (right, own))
    return whole, owed - sent, jnp.where((abs(right) > 0).any(0), unit_columns(right), last)
