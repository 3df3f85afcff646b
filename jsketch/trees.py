"""Sketches of pytrees, leaf by leaf."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import blocks, compiled, entry_point, platform
from jsketch.kernels.sketching.threefry import to_words
from jsketch.sketches import Sketch, host
from jsketch.sketches.application import apply
from jsketch.sketches.arguments import require_sketch
from jsketch.sketches.layerwise import Layerwise
from jsketch.types import ArrayLike, PyTree


@entry_point
def sketch_tree(S: Sketch, tree: PyTree) -> Array:
    """Sketches all the entries of a pytree, such as a gradient, into one vector of length t.

    The result is `S @ ravel_pytree(tree)[0]`, but it is computed leaf by leaf, with no flattened
    copy. `unsketch_tree` applies the transpose.

    Args:
        S: a sketch of shape (t, d), where d is the total number of entries in `tree`.
        tree: a pytree of arrays. The leaves may differ in dtype. The result has the widest of their
            dtypes, and is float32 or wider.

    Returns:
        An array of shape (t,).

    Example:
        >>> tree = {"w": jnp.ones((10, 20)), "b": jnp.ones(20, jnp.bfloat16)}
        >>> js.sketch_tree(js.sparse_sign(key, 16, 220), tree).shape
        (16,)
    """
    leaves = [inputs.leaf("tree", leaf) for leaf in jax.tree.leaves(tree)]
    starts = _starts(S, "tree", leaves)
    dtype = np.result_type(*(inputs.float_dtype("tree", leaf.dtype) for leaf in leaves))
    pieces, rest = [], {}
    for i, (leaf, start) in enumerate(zip(leaves, starts, strict=True)):
        if host.is_large(leaf):
            pieces.append(_of_leaf(S, i, start, leaf.size).apply(leaf.reshape(-1)))
        elif leaf.size:
            # JAX would wrap a wide host integer on its way in.
            on_host = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu"
            rest[i, start] = leaf.astype(dtype) if on_host else leaf
    return functools.reduce(jnp.add, pieces + ([_sketch(S, rest, dtype=dtype)] if rest else []))


@entry_point
def unsketch_tree(S: Sketch, y: ArrayLike, like: PyTree) -> Any:
    """Computes `S.T @ y`, and arranges the result as a pytree with the shapes of `like`.

    If `y` is `sketch_tree(S, tree)`, the result is an unbiased estimate of `tree`. It is not an
    inverse: the estimate is very noisy when t is far below d.

    Args:
        S: a sketch of shape (t, d), where d is the total number of entries in `like`.
        y: a vector of length t.
        like: a pytree of arrays or `jax.ShapeDtypeStruct`, whose values are not used. A
            floating-point leaf gives its dtype to the matching leaf of the result, unless that leaf
            is real and `y` is complex.

    Returns:
        A tree with the structure and shapes of `like`.

    Example:
        >>> js.unsketch_tree(js.sparse_sign(key, 16, 6), jnp.ones(16), [jnp.ones((2, 3))])[0].shape
        (2, 3)
    """
    leaves, structure = jax.tree.flatten(like)
    leaves = [x if isinstance(x, jax.ShapeDtypeStruct) else inputs.leaf("like", x) for x in leaves]
    starts = _starts(S, "like", leaves)
    y = inputs.array("y", y)
    if y.shape != S.shape[:1]:
        raise ValueError(
            f"y must have shape {S.shape[:1]} for a sketch of shape {S.shape}, got {y.shape}."
        )

    def dtype(leaf: Any) -> np.dtype:
        fits = jnp.issubdtype(
            leaf.dtype, jnp.complexfloating if y.dtype.kind == "c" else jnp.inexact
        )
        return jax.dtypes.canonicalize_dtype(leaf.dtype) if fits else y.dtype

    layout = tuple(
        (start, leaf.shape, dtype(leaf)) for start, leaf in zip(starts, leaves, strict=True)
    )
    return jax.tree.unflatten(structure, _unsketch(S, y, layout=layout))


def _starts(S: Any, name: str, leaves: list[Any]) -> list[int]:
    """Returns each leaf's first column in S, after checking that S has a column for each entry."""
    require_sketch(S)
    *starts, total = itertools.accumulate((leaf.size for leaf in leaves), initial=0)
    if total != S.shape[1]:
        raise ValueError(
            f"{name} holds {total} numbers, but the sketch has shape {S.shape}. "
            f"Build it with d={total}."
        )
    return starts


def _of_leaf(S: Sketch, i: int, start: int, size: int) -> Sketch:
    """Returns the columns of S for leaf i, directly if S is a layerwise sketch of that tree."""
    if isinstance(S, Layerwise) and S.sizes[i : i + 1] == [size] and sum(S.sizes[:i]) == start:
        return S.of_leaf(i)
    return S.window(to_words(start), size)  # type: ignore[arg-type]


def _block(S: Sketch, first: Any, count: int) -> Sketch:
    return S.window(inputs.position("start", jnp.asarray(first)), count)


@compiled
def _sketch(S: Sketch, leaves: dict[tuple[int, int], Array], *, dtype: np.dtype) -> Array:
    """Sums the sketches of `leaves`, which maps (leaf index, first column) to the leaf."""

    def one(place: tuple[int, int], leaf: Array) -> Array:
        part = _of_leaf(S, *place, leaf.size)
        flat = leaf.reshape(-1)
        if leaf.dtype == dtype:
            return apply(part, flat, axis=0)

        def add(total: Array, first: Any, count: int) -> Array:  # converts a block at a time
            piece = lax.dynamic_slice_in_dim(flat, first, count).astype(dtype)
            return total + apply(_block(part, first, count), piece, axis=0)

        return blocks.fold(add, jnp.zeros(S.shape[0], dtype), leaf.size, platform.work() // 4)

    return functools.reduce(jnp.add, itertools.starmap(one, leaves.items()))


@compiled
def _unsketch(S: Sketch, y: Array, *, layout: tuple[Any, ...]) -> list[Array]:
    def one(i: int, start: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        size = math.prod(shape)
        if not size:
            return jnp.zeros(shape, dtype)
        part = _of_leaf(S, i, start, size)

        def piece(first: Any, count: int) -> Array:
            return apply(
                (part if count == size else _block(part, first, count)).T, y, axis=0
            ).astype(dtype)

        width = size if dtype == y.dtype else platform.work() // 4
        return blocks.fill(piece, jnp.empty(0, dtype), 0, size, width).reshape(shape)

    return [one(i, *leaf) for i, leaf in enumerate(layout)]
