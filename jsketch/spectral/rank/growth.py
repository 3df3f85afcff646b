"""A Krylov space of AᴴA that grows without restarts, and the part of A that lies outside it.

For an orthonormal basis Q, that part has the squared Frobenius norm ‖A‖² − tr QᴴAᴴAQ. Where ‖A‖² is
unknown, random probes estimate the difference. Their variance comes only from the part outside Q,
which is small.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use, and linalg takes 0.2 s
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled, platform, while_loop
from jsketch.linalg import dot, inner, square
from jsketch.linalg.lanczos import KrylovDecomposition
from jsketch.linalg.stopping import Verdict, ritz_pairs, ritz_test
from jsketch.operators import Operator
from jsketch.spectral.rank import probes
from jsketch.spectral.rank.rule import RitzValues

_STEPS = 2**20  # the first draw of the key that the steps use; the probes use those before


class Growth:
    """A growing Krylov space. Its steps compile once for each power of two of its size."""

    def __init__(self, key: Array, A: Operator, block: int, total: float | None) -> None:
        self.key = key
        self.A = A
        self.block = block
        self.total = total
        self.size = 0
        self._space = KrylovDecomposition.empty(
            A.shape[1], block, min(8 * max(16, block), A.shape[1]), A.dtype
        )
        self.products = 0
        self._probes: list[tuple[Array, Array]] = []
        self._Y = np.empty((0, 0))
        self.probe()

    def probe(self) -> bool:
        """Tightens the bounds on the part of A outside the space, and returns whether it could.

        It doubles the number of probes, or computes ‖A‖² from all the columns if they are few.
        """
        count = max(1, len(self._probes))
        m = self.A.shape[1]
        if self.total is not None:
            return False
        if self._probes and probes.columns_are_few(m, count):
            self.total = float(np.sum(np.asarray(_column_squares(self.A)), dtype=float))
            self.products += m
            return True
        if 2 * count > probes.most_blocks(m):
            return False
        for _ in range(count):
            self._probes.append(probes.probed(self.key, self.A, len(self._probes)))
            self.products += 2 * probes.BLOCK
        return True

    def grow(self, size: int) -> None:
        """Takes Lanczos steps until the basis has `size` vectors, rounded down to whole blocks."""
        size = size // self.block * self.block
        while self.size < size:
            max_size = len(self._space.H)
            if self.size + self.block > max_size:
                max_size = min(2 * max_size, self.A.shape[1])
                self._space = _enlarged(self._space, max_size=max_size)
            reached = min(size, max_size // self.block * self.block)
            self.products += 2 * (reached - self.size)
            self.size = reached
            self._space = _extended(self.key, self.A, self._space, self.size)

    def spectrum(self) -> RitzValues:
        """Returns the Ritz values, their residuals, and bounds on the rest of the trace."""
        space = self._space
        size = self.size
        H, G = (np.asarray(x) for x in _projected(space))
        inputs.require_finite("A", H)
        H = H[:size, :size].astype(np.result_type(H, np.float64))
        values, Y = scipy.linalg.eigh(H, driver="evd", check_finite=False)
        values = np.maximum(values[::-1], 0)
        self._Y = Y[:, ::-1]
        ends = self._Y[-self.block :]
        residuals = np.sqrt(abs((ends.conj() * (G @ ends)).sum(0))) * float(space.scale)
        if self.total is not None:
            return RitzValues(values, residuals, *[max(0.0, self.total - values.sum())] * 2)
        samples = [probes.outside(space, *pair) for pair in self._probes]
        return RitzValues(values, residuals, *probes.bounds(np.concatenate(samples, dtype=float)))

    def tested(self, count: int, tol: float) -> tuple[bool, bool]:
        """Returns whether `count` Ritz pairs have converged, and whether a value may repeat."""
        found = _verdict(self._space, count, 0.9 * tol)
        return bool(found.converged), bool(found.repeated)

    def vectors(self, count: int) -> Array:
        """Returns the first `count` Ritz vectors of the last spectrum."""
        Y = np.pad(self._Y[:, :count], ((0, len(self._space.H) - self.size), (0, 0)))
        return _combined(self._space.Q, Y.astype(self.A.dtype))


_combined: Any = compiled(dot)


@compiled
def _verdict(space: KrylovDecomposition, count: Any, tol: Any) -> Verdict:
    return ritz_test(space, ritz_pairs(space), count, tol, 0.0, 4.0, by_magnitude=False)


@compiled
def _extended(
    key: Array, A: Operator, space: KrylovDecomposition, size: Any
) -> KrylovDecomposition:
    return while_loop(lambda s: s.size < size, lambda s: s.extended(key, _STEPS, A.gram), space)


@compiled
def _enlarged(space: KrylovDecomposition, *, max_size: int) -> KrylovDecomposition:
    more = (0, max_size - len(space.H))
    none = (0, 0)
    return space._replace(
        Q=jnp.pad(space.Q, (none, more)),
        H=jnp.pad(space.H, (more, more)),
        start_coordinates=jnp.pad(space.start_coordinates, (more, none)),
    )


@compiled
def _projected(space: KrylovDecomposition) -> tuple[Array, Array]:
    return space.projected(), inner(space.W, space.W)


@compiled
def _column_squares(A: Operator) -> Array:
    """Returns the squared norm of each column of A."""

    def part(first: Any, count: int) -> Array:
        return square(A.rows(first + jnp.arange(count), 1)).sum(1)

    like = jnp.empty(0, jnp.finfo(A.dtype).dtype)
    return blocks.fill(part, like, 0, A.shape[1], max(probes.BLOCK, platform.work() // A.shape[0]))
