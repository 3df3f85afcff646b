"""The map of an embedding whose size may be traced, and whose shape is fixed by a cap."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jsketch.execution import platform, pytree, switch
from jsketch.inputs import Sparse
from jsketch.sizes.traced import ladder, on_rung
from jsketch.sketches import Sketch
from jsketch.sketches.dense import Independent


@pytree
class Capped(Sketch):
    """A sketch whose rows are zero from the traced `size` on.

    If `size` is d, the first d rows form the identity matrix, so the points are kept unchanged.

    Attributes:
        source: the sketch to use when `size` is below d. It has the full, padded number of rows.
        size: the number of rows in use.
    """

    source: Sketch
    size: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def map(self, x: Array, axis: int, adjoint: bool) -> Array:
        t, d = self.shape
        if adjoint:
            return self._through(
                lambda S: S.map(_resized(x, axis, S.shape[0]), axis, True),
                lambda: _resized(x, axis, d),
            )
        return self._through(
            lambda S: _resized(S.map(x, axis, False), axis, t), lambda: _resized(x, axis, t)
        )

    def map_sparse(self, A: Sparse, axis: int) -> Array:
        t = self.shape[0]
        return self._through(
            lambda S: _resized(S.map_sparse(A, axis), axis, t),
            lambda: _resized(A.todense(), axis, t),
        )

    def _through(self, sketched: Callable[[Sketch], Array], kept: Callable[[], Array]) -> Array:
        """Returns `sketched(source)` if `size` is below d, and otherwise `kept()`."""
        S: Any = self.source
        t, d = self.shape

        def by_sketch() -> Array:
            if not isinstance(S, Independent):  # the cost of the others hardly depends on t
                return sketched(S)
            rungs = ladder(min(t, d), 0, 1.5 if platform.is_cpu() else 2)
            return on_rung(lambda rows: sketched(dataclasses.replace(S, t=rows)), self.size, rungs)

        return switch(self.size >= d, [by_sketch, kept]) if d <= t else by_sketch()


def _resized(x: Array, axis: int, length: int) -> Array:
    """Returns `x` cut, or padded with zeros, to this length along the axis."""
    changes = [(0, (length - n) * (i == axis), 0) for i, n in enumerate(x.shape)]
    return lax.pad(x, jnp.zeros((), x.dtype), changes)
