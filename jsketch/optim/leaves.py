"""Which leaves of a model are worth a low rank, and as what matrices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import inputs


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """The squarest reshaping, which parts a convolution's outputs from the rest in any layout."""
    cuts = [(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape) + 1)]
    return max(cuts, key=min)


def is_reduced(leaf: Any, rank: int) -> bool:
    """Whether it is an array of floats with more entries than its two factors would have."""
    if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return False
    n, m = _sides(leaf.shape)
    return rank * (n + m) < n * m


def short_side(leaf: Array) -> int:
    return min(_sides(leaf.shape))


def working_dtype(leaf: Array) -> Any:
    return inputs.float_dtype("params", jnp.result_type(leaf))


def as_tall(leaf: Array) -> Array:
    n, m = _sides(leaf.shape)
    M = leaf.reshape(n, m)
    return M if n >= m else M.T


def from_tall(M: Array, shape: tuple[int, ...]) -> Array:
    n, m = _sides(shape)
    return (M if n >= m else M.T).reshape(shape)


def flattened(updates: Any, *trees: Any) -> tuple[Any, ...]:
    """The structure of `updates`, its leaves, and each tree's leaf or None for every one."""
    structure: Any = jax.tree.structure(updates)
    return structure, *map(structure.flatten_up_to, (updates, *trees))


def where_reduced(fn: Callable[..., Any], tree: Any, factors: Any, *others: Any) -> Any:
    """`fn(leaf, factor, *others)` for the leaves that have a factor. The rest stay."""
    return jax.tree.map(
        lambda leaf, factor, *rest: leaf if factor is None else fn(leaf, factor, *rest),
        tree,
        factors,
        *others,
    )
