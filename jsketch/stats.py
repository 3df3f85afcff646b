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
    """A report on how a call got its answer, which comes with the result if `return_stats=True`.

    The fields are arrays or None, and a function's `Stats` has the same pytree structure whichever
    method ran. So it can pass through `jit`, `vmap` and `scan`.

    Attributes:
        products: the number of matrix-vector products with `A` or its adjoint, including checks and
            failed attempts. Work on stored entries counts as the products that it replaces: with m
            the shorter side of `A`, factoring or sketching `A` counts as m, and forming its Gram
            matrix as 2 m. Checking a singular triplet takes two products. Tracing a SciPy operator
            calls its adjoint once more, as a trial. `approx_matmul` and `embed` leave this field
            None, because `size` measures their work.
        method: the method that gave the answer, as an index into `Stats.METHODS`: "direct", "gram",
            "lanczos", "cg", "sketch_and_precondition", "sketch_and_solve" or "sketch". Read it with
            `method_name` or `used`.
        explained_variance_ratio: from `pca`, each component's fraction of the total variance, of
            shape (k,), or zeros if the data has no variance. Other functions leave it None.
        size: from `approx_matmul` and `embed`, the number of rows of the sketch, or d if the result
            is exact. From `svd` and `pca` with `max_k`, the rank that was chosen. Otherwise None.
        converged: whether the result meets the error that was asked for. It is false if the cap
            `max_t` or `max_k` was too low for that error, or if the data held NaN or infinity. It
            is None whenever `size` is None.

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
        """The method's name, or a list of names for a batch. Under `jit`, call `used` instead."""
        if not inputs.is_concrete(self.method):
            raise TypeError("method_name cannot be read from traced stats. Use stats.used(name).")
        return np.array(self.METHODS)[np.asarray(self.method)].tolist()

    def used(self, name: MethodName) -> Array:
        """Returns whether the method called `name`, one of `Stats.METHODS`, gave the answer.

        Returns:
            A boolean array of the shape of `method`. Unlike `method_name`, this works under `jit`.
        """
        return self.method == self.METHODS.index(inputs.choice("name", name, MethodName))

    def __repr__(self) -> str:
        if not is_readable(self.method) or self.method.dtype.kind != "i":
            return summary(self)
        names = self.method_name
        # A batch shows each of its methods once.
        return summary(self, method=set(np.ravel(names).tolist()) if self.method.ndim else names)


def tally(method: str, products: Any) -> Stats:
    """Returns the `Stats` of a call that ran `method` and took this many products."""
    code: Any = np.int32(Stats.METHODS.index(method))
    return Stats(products if isinstance(products, Array) else np.int32(products), code)  # type: ignore[arg-type]


def sized(stats: Stats, size: Any, converged: Any) -> Stats:
    """Returns `stats` with the size chosen for an error, and whether that error was met."""
    size, converged = jnp.asarray(size, np.int32), jnp.asarray(converged, bool)
    return dataclasses.replace(stats, size=size, converged=converged)


def of_sketch(is_exact: Any, size: Any, converged: Any) -> Stats:
    """Returns the `Stats` of a call that either sketched its data or gave the exact result."""
    method = jnp.where(is_exact, Stats.METHODS.index("direct"), Stats.METHODS.index("sketch"))
    return sized(Stats(None, method.astype(np.int32)), size, converged)  # type: ignore[arg-type]


def charged(stats: Stats, products: Any) -> Stats:
    """Returns `stats` with `products` added to its count of matrix-vector products."""
    return dataclasses.replace(stats, products=stats.products + products)
