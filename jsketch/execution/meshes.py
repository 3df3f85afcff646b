"""Helpers that let the same code run on one device, on any mesh and inside `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AxisType, NamedSharding, PartitionSpec

T = TypeVar("T")


def with_automatic_axes(fn: Callable[..., T], *args: Any) -> T:
    """Calls `fn`. A result's axis is sharded like the input axis of the same length, if any."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]
    meshes = [jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types)]
    mesh = next((m for m in meshes if AxisType.Explicit in m.axis_types), None)
    if mesh is None:
        return fn(*args)
    placed = {
        n: axes for t in types for n, axes in zip(t.shape, t.sharding.spec, strict=True) if axes
    }

    def place(result: Any) -> NamedSharding:
        spec: list[Any] = []
        used: set[str] = set()
        for length in result.shape:
            axes = placed.get(length, ())
            names = {axes} if isinstance(axes, str) else set(axes)
            spec.append(axes if names and not names & used else None)
            used |= names
        return NamedSharding(mesh, PartitionSpec(*spec))

    def automatic(out: Any) -> Callable[..., T]:
        return jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=out)

    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(automatic(PartitionSpec()), *args)
        return automatic(jax.tree.map(place, shapes))(*args)


def as_traced(mesh: Any, types: list[Any], fn: Callable[..., T], *args: Any) -> T:
    """Calls `fn`, traced under `mesh` for these `types`, from code with automatic mesh axes."""
    now = jax.sharding.get_abstract_mesh()
    axes = tuple(axis for axis in mesh.explicit_axes if axis in now.auto_axes)
    if not axes:
        return fn(*args)
    specs = tuple(t.sharding.spec for t in types)
    return jax.sharding.explicit_axes(fn, axes=axes, in_sharding=specs)(*args)


def placed_like(tree: T, like: T) -> T:
    """On a mesh with explicit axes, shards each leaf like the matching array or type in `like`."""

    def place(x: Any, other: Any) -> Any:
        wanted = (other if isinstance(other, jax.core.ShapedArray) else jax.typeof(other)).sharding
        same = jax.typeof(x).sharding == wanted or not wanted.mesh.explicit_axes
        return x if same else jax.sharding.reshard(x, wanted)

    return jax.tree.map(place, tree, like)


def varying_axes(x: Any) -> frozenset[str]:
    """Returns the manual mesh axes over which `x` differs from device to device."""
    kind = x.manual_axis_type if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x).mat
    return kind.varying if kind else frozenset()


def vary(x: Any, axes: frozenset[str]) -> Array:
    missing = axes - varying_axes(x)
    return lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x


@functools.cache
def wants_devices() -> Any:
    """Returns a dummy jaxpr that, as a primitive's parameter, gives lowering the device list.

    Custom partitioning needs that list. JAX supplies it only if it finds a call of
    `custom_partitioning` in the program, and its search does look inside parameters.
    """
    marker = custom_partitioning(lambda x: x)
    marker.def_partition(None, sharding_rule="i -> i")
    return jax.make_jaxpr(marker)(np.zeros(1, np.float32)).jaxpr
