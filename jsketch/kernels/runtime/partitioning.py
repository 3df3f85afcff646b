"""Tells XLA that each device can run a kernel on its own items of a batch."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from jsketch.execution import entry_point
from jsketch.execution.batching import Vmaps

Function = Callable[..., Array]


def on_shard(fn: Function) -> Function:
    """Wraps `fn` to run with no mesh. Under an explicit mesh, JAX would shard its local arrays."""

    @entry_point
    def local(*operands: Array) -> Array:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return fn(*operands)

    return local


def by_items(fn: Function, vmaps: Vmaps) -> Function:
    """Wraps the batched `fn` so that batch axes stay sharded, and each item is on one device."""

    def run(*operands: Array) -> Array:
        # The inner jit holds the fallback's constants, which custom partitioning refuses.
        whole = custom_partitioning(lambda *operands: jax.jit(fn)(*operands))
        shapes = [*operands, jax.eval_shape(fn, *operands)]
        batch = [f"b{i}" for i in range(len(vmaps))]
        names = []
        for at, x in enumerate(shapes):
            own = [b for b, m in zip(batch, vmaps, strict=True) if (*m, True)[at]]
            names.append(own + [f"a{at}_{i}" for i in range(x.ndim - len(own))])

        def partition(mesh: Any, given: Any, result: Any) -> tuple[Any, ...]:
            placed: dict[str, Any] = {}
            for x, labels in zip((result, *given), (names[-1], *names), strict=False):
                spec = zip(labels, x.sharding.spec, strict=False)
                placed = placed or {name: axes for name, axes in spec if axes and name in batch}
            mesh = result.sharding.mesh
            *inner, out = (NamedSharding(mesh, PartitionSpec(*map(placed.get, n))) for n in names)
            return mesh, on_shard(fn), out, tuple(inner)

        *left, right = map(" ".join, names)
        whole.def_partition(partition, sharding_rule=f"{', '.join(left)} -> {right}")
        return whole(*operands)

    return run
