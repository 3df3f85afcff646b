"""The first pass of a decomposition: centring and, out of core, the norm and the Gram matrix."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled
from jsketch.linalg import norm
from jsketch.operators.base import Operator
from jsketch.operators.centered import Centered, centered
from jsketch.operators.out_of_core import OutOfCore


class Prepared(NamedTuple):
    """A matrix that is ready to decompose. Only out-of-core data has `norm` and `G`.

    Attributes:
        A: the matrix, centred if that was asked for.
        mean: the column means that were subtracted, or None if A was not centred.
        norm: the Frobenius norm of A, or NaN unless the data is finite.
        G: Aᴴ A, if it was asked for and did not overflow.
    """

    A: Operator
    mean: Any = None
    norm: float | None = None
    G: Array | None = None

    @property
    def products(self) -> int:
        return (self.mean is not None) + (0 if self.G is None else 2 * len(self.G))


def prepare(A: Operator, *, centre: bool, gram: bool) -> Prepared:
    """Returns A, centred if `centre`. Out-of-core data takes a pass, which forms AᴴA if `gram`."""
    if isinstance(A, OutOfCore):
        return _first_pass(A, centre=centre, gram=gram)
    return Prepared(*centered(A)) if centre else Prepared(A)


def _first_pass(A: OutOfCore, *, centre: bool, gram: bool) -> Prepared:
    """Returns the centred A with its norm, and its Gram matrix if `gram`, from one pass.

    Each block is centred on its own mean, so nothing cancels however the rows are ordered. The
    scatter of those means is then added (Chan, Golub and LeVeque, 1983).
    """
    m = A.shape[1]
    inputs.square_size(m * gram)
    wide = np.result_type(A.dtype, np.float64)
    mean = np.zeros(m, wide)
    G = np.zeros((m * gram,) * 2, wide)
    size = 0.0
    steps = []
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, (means, found) in _summaries(A, centre=centre, gram=gram):
            share = 1 - rows.start / rows.stop
            step = np.asarray(means, wide).sum(0) - mean
            mean += share * step
            steps.append(math.sqrt(rows.start * share) * step)
            if gram:
                G += np.asarray(found)
            else:
                size = math.hypot(size, float(found), *abs(steps.pop()))
            if gram and (len(steps) == 64 or rows.stop == A.shape[0]):
                G += np.conj(steps).T @ np.array(steps)
                steps = []
        narrow = G.astype(A.dtype)
        squares = G.trace().real
    if gram:
        finfo = np.finfo(A.dtype)
        if not finfo.tiny**0.6 < squares < finfo.max:
            return _first_pass(A, centre=centre, gram=False)
        size = math.sqrt(squares)
    B = A
    shift = mean.astype(A.dtype)
    if centre:
        rest = jnp.asarray((mean - shift)[None], A.dtype)
        B = Centered(OutOfCore(A.reader, jnp.asarray(shift[None])), rest)  # type: ignore[assignment]
    size = size if math.isfinite(size) else math.nan
    return Prepared(
        B, jnp.asarray(shift) if centre else None, size, jnp.asarray(narrow) if gram else None
    )


def _summaries(A: OutOfCore, **wanted: bool) -> Iterator[tuple[slice, tuple[Any, Any]]]:
    """Yields each block's rows, with its column means and its Gram matrix or norm."""
    if A.is_dense:
        return A.map(lambda rows, B: (rows, _of_block(B, **wanted)))
    return ((rows, _of_sparse_block(block, **wanted)) for rows, block in A.reader)


def _of_sparse_block(block: Any, *, centre: bool, gram: bool) -> tuple[np.ndarray, Any]:
    """Returns a sparse block's means, and its Gram matrix or norm, by SciPy in double precision.

    A column with an implicit zero has a spread of at least mean/√n, so it is centred afterwards.
    Any other column is centred entry by entry.
    """
    n, m = block.shape
    B = block.astype(np.result_type(block.dtype, np.float64))
    B.sum_duplicates()
    means = B.sum(0) / n * centre
    gaps = n - np.bincount(B.indices, minlength=m)
    rest = np.where(gaps > 0, means, 0)
    B.data -= (means - rest)[B.indices]
    if gram:
        G = (B.conj().T @ B).toarray()
        G -= np.outer(n * rest.conj(), rest)
        return means[None], G
    terms = np.append(B.data - rest[B.indices], np.sqrt(gaps) * rest)
    return means[None], scipy.linalg.norm(terms, check_finite=False)


@compiled
def _of_block(B: Any, *, centre: bool, gram: bool) -> tuple[Array, Array]:
    """Returns two rows whose sum is a dense block's column means, and its Gram matrix or norm."""
    means = jnp.zeros((2, B.shape[1]), B.dtype)
    if centre:
        B = centered(B)[0]
        means = jnp.vstack([B.source.shift, B.means])
    return means, B.gram_matrix() if gram else norm(B.todense())
