"""A low-rank approximation from one pass (Tropp, Yurtsever, Udell and Cevher, 2019)."""

import dataclasses
import os
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import compiled, entry_point, pytree, static
from jsketch.linalg import cholesky, dot, inner, magnitude, norm, reciprocal
from jsketch.operators import Operator, as_operator
from jsketch.operators.out_of_core import OutOfCore
from jsketch.sketches import Sketch, gaussian, subkey
from jsketch.sketches.application import apply
from jsketch.spectral.results import LowRank
from jsketch.spectral.svd import exact_svd
from jsketch.streaming import storage
from jsketch.types import Index, MatrixLike


@pytree
class StreamingResult(LowRank):
    """The result of `StreamingSVD.result`: a `LowRank` with an estimate of its own error.

    It unpacks as `U, s, Vh`. The error is estimated from a separate sketch, which played no part in
    the approximation.

    Attributes:
        error: an estimate of ‖A − U diag(s) Vh‖ in the Frobenius norm.
        relative_error: `error` divided by an estimate of the Frobenius norm of A.
    """

    error: Array
    relative_error: Array


@pytree
@summarized
class StreamingSVD:
    """The state of a one-pass SVD: linear sketches of the rows of A that have been seen so far.

    Make an empty state with `streaming_svd`, add rows with `update`, and call `result` for the
    approximation. Rows not yet seen count as zero. A state is an immutable pytree, so it can be the
    carry of a `scan`.

    Ω, Υ, Φ, Ψ and Θ below are Gaussian sketches made from the key. They, and their sizes for each
    `k`, are part of the saved format.

    Attributes:
        key: the data of the PRNG key, as four 32-bit words.
        range: A Ωᵀ, of shape (n, 4k + 8), which captures the column space of A.
        corange: Υ A, of shape (4k + 8, d), which captures the row space of A.
        core: Φ A Ψᵀ, square of order 8k + 17, which links those two spaces.
        check: Θ A, of shape (16, d), which serves only to estimate the error.
        shape: (n, d), the shape of the whole matrix A.
        k: the rank that was asked for.
    """

    key: Array
    range: Array
    corange: Array
    core: Array
    check: Array
    shape: tuple[int, int] = static()
    k: int = static()

    @entry_point
    def update(self, rows: MatrixLike, start: Index) -> "StreamingSVD":
        """Adds a block of rows, and returns the new state. This state is not changed.

        Blocks may come in any order. If a row is given twice, the two versions add up.

        Args:
            rows: a dense, sparse or on-disk matrix with d columns.
            start: the index, in the whole matrix, of the block's first row. It may be traced. A
                block that does not fit then makes the state NaN, since no error can be raised.

        Returns:
            A new `StreamingSVD`.
        """
        rows = as_operator("rows", inputs.in_blocks("rows", rows, (self, start)))
        n, d = self.shape
        if rows.shape[1] != d or rows.shape[0] > n:
            raise ValueError(
                f"rows has shape {rows.shape}, but the whole matrix has shape {self.shape}. "
                f"A block must have {d} columns and at most {n} rows."
            )
        if inputs.is_concrete(start):
            start = inputs.integer("start", start, least=0)
            if start + rows.shape[0] > n:
                raise ValueError(
                    f"start is {start}, so {rows.shape[0]} rows pass the end of a matrix of shape "
                    f"{self.shape}. For this block, start must be at most {n - rows.shape[0]}."
                )
        if not isinstance(rows, OutOfCore):
            return _update(self, rows, start)
        return rows.fold(lambda state, part, block: _update(state, block, start + part.start), self)

    @entry_point
    def merge(self, other: "StreamingSVD") -> "StreamingSVD":
        """Combines two states, such as those of two workers, into one that has seen all their rows.

        Args:
            other: a state made with the same key, shape and `k`. Under `jit` the keys cannot be
                checked, and different keys give a NaN state.

        Returns:
            A new `StreamingSVD`.
        """
        if not isinstance(other, StreamingSVD):
            raise TypeError(f"other must be a StreamingSVD, got {type(other).__name__}.")
        if (self.shape, self.k) != (other.shape, other.k):
            raise ValueError(
                f"cannot merge states of shape {self.shape} with k={self.k} and of shape "
                f"{other.shape} with k={other.k}. Start every worker with the same arguments."
            )
        if inputs.is_concrete((self.key, other.key)) and not np.array_equal(self.key, other.key):
            raise ValueError(
                "cannot merge states made from different keys. Give every worker the same key."
            )
        return _merge(self, other)

    @entry_point
    def result(self) -> StreamingResult:
        """Computes the rank-k approximation of the rows seen so far. More rows may follow.

        Returns:
            A `StreamingResult`, with `U` of shape (n, k), `s` of shape (k,), `Vh` of shape (k, d),
            and the estimates `error` and `relative_error`.
        """
        return _result(self)

    @entry_point
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the state to `path` as a NumPy `.npz` archive, which `load` reads back.

        An existing file is replaced atomically, so an interrupted save leaves the old file whole.
        """
        storage.write(path, vars(self))

    @staticmethod
    @entry_point
    def load(path: str | os.PathLike[str]) -> "StreamingSVD":
        """Reads the state that `save` wrote to `path`, in this or any earlier release.

        A state in double precision can be loaded only with `jax_enable_x64` on.

        Returns:
            A `StreamingSVD`.
        """
        return StreamingSVD(**storage.read(path))


@entry_point
def streaming_svd(key: Array, shape: tuple[int, int], k: int) -> StreamingSVD:
    """Starts a one-pass, rank-`k` SVD of a matrix whose rows can be read only once.

    Add blocks of rows to the returned state with its `update` method, and then call its `result`
    method. The state holds O(k (n + d)) numbers, and takes the dtype of the rows. If the singular
    values decay, the Frobenius error is within about 1.5 times the best possible at rank k. If the
    matrix can be read again, prefer `svd`, which is more accurate.

    Args:
        key: a PRNG key. States that will be merged must share it.
        shape: `(n, d)`, the shape of the whole matrix, which must be known in advance.
        k: the rank of the approximation, at most min(n, d).

    Returns:
        A `StreamingSVD` that has seen no rows.

    References:
        Tropp, Yurtsever, Udell and Cevher (2019), Streaming Low-Rank Matrix Approximation with an
            Application to Scientific Simulation. https://arxiv.org/abs/1902.08651

    Example:
        >>> state = js.streaming_svd(key, (100, 64), 1)
        >>> state = state.update(jnp.ones((60, 64)), 40).update(jnp.ones((40, 64)), 0)
        >>> round(float(state.result().s[0]), 2)
        80.0
    """
    key = inputs.key(key)
    shape = inputs.shape(shape)
    k = inputs.rank(k, shape)
    # A Python zero is weakly typed, so the first update sets the dtype, also inside scan.
    zeros = {name: jnp.full(size, 0.0) for name, size in storage.array_shapes(shape, k).items()}
    return StreamingSVD(key=inputs.key_words(key), shape=shape, k=k, **zeros)


def _maps(state: StreamingSVD) -> list[Sketch]:
    """Returns the Gaussian sketches Ω, Υ, Φ, Ψ and Θ that the state's key defines."""
    n, d = state.shape
    narrow = len(state.corange)
    wide = len(state.core)
    shapes = [(narrow, d), (narrow, n), (wide, n), (wide, d), (len(state.check), n)]
    return [gaussian(subkey(state.key, i), *shape) for i, shape in enumerate(shapes)]


@compiled
def _update(state: StreamingSVD, rows: Operator, start: Any) -> StreamingSVD:
    Omega, Upsilon, Phi, Psi, Theta = _maps(state)
    count = rows.shape[0]
    offset = inputs.position("start", jnp.asarray(start))
    corange, core, check = (
        rows.sketched(S.window(offset, count), 0) for S in (Upsilon, Phi, Theta)
    )
    valid = (start >= 0) & (start <= state.shape[0] - count)
    old = lax.dynamic_slice_in_dim(state.range, start, count)
    dtype = jnp.result_type(state.range, core)
    block = jnp.where(valid, old + rows.sketched(Omega, 1), np.nan)
    return dataclasses.replace(
        state,
        range=lax.dynamic_update_slice_in_dim(state.range.astype(dtype), block, start, 0),
        corange=state.corange + corange,
        core=state.core + apply(Psi, core, axis=1),
        check=state.check + check,
    )


@compiled
def _merge(a: StreamingSVD, b: StreamingSVD) -> StreamingSVD:
    same = (a.key == b.key).all()
    names = storage.array_shapes(a.shape, a.k)
    sums: Any = {n: jnp.where(same, getattr(a, n) + getattr(b, n), np.nan) for n in names}
    return dataclasses.replace(a, **sums)


def _left_inverse(M: Array, B: Array) -> Array:
    """Returns M⁺ B by the normal equations.

    They are safe because M is Gaussian and twice as tall as wide, with a condition number near 6.
    """
    _, inverse = cholesky(inner(M, M))
    return dot(inverse, inner(inverse, inner(M, B)))


@compiled
def _result(state: StreamingSVD) -> StreamingResult:
    _, _, Phi, Psi, Theta = _maps(state)
    Q, P = (exact_svd(M, min(M.shape)).U for M in (state.range, state.corange.conj().T))
    half = _left_inverse(apply(Phi, Q, axis=0), state.core)
    core = _left_inverse(apply(Psi, P, axis=0), half.conj().T).conj().T
    # Decomposing C Pᴴ instead of C puts the sign rule on the final right vectors.
    best = exact_svd(dot(core, P.conj().T), state.k)
    U = dot(Q, best.U)
    scale = magnitude(state.check)
    error = norm((state.check - dot(apply(Theta, U, axis=0) * best.s, best.Vh)) / scale)
    relative = error * reciprocal(norm(state.check / scale))
    return StreamingResult(U, best.s, best.Vh, best.coupling, error * scale, relative)
