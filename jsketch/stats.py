"""What a solver reports of its own work."""

import dataclasses
from typing import Any, ClassVar, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.display import is_readable, summary
from jsketch.execution import pytree
from jsketch.types import MethodName


@pytree
class Stats:
    """What `return_stats=True` adds to a result. Its tree structure is the same for every method.

    Attributes:
        products: those of `A` or its adjoint with a vector, checks and failed attempts included.
            Work on stored entries counts as the products that it replaces: with m the shorter
            side, m to factor or sketch the matrix and 2 m for its Gram matrix. Checking a
            singular triplet takes two. Tracing a SciPy operator tries its adjoint once more.
            It is None from `approx_matmul` and `embed`, whose work `size` measures.
        method: the method that gave the answer, as a position in `Stats.METHODS`: "direct",
            "gram", "lanczos", "cg", "sketch_and_precondition", "sketch_and_solve" or "sketch".
        explained_variance_ratio: from `pca`, each component's part of the total variance, of shape
            (k,), or zeros if there is no variance. Otherwise None.
        size: the number of the sketch's rows from `approx_matmul` and `embed`, or d if the result
            is exact; the rank from `svd` and `pca` with `max_k`. Otherwise None.
        converged: beside `size`, whether the result meets the error that was asked for. It is false
            if a cap stopped the size short, or if the data held NaN or infinity.

    Example:
        >>> _, stats = js.svd(key, jnp.ones((8, 6)), 2, return_stats=True)
        >>> stats.method_name, bool(stats.used("lanczos")), int(stats.products)
        ('direct', False, 10)
    """

    METHODS: ClassVar[tuple[str, ...]] = get_args(MethodName)

    products: Array
    method: Array
    explained_variance_ratio: Array | None = None
    size: Array | None = None
    converged: Array | None = None

    @property
    def method_name(self) -> Any:
        """The name of `method`, or for a batch a list of names. It cannot be read under `jit`."""
        if not inputs.is_concrete(self.method):
            raise TypeError("method_name cannot be read from traced stats. Use stats.used(name).")
        return np.array(self.METHODS)[np.asarray(self.method)].tolist()

    def used(self, name: MethodName) -> Array:
        """Whether the method of this name gave the answer.

        Returns:
            Booleans of the shape of `method`, under `jit` too.
        """
        return self.method == self.METHODS.index(inputs.choice("name", name, MethodName))

    def __repr__(self) -> str:
        if not is_readable(self.method) or self.method.dtype.kind != "i":
            return summary(self)
        names = self.method_name
        # A batch shows each of its methods once.
        return summary(self, method=set(np.ravel(names).tolist()) if self.method.ndim else names)


def tally(method: str, products: Any) -> Stats:
    code: Any = np.int32(Stats.METHODS.index(method))
    return Stats(products if isinstance(products, Array) else np.int32(products), code)  # type: ignore[arg-type]


def sized(stats: Stats, size: Any, converged: Any) -> Stats:
    """With the size that a call chose from an error, and whether it met that error."""
    size, converged = jnp.asarray(size, np.int32), jnp.asarray(converged, bool)
    return dataclasses.replace(stats, size=size, converged=converged)


def of_sketch(is_exact: Any, size: Any, converged: Any) -> Stats:
    """Those of a call that sketches its data, or else gives the exact result."""
    method = jnp.where(is_exact, Stats.METHODS.index("direct"), Stats.METHODS.index("sketch"))
    return sized(Stats(None, method.astype(np.int32)), size, converged)  # type: ignore[arg-type]


def charged(stats: Stats, products: Any) -> Stats:
    """With so many more products."""
    return dataclasses.replace(stats, products=stats.products + products)
