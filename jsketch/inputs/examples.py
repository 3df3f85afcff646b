"""The data arguments of a user's loss function, and their division into batches."""

import math
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jsketch.execution import pytree, static
from jsketch.inputs import arrays, scalars
from jsketch.inputs.parameters import Mixed, on_device


@pytree
class Examples:
    """The data arguments of a loss. With a `batch_size`, their first axis has `count` examples."""

    args: Mixed
    count: int = static()
    batch_size: int | None = static()

    @staticmethod
    def of(args: tuple[Any, ...], batch_size: Any) -> "Examples":
        leaves, structure = jax.tree.flatten(args, lambda x: hasattr(x, "nse") and bool(batch_size))
        leaves = [jnp.asarray(x) if type(x) is float else on_device("the data", x) for x in leaves]
        if batch_size is None:
            return Examples(Mixed.of(leaves, structure), 0, None)
        batch_size = scalars.integer("batch_size", batch_size)
        batched = [x for x in leaves if getattr(x, "shape", ()) and not callable(x)]
        if not all(isinstance(x, Array) for x in batched):
            raise TypeError(
                "batch_size cannot cut sparse data into batches. Leave batch_size out, or build "
                "one operator for each batch and add the operators."
            )
        counts = {len(x) for x in batched}
        if len(counts) != 1 or 0 in counts:
            raise ValueError(
                f"with batch_size, the data must be arrays with the examples along their first "
                f"axis, so those axes need one nonzero length; got shapes "
                f"{[x.shape for x in batched]}. Let loss close over any array that all the "
                f"examples share."
            )
        return Examples(Mixed.of(leaves, structure), counts.pop(), batch_size)

    @staticmethod
    def each(args: tuple[Any, ...]) -> "Examples":
        """Checks the data for a loss that takes one example at a time."""
        leaves, structure = jax.tree.flatten(args, lambda x: hasattr(x, "nse") or _is_numbers(x))
        leaves = [arrays.leaf("the data", x) if _is_numbers(x) else x for x in leaves]
        leaves = [jnp.asarray(x) if type(x) is float else on_device("the data", x) for x in leaves]
        batched = [x for x in leaves if getattr(x, "shape", ()) and not callable(x)]
        if not all(isinstance(x, Array) for x in batched):
            raise TypeError(
                "the examples must be dense arrays, got sparse data. Give each example's indices "
                "and values as dense arrays, or convert the examples to dense one batch at a "
                "time."
            )
        counts = {len(x) for x in batched}
        if len(counts) != 1:
            raise ValueError(
                f"the data must be arrays with the examples along their first axis, so those axes "
                f"need one length; got shapes {[x.shape for x in batched]}. Let loss close over "
                f"any array that all the examples share."
            )
        return Examples(Mixed.of(leaves, structure), counts.pop(), 1)

    def one(self) -> "Examples":
        """Returns the abstract types of one example, without the axis of examples."""

        def of_example(x: Array) -> Any:
            whole = jax.typeof(x)
            spec = PartitionSpec(*whole.sharding.spec[1:])
            return whole.update(shape=x.shape[1:], sharding=whole.sharding.update(spec=spec))

        return jax.tree.map(of_example, self)

    def like(self, count: int) -> "Examples":
        """Returns the abstract types of a batch of `count` examples.

        The batch is sharded like the data, if it divides evenly among the devices.
        """

        def of_batch(x: Array) -> Any:
            whole = jax.typeof(x)
            if not x.ndim or count == self.count:
                return whole
            sharding = whole.sharding
            axes, *others = whole.sharding.spec
            pieces = math.prod(sharding.mesh.shape[a] for a in jax.tree.leaves(axes))
            spec = PartitionSpec(None if count % pieces else axes, *others)
            return whole.update(shape=(count, *x.shape[1:]), sharding=sharding.update(spec=spec))

        return jax.tree.map(of_batch, self)

    def whole(self) -> tuple[Any, ...]:
        return self.args.structure.unflatten(self.args.leaves())


def _is_numbers(x: Any) -> bool:
    """Whether `x` is a list, perhaps nested, of plain numbers, and so stands for one array."""
    leaves = jax.tree.leaves(x, lambda y: type(y) is not list) if type(x) is list else []
    return bool(leaves) and all(isinstance(y, Number) for y in leaves)


def batch_of(examples: Any, first: Any, count: int) -> Any:
    """Returns `count` examples from `first` on, out of `Examples` or a list of their leaves."""
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, first, count) if x.ndim else x, examples
    )
