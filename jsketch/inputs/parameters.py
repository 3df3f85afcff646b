"""A model's parameters: a pytree in which not every leaf is a variable, or even an array."""

import dataclasses
import math
import sys
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import GetAttrKey, keystr

from jsketch.execution import compiled, placed_like, pytree, snapshot, static
from jsketch.inputs import arrays, scalars
from jsketch.inputs.keys import is_typed_key

_Typed = Array | jax.ShapeDtypeStruct


@dataclasses.dataclass(frozen=True)
class _Plain:
    """Holds a leaf that is not an array, hashable or not, as part of a tree's static structure."""

    value: Any = dataclasses.field(compare=False)
    identity: Any

    @staticmethod
    def of(value: Any) -> "_Plain":
        return _Plain(value, (type(value), value if isinstance(value, Hashable) else id(value)))


@pytree
class Mixed:
    """Wraps any pytree so that its arrays are the only leaves, and everything else is static."""

    data: list[Any]  # None where the leaf is no array
    plain: tuple[_Plain | None, ...] = static()
    structure: Any = static()

    @staticmethod
    def of(leaves: list[Any], structure: Any) -> "Mixed":
        data = [x if isinstance(x, Array) else None for x in leaves]
        plain = tuple(None if isinstance(x, Array) else _Plain.of(x) for x in leaves)
        return Mixed(data, plain, structure)

    def leaves(self) -> list[Any]:
        return [x if p is None else p.value for x, p in zip(self.data, self.plain, strict=True)]


def on_device(name: str, x: Any) -> Any:
    """Returns a dense container of numbers as a JAX array, and anything else unchanged."""
    if isinstance(x, _Typed) or not hasattr(x, "shape") or hasattr(x, "nnz") or callable(x):
        return x
    return jnp.asarray(snapshot(arrays.leaf(name, x)))


def _is_float(x: Any) -> bool:
    if isinstance(x, _Typed):
        return not is_typed_key(x) and jnp.issubdtype(x.dtype, jnp.inexact)
    return isinstance(x, float | complex)


@dataclasses.dataclass(frozen=True)
class _Slot:
    """One variable of the parameters: its index among the leaves, its path and its JAX type."""

    place: int
    path: Any
    type: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.type.shape

    @property
    def dtype(self) -> np.dtype:
        return self.type.dtype


def _nnx_for(tree: Any) -> Any:
    """Returns the module `flax.nnx` if the tree holds any NNX variable, or else None."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return None
    nodes = jax.tree.leaves(tree, lambda x: isinstance(x, nnx.Variable))
    return nnx if any(isinstance(x, nnx.Variable) for x in nodes) else None


def _chosen(params: Any, wrt: Any) -> list[bool]:
    """Returns a flag for each leaf of `params`, which says whether `wrt` selects that leaf."""
    found = jax.tree.leaves_with_path(params)
    if wrt is None:
        return [True] * len(found)
    flags = jax.tree.leaves(wrt)
    if not flags or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        if not scalars.can_take(wrt, 2) or isinstance(wrt, type):
            raise TypeError(
                f"wrt must be a tree of booleans like params, or a function (path, leaf) -> bool; "
                f"got {wrt!r}."
            )
        return [bool(wrt(keystr(path, simple=True, separator="/"), x)) for path, x in found]
    try:
        parts = jax.tree.structure(wrt).flatten_up_to(params)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"wrt must have the tree structure of params, or be a prefix of that tree: {error}"
        ) from None
    return [
        bool(flag) for flag, part in zip(flags, parts, strict=True) for _ in jax.tree.leaves(part)
    ]


def _split(nnx: Any, params: Any, wrt: Any) -> tuple[Any, Any, list[bool]]:
    """Returns an NNX model's graph, its state, and a flag for each leaf that `wrt` selects.

    The state holds each shared variable once.
    """

    def is_plain_array(_: Any, x: Any) -> bool:
        return not isinstance(x, nnx.Variable) and not isinstance(params, nnx.Module)

    graph, state = nnx.split(params)
    try:
        picks = nnx.filterlib.to_predicate((nnx.Param, is_plain_array) if wrt is None else wrt)
    except (TypeError, ValueError):
        raise TypeError(
            f"for an NNX model, wrt must be an NNX filter, such as nnx.Param; got {wrt!r}."
        ) from None
    nodes = nnx.to_flat_state(state)
    return graph, state, [bool(picks(path, x)) for path, x in nodes for _ in jax.tree.leaves(x)]


@pytree
class Parameters:
    """Records where a tree's variables lie in one flat vector, and holds the other, fixed leaves.

    Attributes:
        graph: the graph of an NNX model, whose state then serves as the tree; otherwise None.
    """

    fixed: Mixed
    slots: tuple[_Slot, ...] = static()
    graph: Any = static()

    @staticmethod
    def of(params: Any, wrt: Any) -> "Parameters":
        nnx = _nnx_for(params)
        graph, tree, chosen = (
            _split(nnx, params, wrt) if nnx else (None, params, _chosen(params, wrt))
        )
        found, structure = jax.tree.flatten_with_path(tree)
        leaves = [on_device("params", x) for _, x in found]
        slots = []
        has_settings = not all(map(_is_float, leaves))
        for place, ((path, _), x) in enumerate(zip(found, leaves, strict=True)):
            attribute = bool(path) and isinstance(path[-1], GetAttrKey)
            if not chosen[place]:
                continue
            if _is_float(x) and (isinstance(x, _Typed) or not (has_settings and attribute)):
                slots.append(_Slot(place, path, jax.typeof(x).update(weak_type=False)))
        if not slots and wrt is not None:
            raise ValueError(
                f"wrt={wrt!r} picks no floating-point leaf of params. Select at least one, or "
                f"leave wrt out."
            )
        if not slots or any(slot.dtype.kind == "c" for slot in slots):
            kinds = {str(getattr(x, "dtype", type(x).__name__)) for x in leaves}
            raise TypeError(
                f"params must hold real floating-point arrays, got {sorted(kinds)}. Convert "
                f"integers to floats, and split complex numbers into their two parts."
            )
        for slot in slots:
            leaves[slot.place] = None
        return Parameters(Mixed.of(leaves, structure), tuple(slots), graph)

    def variables(self, tree: Any, name: str = "params") -> list[Any]:
        """Checks a tree shaped like the parameters, and returns the leaves that are variables."""
        nnx = self.graph is not None and _nnx_for(tree)
        found = dict(jax.tree.leaves_with_path(nnx.state(tree) if nnx else tree))
        if nnx:
            for path in self.strangers(tree):
                raise ValueError(
                    f"{name}{path} is no variable of the model. This happens when jax.grad or "
                    f"jax.tree.map splits a shared layer in two. Use nnx.grad, or map over "
                    f"nnx.state(model)."
                )
        for slot in self.slots:
            came = np.shape(found[slot.path]) if slot.path in found else "nothing"
            if came != slot.shape:
                raise ValueError(
                    f"{name}{keystr(slot.path)} must have params' shape {slot.shape}, got {came}."
                )
        return [arrays.leaf(name, found[slot.path]) for slot in self.slots]

    def ravel(self, tree: Any, name: str = "tree") -> Array:
        parts = self.variables(tree, name)
        dtype = arrays.float_dtype("params", jnp.result_type(*(s.dtype for s in self.slots)))
        return _joined(parts, dtype=_holding(dtype, *parts))

    def strangers(self, tree: Any) -> list[str]:
        """Returns the paths that are in `tree` but not in the parameters."""
        nnx = self.graph is not None and _nnx_for(tree)
        found = dict(jax.tree.leaves_with_path(nnx.state(tree) if nnx else tree))
        own = self.fixed.structure.unflatten([0] * self.fixed.structure.num_leaves)
        return sorted(map(keystr, found.keys() - dict(jax.tree.leaves_with_path(own)).keys()))

    def unravel(self, vector: Array) -> Any:
        return self.tree(_parts(vector, slots=self.slots))

    def tree(self, variables: list[Array]) -> Any:
        """Returns the parameters, with these arrays in place of their variables."""
        leaves = self.fixed.leaves()
        for slot, part in zip(self.slots, variables, strict=True):
            leaves[slot.place] = placed_like(part, slot.type)
        tree = self.fixed.structure.unflatten(leaves)
        return tree if self.graph is None else sys.modules["flax.nnx"].merge(self.graph, tree)

    def unravel_like(self, tree: Any, vector: Array) -> Any:
        """Unflattens `vector` into the structure of `tree`, such as a gradient given to `ravel`.

        Floating-point leaves that are not variables become zero.
        """
        if self.graph is not None and (nnx := _nnx_for(tree)) and not isinstance(tree, nnx.State):
            graph, state = nnx.split(tree)
            return nnx.merge(graph, self.unravel_like(state, vector))
        parts = zip(self.slots, _parts(vector, slots=self.slots), strict=True)
        variables = {slot.path: placed_like(part, slot.type) for slot, part in parts}

        def leaf(path: Any, x: Any) -> Any:
            if path in variables:
                return variables[path]
            is_float = hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)
            return jnp.zeros_like(x) if is_float else x

        return jax.tree.map_with_path(leaf, tree)


def _holding(dtype: np.dtype, *arrays: Any) -> np.dtype:
    """Returns the real `dtype`, or its complex counterpart if any of the arrays is complex."""
    is_complex = any(x.dtype.kind == "c" for x in arrays)
    return jnp.promote_types(dtype, np.complex64) if is_complex else dtype


@compiled
def _joined(parts: list[Array], *, dtype: np.dtype) -> Array:
    return jnp.concatenate([x.ravel().astype(dtype) for x in parts])


@compiled
def _parts(vector: Array, *, slots: tuple[_Slot, ...]) -> list[Array]:
    """Splits a flat vector into one array for each slot, in that slot's shape and precision."""
    parts = lax.split(vector, [math.prod(slot.shape) for slot in slots])
    return [
        x.reshape(s.shape).astype(_holding(s.dtype, x)) for x, s in zip(parts, slots, strict=True)
    ]
