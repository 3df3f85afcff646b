"""Which leaves of a model are worth a low rank, and as what matrices.

A leaf's factor is (shorter side, rank), or (layers, shorter side, rank) if the leaf is a stack.
So after `init` the state says which leaves are stacks.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import placed_like, varying_axes
from jsketch.optim import boxes


def _cut(shape: tuple[int, ...]) -> int:
    """Returns the axis at which to split a shape, so as to get the squarest matrix.

    That split parts a convolution's outputs from its other axes, in any layout.
    """
    return max(range(len(shape) + 1), key=lambda i: min(math.prod(shape[:i]), math.prod(shape[i:])))


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(shape[: _cut(shape)]), math.prod(shape[_cut(shape) :])


def _has_floats(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _overflows_early(leaf: Any) -> bool:
    """Whether the leaf's dtype has less range than float32, as float16 has and bfloat16 has not."""
    return _has_floats(leaf) and jnp.finfo(leaf.dtype).maxexp < jnp.finfo(np.float32).maxexp


def widened(leaf: Any) -> Any:
    """Returns the leaf in a dtype that has the range for sums of its entries."""
    return leaf.astype(np.float32) if _overflows_early(leaf) else leaf


def narrowed(x: Any, like: Any) -> Any:
    """Undoes `widened(like)`."""
    return x.astype(like.dtype) if _overflows_early(like) and _has_floats(x) else x


def is_placeholder(params: Any) -> bool:
    """Whether `optax.tree_map_params` is asking which parts of the state mirror the parameters.

    A tree with None for some parameters does not, so `init` answers with a plain leaf for it.
    """
    return type(params).__name__ == "_ParamsPlaceholder"


def _is_function(stacked: Any) -> bool:
    """Whether `stacked` is a function, and not a tree of bools with a callable model's type."""
    return callable(stacked) and all(map(callable, jax.tree.leaves(stacked)))


def checked_mask(stacked: Any) -> Any:
    for flag in () if _is_function(stacked) else jax.tree.leaves(stacked):
        if isinstance(flag, jax.core.Tracer) or np.shape(flag) or np.asarray(flag).dtype != bool:
            raise TypeError(
                f"stacked must hold only bools that are known when compiling, got {flag!r}. Pass "
                f"True, a tree of bools like the parameters, or a function that returns one."
            )
    return stacked


def _flags(stacked: Any, params: Any) -> Any:
    """Returns a tree like `params`, which says of each leaf whether it is a stack."""
    mask = boxes.unboxed(checked_mask(stacked(params)) if _is_function(stacked) else stacked)
    try:
        flags = jax.tree.map(
            lambda flag, part: [bool(flag)] * len(jax.tree.leaves(part)),
            mask,
            boxes.unboxed(params),
        )
    except ValueError as error:
        raise ValueError(
            f"stacked has the structure {jax.tree.structure(mask)}, but the parameters have "
            f"{jax.tree.structure(params)}. Give one bool for each leaf, or for each whole subtree."
        ) from error
    return refilled(params, flags)


def factors(fill: Callable[..., Array], params: Any, rank: int, stacked: Any) -> Any:
    """Returns a tree of factors made by `fill(shape, dtype)`.

    A leaf gets None instead if its matrix has no more entries than two factors would.
    """

    def factor(leaf: Any, is_stack: bool) -> Array | None:
        if not _has_floats(leaf) or not leaf.size:
            return None
        n, m = _sides(leaf.shape[is_stack:])
        if rank * (n + m) >= n * m:
            return None
        one = fill((min(n, m), rank), inputs.float_dtype("params", jnp.result_type(leaf)))
        return jnp.broadcast_to(one, leaf.shape[:is_stack] + one.shape)

    return jax.tree.map(factor, params, _flags(stacked, params))


def layerwise(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Maps `fn` over the layers if its last argument is the factor of a stack."""

    @functools.wraps(fn)
    def mapped(*args: Array) -> Any:
        return (jax.vmap(fn) if args[-1].ndim == 3 else fn)(*args)

    return mapped


def as_tall(leaf: Array) -> Array:
    n, m = _sides(leaf.shape)
    M = leaf.reshape(n, m)
    return M if n >= m else M.T


def from_tall(M: Array, shape: tuple[int, ...]) -> Array:
    n, m = _sides(shape)
    return (M if n >= m else M.T).reshape(shape)


def factor_axes(names: Any, leaf: Array, factor: Array, *, longer: bool) -> tuple[Any, ...]:
    """Returns the axis names of the factor for a leaf's longer or shorter side, from the leaf's.

    A side that joins several axes takes the first name among them. The rank has none.
    """
    start = factor.ndim - 2
    names = (*names, *[None] * leaf.ndim)[: leaf.ndim]
    n, m = _sides(leaf.shape[start:])
    cut = start + _cut(leaf.shape[start:])
    side = names[start:cut] if (n >= m) == longer else names[cut:]
    return *names[:start], next(filter(None, side), None), None


def named(tree: Any, params: Any, factors: Any, *, longer: bool = False) -> Any:
    """Corrects the names that a tree of factors, or of a number for each, took from `params`."""

    def one(param: Any, box: Any, factor: Any) -> Any:
        leaf, x, factor = boxes.unboxed((param, box, factor))
        if not boxes.is_box(box) or not _has_floats(factor):
            return box
        return boxes.renamed(
            box, lambda old: factor_axes(old, leaf, factor, longer=longer)[: x.ndim]
        )

    return jax.tree.map(one, params, tree, factors, is_leaf=boxes.is_box)


def flattened(tree: Any, *others: Any) -> list[list[Any]]:
    """Returns the leaves of `tree`, None included, and the matching parts of each other tree."""
    trees = boxes.unboxed((tree, *others))
    structure: Any = jax.tree.structure(trees[0], lambda x: x is None)
    return [structure.flatten_up_to(x) for x in trees]


def reduced(found: list[Any], factors: list[Any]) -> list[int]:
    """Returns the indices at which there is both a leaf and a factor."""
    return [i for i, x in enumerate(found) if x is not None and factors[i] is not None]


def refilled(tree: Any, found: Any) -> Any:
    """Returns a tree with the structure of `tree` and the leaves of `found`."""
    return jax.tree.unflatten(jax.tree.structure(tree), jax.tree.leaves(found))


def where_reduced(fn: Callable[..., Any], tree: Any, factors: Any, *others: Any) -> Any:
    """Replaces each leaf that has a factor by `fn(leaf, *others, factor)`, and keeps the rest."""
    found, *rest = flattened(tree, *others, factors)
    for i in reduced(found, rest[-1]):
        found[i] = fn(found[i], *(x[i] for x in rest))
    return refilled(tree, found)


def if_finite(steps: Any, new: Any, old: Any) -> Any:
    """Returns the new state if all the steps are finite, and otherwise the old one.

    An overflow in one leaf comes with huge values in others, so the whole state goes back. In
    `shard_map`, a leaf that devices share must stay shared, so it heeds only steps they share too.
    """
    finite: dict[frozenset[str], Array] = {}
    for step in filter(_has_floats, jax.tree.leaves(steps)):
        axes = varying_axes(step)
        finite[axes] = finite.get(axes, True) & jnp.isfinite(step).all()
    before = dict(jax.tree.leaves_with_path(old))

    def choose(path: Any, x: Any) -> Any:
        last = before.get(path, x)
        if last is x or not isinstance(x, Array) or np.shape(last) != x.shape:
            return x
        for axes, ok in finite.items():
            if axes <= varying_axes(x):
                x = jnp.where(ok, x, placed_like(last, x))
        return x

    return jax.tree.map_with_path(choose, new)
