"""An out-of-core matrix. It is read in blocks of rows, once for each product."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, pytree
from jsketch.inputs import RowBlocks
from jsketch.inputs.sources import is_sparse
from jsketch.operators.base import Operator, from_data
from jsketch.operators.centered import Shifted, less_row
from jsketch.operators.stored import DenseOperator
from jsketch.sketches import Sketch
from jsketch.sketches.host import apply_in_blocks

T = TypeVar("T")
WIDEST_GRAM = 3072  # columns; past this, several passes cost less than the Gram matrix's one


@pytree
class OutOfCore(Operator):
    """A matrix that `reader` yields in blocks of rows, minus the row `shift` if there is one."""

    reader: RowBlocks
    shift: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.reader.shape

    @property
    def dtype(self) -> np.dtype:
        return self.reader.dtype

    @property
    def is_dense(self) -> bool:
        return not self.reader.is_sparse

    @property
    def is_out_of_core(self) -> bool:
        return True

    @property
    def has_cheap_gram_matrix(self) -> bool:
        return self.is_dense and self.shape[1] <= min(self.shape[0], WIDEST_GRAM)

    @property
    def entries(self) -> int:
        return round(math.prod(self.shape) * (1 if self.is_dense else self.reader.source.density))  # type: ignore[operator]

    def map(self, fn: Callable[[slice, Operator], T]) -> Iterator[T]:
        """Yields `fn(rows, block)` for each block of one pass."""

        def of_block(rows: slice, block: Any) -> T:
            if self.shift is None:
                return fn(rows, from_data(block))
            if self.is_dense:
                return fn(rows, Shifted(DenseOperator(block), self.shift))
            return fn(rows, less_row(block, self.shift))

        return self.reader.map(of_block)

    def fold(self, step: Callable[[T, slice, Operator], T], state: T) -> T:
        """Folds `state = step(state, rows, block)` over one pass, and returns the last state."""

        def advance(rows: slice, B: Operator) -> T:
            nonlocal state
            state = step(state, rows, B)
            return state

        return collections.deque(self.map(advance), maxlen=1).pop()

    def _summed(self, term: Callable[[slice, Operator], Array]) -> Array:
        """Sums `term` over the blocks in double precision, so that rounding does not build up."""
        total: Any = 0
        for part in self.map(term):
            total += np.asarray(part, np.result_type(part.dtype, np.float64))
        return jnp.asarray(total, part.dtype)

    def matmat(self, X: Array) -> Array:
        return jnp.concatenate(list(self.map(lambda _, B: _on(B, X, method="matmat"))))

    def rmatmat(self, Y: Array) -> Array:
        return self._summed(lambda rows, B: _on(B, Y[rows], method="rmatmat"))

    def gram(self, X: Array) -> Array:
        return self._summed(lambda _, B: _on(B, X, method="gram"))

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        if not of_columns:
            return super().gram_matrix(of_columns=False)
        inputs.square_size(self.shape[1])
        return self._summed(lambda _, B: _on(B, method="gram_matrix"))

    def product_and_gram(self, X: Array) -> tuple[Array, Array]:
        """Returns A X and Aᴴ A X, from one pass."""
        parts = []

        def term(_: slice, B: Operator) -> Array:
            parts.append(_on(B, X, method="matmat"))
            return _on(B, parts[-1], method="rmatmat")

        back = self._summed(term)
        return jnp.concatenate(parts), back

    def todense(self) -> Array:
        M = self.reader.whole()
        M = jnp.asarray(M.toarray() if is_sparse(M) else M, self.dtype)
        return M if self.shift is None else M - self.shift

    def _shifted_reader(self) -> RowBlocks:
        if self.shift is None:
            return self.reader
        shift = np.asarray(self.shift)
        return self.reader.changed(lambda _, block: block - shift)

    def sketched(self, S: Sketch, axis: int) -> Array:
        return apply_in_blocks(S, self._shifted_reader(), axis)

    def weighted(self, weights: Array, axis: int) -> Operator:
        w = np.asarray(weights)
        reader = self._shifted_reader()
        return OutOfCore(reader.changed(lambda rows, block: block * (w if axis else w[rows, None])))


from_data.register(RowBlocks, OutOfCore)


@compiled
def _on(B: Operator, *arguments: Array, method: str) -> Array:
    return getattr(B, method)(*arguments)
