"""A dense matrix that is read in blocks of rows, once for each product."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.inputs import RowBlocks
from jsketch.kernels.products import small
from jsketch.linalg import norm
from jsketch.operators.base import Operator
from jsketch.operators.centered import Centered, Shifted, centered
from jsketch.operators.stored import DenseOperator
from jsketch.sketches import Sketch
from jsketch.sketches.application import apply
from jsketch.sketches.host import Accumulator
from jsketch.tracing import Untraceable, compiled, pytree, static

WIDEST_GRAM = 3072  # columns; past this, several passes cost less than the Gram matrix's one


@pytree
class OnDisk(Operator, Untraceable):
    """The rows, less a constant row `shift` if there is one."""

    reader: RowBlocks = static()
    shift: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.reader.shape

    @property
    def dtype(self) -> np.dtype:
        return self.reader.dtype

    @property
    def is_dense(self) -> bool:
        return True

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    def blocks(self) -> Iterator[tuple[slice, Operator]]:
        for start, block in self.reader:
            B = DenseOperator(block)
            yield (
                slice(start, start + len(block)),
                B if self.shift is None else Shifted(B, self.shift),
            )

    def _summed(self, term: Callable[[slice, Operator], Array]) -> Array:
        """In double precision, so that the rounding does not grow with the number of blocks."""
        total: Any = 0
        for rows, B in self.blocks():
            part = np.asarray(term(rows, B))
            total += part.astype(np.result_type(part, np.float64))
        return jnp.asarray(total, part.dtype)

    def matmat(self, X: Array) -> Array:
        return jnp.concatenate([_on(B, X, method="matmat") for _, B in self.blocks()])

    def rmatmat(self, Y: Array) -> Array:
        return self._summed(lambda rows, B: _on(B, Y[rows], method="rmatmat"))

    def gram(self, X: Array) -> Array:
        return self._summed(lambda _, B: _on(B, X, method="gram"))

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        if not of_columns:
            return super().gram_matrix(of_columns=False)
        return self._summed(lambda _, B: _on(B, method="gram_matrix"))

    def there_and_back(self, X: Array) -> tuple[Array, Array]:
        """A X and Aᴴ A X, in one pass."""
        parts = []

        def term(_: slice, B: Operator) -> Array:
            parts.append(_on(B, X, method="matmat"))
            return _on(B, parts[-1], method="rmatmat")

        back = self._summed(term)
        return jnp.concatenate(parts), back

    def todense(self) -> Array:
        M = jnp.asarray(self.reader.whole(), self.dtype)
        return M if self.shift is None else M - self.shift

    def sketched(self, S: Sketch, axis: int) -> Array:
        return self.sketched_with(None, S, axis)

    def sketched_with(self, weights: Array | None, S: Sketch, axis: int) -> Array:
        """`weights` multiply the rows if they are a column, and the columns if they are a row."""
        total, parts = Accumulator(apply, S), []
        for rows, B in self.blocks():
            block = B.data if isinstance(B, DenseOperator) else _on(B, method="todense")
            if weights is not None:
                block = block * np.asarray(weights[rows] if len(weights) > 1 else weights)
            if axis:
                parts.append(apply(S, block, axis=1))
            else:
                total.add(block, rows.start)
        return jnp.concatenate(parts) if axis else total.result()


@compiled
def _on(B: Operator, *arguments: Array, method: str) -> Array:
    return getattr(B, method)(*arguments)


@dataclasses.dataclass(frozen=True)
class Survey:
    """What one pass tells.

    Attributes:
        A: the matrix, centred if that was asked for.
        mean: of the rows, if it was centred.
        norm: the Frobenius norm of A, or NaN unless the data is finite.
        G: Aᴴ A, if it was asked for and did not overflow.
    """

    A: Operator
    mean: Any
    norm: float
    G: Array | None

    @functools.cached_property
    def triangle(self) -> Array:
        """The R of a QR factorisation of a tall A, from one more pass."""
        A: Any = self.A
        source: Any
        source, rest = (A.source, A.means) if isinstance(A, Centered) else (A, 0)
        R = jnp.zeros((A.shape[1],) * 2, A.dtype)
        for _, B in source.blocks():
            R = _reduced(R, B, rest)
        return R


@compiled
def _reduced(R: Array, B: Operator, rest: Any) -> Array:
    return small.triangle(jnp.vstack([R, B.todense() - rest]))


def surveyed(A: OnDisk, *, centre: bool, gram: bool) -> Survey:
    """Each block is centred on its own mean, so nothing cancels however the rows are ordered.

    The scatter of those means is then added (Chan, Golub and LeVeque, 1983).
    """
    m, wide = A.shape[1], np.result_type(A.dtype, np.float64)
    mean, G, size, steps = np.zeros(m, wide), np.zeros((m * gram,) * 2, wide), 0.0, []
    with np.errstate(over="ignore", invalid="ignore"):
        for start, block in A.reader:
            means, found = _of_block(DenseOperator(block), centre=centre, gram=gram)
            share, step = len(block) / (start + len(block)), np.asarray(means, wide).sum(0) - mean
            mean += share * step
            steps.append(math.sqrt(start * share) * step)
            if gram:
                G += np.asarray(found)
            else:
                size = math.hypot(size, float(found), *abs(steps.pop()))
            if gram and (len(steps) == 64 or start + len(block) == A.shape[0]):
                G += np.conj(steps).T @ np.array(steps)
                steps = []
        narrow, squares = G.astype(A.dtype), G.trace().real
    if gram:
        finfo = np.finfo(A.dtype)
        if not finfo.tiny**0.6 < squares < finfo.max:
            return surveyed(A, centre=centre, gram=False)
        size = math.sqrt(squares)
    B, shift = A, mean.astype(A.dtype)
    if centre:
        rest = jnp.asarray((mean - shift)[None], A.dtype)
        B = Centered(OnDisk(A.reader, jnp.asarray(shift[None])), rest)  # type: ignore[assignment]
    size = size if math.isfinite(size) else math.nan
    return Survey(B, jnp.asarray(shift), size, jnp.asarray(narrow) if gram else None)


@compiled
def _of_block(B: Any, *, centre: bool, gram: bool) -> tuple[Array, Array]:
    """Two rows whose sum is the mean, and the Gram matrix or the norm."""
    means = jnp.zeros((2, B.shape[1]), B.dtype)
    if centre:
        B = centered(B)[0]
        means = jnp.vstack([B.source.shift, B.means])
    return means, B.gram_matrix() if gram else norm(B.todense())
