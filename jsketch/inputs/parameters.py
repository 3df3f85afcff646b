"""A model's parameters and its examples: pytrees in which not every leaf is an array."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import GetAttrKey, keystr

from jsketch.inputs import arrays, scalars
from jsketch.inputs.keys import is_typed_key
from jsketch.tracing import compiled, pytree, static


@dataclasses.dataclass(frozen=True)
class _Plain:
    """A leaf that is no array, as part of a tree's structure. It need not be hashable."""

    value: Any = dataclasses.field(compare=False)
    identity: Any

    @staticmethod
    def of(value: Any) -> "_Plain":
        return _Plain(value, (type(value), value if isinstance(value, Hashable) else id(value)))


@pytree
class Mixed:
    """Any pytree, with its arrays as the only leaves."""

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


def _on_device(name: str, x: Any) -> Any:
    """Any container of numbers as a JAX array. Everything else stays as it is."""
    if isinstance(x, Array) or not hasattr(x, "shape") or hasattr(x, "nnz") or callable(x):
        return x
    return jnp.asarray(arrays.leaf(name, x))


def _is_float(x: Any) -> bool:
    if isinstance(x, Array):
        return not is_typed_key(x) and jnp.issubdtype(x.dtype, jnp.inexact)
    return isinstance(x, float | complex)


@dataclasses.dataclass(frozen=True)
class _Slot:
    place: int
    path: Any
    shape: tuple[int, ...]
    dtype: np.dtype


@pytree
class Parameters:
    """Where a tree's variables lie in one flat vector, and the leaves that stay fixed."""

    fixed: Mixed
    slots: tuple[_Slot, ...] = static()

    @staticmethod
    def of(params: Any) -> "Parameters":
        found, structure = jax.tree.flatten_with_path(params)
        leaves, slots = [_on_device("params", x) for _, x in found], []
        has_settings = not all(map(_is_float, leaves))
        for place, ((path, _), x) in enumerate(zip(found, leaves, strict=True)):
            attribute = bool(path) and isinstance(path[-1], GetAttrKey)
            if _is_float(x) and (isinstance(x, Array) or not (has_settings and attribute)):
                slots.append(_Slot(place, path, np.shape(x), jnp.result_type(x)))
        if not slots or any(slot.dtype.kind == "c" for slot in slots):
            kinds = {str(getattr(x, "dtype", type(x).__name__)) for x in leaves}
            raise TypeError(
                f"params must hold real floating-point arrays, got {sorted(kinds)}. Convert "
                f"integers to floats, and split complex numbers into their two parts."
            )
        for slot in slots:
            leaves[slot.place] = None
        return Parameters(Mixed.of(leaves, structure), tuple(slots))

    def ravel(self, tree: Any) -> Array:
        found = dict(jax.tree.flatten_with_path(tree)[0])
        for slot in self.slots:
            came = np.shape(found[slot.path]) if slot.path in found else "nothing"
            if came != slot.shape:
                raise ValueError(
                    f"tree{keystr(slot.path)} must have params' shape {slot.shape}, got {came}."
                )
        dtype = arrays.float_dtype("params", jnp.result_type(*(s.dtype for s in self.slots)))
        return _joined([arrays.leaf("tree", found[slot.path]) for slot in self.slots], dtype=dtype)

    def unravel(self, vector: Array) -> Any:
        leaves = self.fixed.leaves()
        for slot, part in zip(self.slots, _parts(vector, slots=self.slots), strict=True):
            leaves[slot.place] = part
        return self.fixed.structure.unflatten(leaves)


@compiled
def _joined(parts: list[Array], *, dtype: np.dtype) -> Array:
    return jnp.concatenate([x.ravel().astype(dtype) for x in parts])


@compiled
def _parts(vector: Array, *, slots: tuple[_Slot, ...]) -> list[Array]:
    parts = lax.split(vector, [math.prod(slot.shape) for slot in slots])
    return [x.reshape(s.shape).astype(s.dtype) for x, s in zip(parts, slots, strict=True)]


@pytree
class Examples:
    """The arguments of a loss. With a `batch_size`, their first axis holds `count` examples."""

    args: Mixed
    count: int = static()
    batch_size: int | None = static()

    @staticmethod
    def of(args: tuple[Any, ...], batch_size: Any) -> "Examples":
        leaves, structure = jax.tree.flatten(args, lambda x: hasattr(x, "nse") and bool(batch_size))
        leaves = [jnp.asarray(x) if type(x) is float else _on_device("the data", x) for x in leaves]
        if batch_size is None:
            return Examples(Mixed.of(leaves, structure), 0, None)
        batch_size = scalars.integer("batch_size", batch_size)
        batched = [x for x in leaves if getattr(x, "shape", ()) and not callable(x)]
        if not all(isinstance(x, Array) for x in batched):
            raise TypeError(
                "batch_size cannot cut sparse data. Add up the operators of the batches instead."
            )
        counts = {len(x) for x in batched}
        if len(counts) != 1 or 0 in counts:
            raise ValueError(
                f"with batch_size, the data must be arrays with the examples along their first "
                f"axis, got shapes {[x.shape for x in batched]}. Let loss close over the others."
            )
        return Examples(Mixed.of(leaves, structure), counts.pop(), batch_size)

    def whole(self) -> tuple[Any, ...]:
        return self.args.structure.unflatten(self.args.leaves())

    def batch(self, first: Any, count: int) -> tuple[Any, ...]:
        cut = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, first, count) if x.ndim else x, self
        )
        return cut.whole()
