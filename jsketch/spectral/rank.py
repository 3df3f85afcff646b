"""Finds the least rank that meets a relative error in the Frobenius norm.

Ritz values lie below the true ones, so a rank that suffices for them suffices for the truth.
Squares cannot show an error near the square root of the precision. So when the values fall that
far, those above are deflated, and the search goes on in what is left.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use, and linalg takes 0.2 s
from jax import Array

from jsketch import inputs
from jsketch.linalg import epsilon, orthonormal
from jsketch.operators import Operator
from jsketch.operators.derived import Deflated, Scaled, probed_size
from jsketch.operators.frobenius import squared_norm
from jsketch.operators.on_disk import Survey
from jsketch.sketches import subkey
from jsketch.spectral.costs import MAX_ITERS, svd_routes
from jsketch.spectral.growth import Growth, Spectrum
from jsketch.tracing import compiled, stepwise

_ROUNDING = 32  # epsilons of a sum of squares, by which it may be off
_NONE = np.zeros(0)


class Guess(NamedTuple):
    """A rank that suffices, and the work that a decomposition can reuse.

    Attributes:
        tol: that which the decomposition needs, for its own error not to count.
        spare: for each rank from 1 to k, what more it must capture than `values` do.
        method: that which the decomposition is to take. Values near rounding may add up to much of
            the error, and only the route that saw them is sure to keep them.
        start: singular vectors along the shorter side.
        settled: whether those and the values have passed the tests of Lanczos.
        G: the Gram matrix of the shorter side, or that which a survey had.
    """

    k: int
    tol: float
    scale: float
    values: np.ndarray
    spare: np.ndarray
    method: str
    start: Array | None = None
    settled: bool = False
    G: Array | None = None

    def start_or(self, given: Array | None) -> Array | None:
        return given[:, : self.k] if self.start is None and given is not None else self.start

    def least(self, s: Array) -> int:
        """The rank that suffices with these final singular values, which may be better."""
        gains = np.cumsum((np.asarray(s, float) / self.scale) ** 2 - self.values)
        sure = gains - _ROUNDING * epsilon(s) * self.values.sum()
        return 1 + _first(np.maximum(sure, 0)[:-1] >= self.spare[:-1])


def _first(flags: np.ndarray) -> int:
    """The position of the first true one, or else their number."""
    return int(np.argmax(np.append(flags, True)))


@dataclasses.dataclass
class _Sums:
    """What a spectrum says of each rank, after the `locked` values."""

    locked: np.ndarray
    spectrum: Spectrum
    error: float
    rounding: float  # as a share of the spectrum's trace

    def __post_init__(self) -> None:
        values, _, low, high = self.spectrum
        tails = np.append(np.cumsum(values[::-1])[::-1], 0)
        self.total, margin = tails[0] + high, self.rounding * (tails[0] + high)
        self.allowed = self.error**2 * (self.locked.sum() + tails[0] + low)
        self.tails = tails + high + margin
        self.enough = _first(self.tails <= self.allowed)
        most_allowed = self.allowed + self.error**2 * (high - low)
        self.needed = _first(tails + low - margin <= most_allowed)

    @property
    def tight(self) -> bool:
        locks = len(self.locked)
        within = self.enough <= len(self.spectrum.values)
        return within and locks + self.enough <= 1.04 * (locks + self.needed) + 1

    def progress(self, tol: float, eps: float, block: int) -> tuple[int, int]:
        """How many values have converged, and how many can be seen before a deflation."""
        values, residuals = self.spectrum[:2]
        settled = _first(residuals > 0.6 * tol * values + 4 * eps * values[0])
        visible = _first(values <= eps**0.5 * values[0])
        sunk = visible <= len(values) - block and self.tails[visible] <= 0.02 * self.total
        return settled, visible if sunk else len(values)

    def at_least(self) -> int:
        """About the rank that it would take if the values fell no further."""
        j = len(self.spectrum.values) // 4
        if self.enough <= j or not (value := self.spectrum.values[j]):
            return min(self.enough, j)
        return min(
            self.enough if self.tight else 2**31,
            j + math.ceil((self.tails[j] - self.allowed) / value),
        )

    def guess(self, tol: float, scale: float, method: str) -> Guess:
        count = min(max(self.enough, 1 - len(self.locked)), len(self.spectrum.values))
        values = np.append(self.locked, self.spectrum.values[:count])
        spare = self.tails[count] - self.allowed + np.append(np.cumsum(values[:0:-1])[::-1], 0)
        return Guess(len(values), tol, scale, values, spare, method)


@dataclasses.dataclass
class Search:
    """It runs on the host. `seen` is the survey of data on disk."""

    key: Array
    A: Operator
    error: float
    tol: float
    method: str
    seen: Survey | None = None

    def __post_init__(self) -> None:
        self.key, self.tol = subkey(self.key, 0), min(self.tol, 0.1 * self.error)
        self.tall = self.A if self.A.shape[0] >= self.A.shape[1] else self.A.H
        self.rounding = _ROUNDING * epsilon(self.A) + self.tol**2
        self.G, self._gram_tried = self.seen.G if self.seen else None, False

    def guess(self) -> Guess:
        with stepwise(bool(self.seen)):
            return (self._whole(8) or self._grown())._replace(G=self.G)

    def _whole(self, k: int) -> Guess | None:
        """From all the values, if a decomposition of this rank would find them all."""
        if self.seen:
            first = last = "direct" if self.method == "direct" else "lanczos"
            if self.G is not None:
                first, last = "gram", "direct" if self.A is self.tall else last
        else:
            routes = svd_routes(self.A, min(max(k, 1), min(self.A.shape)), self.method, MAX_ITERS)
            first, last = routes[0].name, routes[-1].name
        if first == "gram" and self.G is None:
            self.G = _gram_matrix(self.tall)
        guess = self._by_gram() if first == "gram" else None
        return guess or (self._directly() if last == "direct" else None)

    def _by_gram(self) -> Guess | None:
        if self._gram_tried:
            return None
        self._gram_tried, G = True, np.asarray(self.G)
        top = float(G.diagonal().real.max())
        if not (np.isfinite(G).all() and top > np.finfo(G.dtype).tiny ** 0.6):
            return None
        values = scipy.linalg.eigvalsh(G / top, check_finite=False)[::-1][: min(self.A.shape)]
        sums = _Sums(_NONE, Spectrum(np.maximum(values, 0, dtype=float)), self.error, self.rounding)
        return sums.guess(self.tol, math.sqrt(top), "gram") if sums.tight else None

    def _directly(self) -> Guess:
        M = np.asarray(self.seen.triangle if self.seen and self.A is self.tall else _dense(self.A))
        inputs.require_finite("A", M)
        s = scipy.linalg.svdvals(M, check_finite=False).astype(float)
        scale, rounding = s[0] or 1.0, 8 * epsilon(M) * self.error + self.tol**2
        return _Sums(_NONE, Spectrum((s / scale) ** 2), self.error, rounding).guess(
            self.tol, scale, "direct"
        )

    def _grown(self) -> Guess:
        size = self.seen.norm if self.seen else float(_size(self.key, self.tall))
        inputs.require_finite("A", size)
        scale, m = 2.0 ** (math.frexp(size)[1] - 1), self.tall.shape[1]
        total = (size / scale) ** 2 if self.seen else squared_norm(self.tall, scale)
        B = Scaled(self.tall, jnp.asarray(scale, jnp.finfo(self.A.dtype).dtype))
        block = min(m, 128 if self.seen else 4 if self.A.entries is None else 8)
        growth, V, locked = Growth(self.key, B, block, total), None, _NONE
        while growth.size + block <= (room := (m - len(locked)) * 3 // 4):
            growth.grow(min(room, growth.size + max(16, block, growth.size // 6)))
            sums = _Sums(locked, growth.spectrum(), self.error, self.rounding)
            settled, visible = sums.progress(self.tol, epsilon(B), block)
            if sums.enough <= min(visible, settled):
                if not sums.tight and growth.probe():
                    continue
                guess = sums.guess(self.tol, scale, "ritz")
                finished, tied = growth.tested(guess.k, self.tol) if V is None else (True, False)
                if finished:
                    start = self._joined(V, growth, guess.k - len(locked))
                    guess = guess._replace(start=start, settled=V is None and not tied)
                    return guess._replace(method="lanczos") if tied else guess
            elif 0 < visible <= settled and visible < growth.size:
                V = self._joined(V, growth, visible)
                locked = np.append(locked, sums.spectrum.values[:visible])
                growth = Growth(subkey(self.key, len(locked)), Deflated(B, V), block, None)
            elif self.A.is_dense and not self.seen and growth.size >= 6 * block:
                more = sums.at_least()
                if more > len(locked) and (whole := self._whole(len(locked) + more)):
                    return whole
        return self._directly()

    def _joined(self, V: Array | None, growth: Growth, count: int) -> Any:
        if V is None or not count:
            return growth.vectors(count) if count else V
        return _extended(self.key, V, growth.vectors(count))


@compiled
def _gram_matrix(A: Operator) -> Array:
    return A.gram_matrix()


@compiled
def _dense(A: Operator) -> Array:
    return A.todense()


_size = compiled(probed_size)


@compiled
def _extended(key: Array, V: Array, X: Array) -> Array:
    return jnp.hstack([V, orthonormal(key, 0, X, basis=V)])
