"""Flax's boxes, linen's `Partitioned` and NNX's `Variable`, which name an array's axes.

The names are part of a tree's structure, so `jax.tree.map` copies them to arrays of any shape.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

# Where the versions of NNX keep the names.
_FIELDS = ("out_sharding", "optimizer_sharding", "sharding_names", "sharding")


def _is_variable(node: Any) -> bool:
    return hasattr(type(node), "get_metadata")


def is_box(node: Any) -> bool:
    return _is_variable(node) or (hasattr(type(node), "replace_boxed") and hasattr(node, "names"))


def unboxed(tree: Any) -> Any:
    def content(node: Any) -> Any:
        return jax.tree.leaves(node, lambda x: x is not node)[0] if is_box(node) else node

    return jax.tree.map(content, tree, is_leaf=is_box)


def renamed(box: Any, change: Callable[[Any], tuple[Any, ...]]) -> Any:
    """Returns a copy of the box, whose axis names are `change(names)`."""

    def changed(names: Any) -> Any:
        if isinstance(names, NamedSharding):
            return names.update(spec=changed(names.spec))
        return PartitionSpec(*change(names)) if isinstance(names, PartitionSpec) else change(names)

    if not _is_variable(box):
        return box.replace(names=changed(box.names))
    return box.replace(
        **{k: changed(v) for k, v in box.get_metadata().items() if k in _FIELDS and v}
    )


def _refilled(box: Any, other: Any) -> Any:
    return jax.tree.map(lambda _: unboxed(box), other, is_leaf=lambda x: x is not other)


def like(tree: Any, other: Any) -> Any:
    """Returns `tree`, with each box's axis names taken from the matching box in `other`.

    The match is the box whose path is the longest suffix of this box's path. That finds the
    parameter to which a part of any optimizer's state belongs.
    """
    known = {path: x for path, x in jax.tree.leaves_with_path(other, is_box) if is_box(x)}

    def one(path: tuple[Any, ...], node: Any) -> Any:
        ends = (path[i:] for i in range(len(path) + 1))
        match = next((known[end] for end in ends if end in known), None) if is_box(node) else None
        return node if match is None else _refilled(node, match)

    return jax.tree.map_with_path(one, tree, is_leaf=is_box) if known else tree
