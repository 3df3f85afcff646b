"""Immutable dataclasses that JAX's transformations can see into."""

import dataclasses
import operator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static() -> Any:
    """Marks a field of a `pytree` as part of its structure."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` an immutable dataclass that JAX's transformations can see into.

    `jax.tree_util.register_dataclass` will not do. It makes classes with the same fields compare
    as one structure, so when their hashes collide, `jit` runs the program of one for the other.
    """
    own_repr = cls.__repr__ is not object.__repr__
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
    fields = dataclasses.fields(frozen)  # type: ignore[arg-type]
    fixed, data = ([f.name for f in fields if ("static" in f.metadata) == s] for s in (True, False))
    names = data + fixed
    paths = [jax.tree_util.GetAttrKey(name) for name in data]
    read = operator.attrgetter(*names, "__class__")
    count = len(data)

    def flatten(item: T) -> tuple[Any, Any]:
        values = read(item)
        return values[:count], values[count:]

    def flatten_with_paths(item: T) -> tuple[Any, Any]:
        leaves, structure = flatten(item)
        return list(zip(paths, leaves, strict=True)), structure

    def unflatten(structure: Any, leaves: Any) -> T:
        return frozen(**dict(zip(names, (*leaves, *structure), strict=False)))

    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_paths, unflatten, flatten)
    return frozen


def stop_gradient(tree: T) -> T:
    """Applies `lax.stop_gradient` to any pytree, even an operator. It copies no concrete leaf."""

    def held(x: Any) -> Any:
        moves = isinstance(x, jax.core.Tracer) and jax.dtypes.issubdtype(x.dtype, np.inexact)
        return jax.lax.stop_gradient(x) if moves else x

    return jax.tree.map(held, tree)
