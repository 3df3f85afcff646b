"""Finds, on the host, the least rank that meets a relative error in the Frobenius norm.

Ritz values lie below the true ones, so a rank that suffices for them suffices for the truth.
Squares cannot show an error near the square root of the precision. So when the values fall that
far, those above are deflated, and the search goes on in what is left.
docs/derivations.md#a-rank-from-an-error has the bounds.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use, and linalg takes 0.2 s
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled
from jsketch.kernels.products import small
from jsketch.linalg import epsilon, orthonormal
from jsketch.operators import Operator
from jsketch.operators.bands import condensed, r_factor
from jsketch.operators.derived import Deflated, Scaled, probed_size
from jsketch.operators.frobenius import squared_norm
from jsketch.sketches import subkey
from jsketch.spectral.methods.check import Request
from jsketch.spectral.methods.choice import MAX_ITERS, choose
from jsketch.spectral.methods.gram_rounding import summation_bias
from jsketch.spectral.rank import rule
from jsketch.spectral.rank.growth import Growth
from jsketch.spectral.rank.rule import RitzValues

_NONE = np.zeros(0)


class Guess(NamedTuple):
    """A rank `k` that suffices, from which the final decomposition may still drop some triplets.

    Attributes:
        values: the `k` squared singular values of A / scale that show that the rank suffices.
        shortfall: for each rank from 1 to k, by how much the sum of that many squared singular
            values must exceed the sum of that many `values`, for the rank to suffice.
        method: the method that the decomposition must take. Values near rounding may add up to much
            of the error, and only the method that saw them is sure to keep them.
    """

    k: int
    scale: float
    values: np.ndarray
    shortfall: np.ndarray
    method: str

    def least(self, s: Array) -> int:
        """Returns the least rank that suffices, given the final and more accurate values `s`."""
        gains = np.cumsum((np.asarray(s, float) / self.scale) ** 2 - self.values)
        sure = gains - rule.ROUNDING * epsilon(s) * self.values.sum()
        return 1 + _first(np.maximum(sure, 0)[:-1] >= self.shortfall[:-1])


def _first(flags: np.ndarray) -> int:
    return int(rule.first(flags))


@dataclasses.dataclass
class _Sums:
    """The `RankBounds` of a spectrum found after deflating `locked`, and the search's decisions."""

    locked: np.ndarray
    spectrum: RitzValues
    error: float
    rounding: float  # relative to the spectrum's trace

    def __post_init__(self) -> None:
        found = rule.rank_bounds(self.spectrum, self.error, self.rounding, self.locked.sum())
        self.total, self.allowed, self.tails = found[:3]
        self.rank_upper = int(found.upper)
        self.rank_lower = int(found.lower)
        self.tight = bool(found.tight(len(self.locked)))

    def progress(self, tol: float, eps: float, block: int) -> tuple[int, int]:
        """Returns how many values have converged, and how many are usable without a deflation.

        Squares below √eps of the largest keep only half their digits. Deflation is worth a fresh
        start once a block of those has shown and they hold little of the trace.
        """
        values, residuals = self.spectrum[:2]
        settled = _first(residuals > 0.6 * tol * values + 4 * eps * values[0])
        visible = _first(values <= eps**0.5 * values[0])
        needs_deflation = (
            visible <= len(values) - block and self.tails[visible] <= 0.02 * self.total
        )
        return settled, visible if needs_deflation else len(values)

    def at_least(self) -> int:
        """Estimates the rank that would be needed if the values fell no further.

        Only the first quarter of the Ritz values are near eigenvalues.
        """
        j = len(self.spectrum.values) // 4
        if self.rank_upper <= j or not (value := self.spectrum.values[j]):
            return min(self.rank_upper, j)
        return min(
            self.rank_upper if self.tight else 2**31,
            j + math.ceil((self.tails[j] - self.allowed) / value),
        )

    def guess(self, scale: float, method: str) -> Guess:
        count = min(max(self.rank_upper, 1 - len(self.locked)), len(self.spectrum.values))
        values = np.append(self.locked, self.spectrum.values[:count])
        shortfall = self.tails[count] - self.allowed + np.append(np.cumsum(values[:0:-1])[::-1], 0)
        return Guess(len(values), scale, values, shortfall, method)


class Search:
    """A search for the rank, on the host. It adds what it learns to `request`, for reuse.

    It may stop once the rank is sure to pass `max_k`, with a guess that does not suffice.
    """

    def __init__(
        self, key: Array, A: Operator, request: Request, error: float, method: str, max_k: int
    ) -> None:
        self.key = subkey(key, 0)
        self.A = A
        self.tall = A if A.shape[0] >= A.shape[1] else A.H
        self.error = error
        self.method = method
        self.max_k = max_k
        self.tol = min(request.tol, 0.1 * error)  # so that the decomposition's error does not count
        self.request = request._replace(tol=self.tol)
        self.rounding = rule.rounding_of_squares(epsilon(A), self.tol)
        self.products = 0

    def guess(self) -> Guess:
        """Runs the search, and returns a rank that suffices unless that is above `max_k`."""
        guess = self._from_all_values(8) or self._grown()
        k = min(guess.k, self.max_k)
        if (start := self.request.start) is not None:
            self.request = self.request._replace(start=start[:, :k])
        if (values := self.request.values) is not None:
            self.request = self.request._replace(values=values[:k])
        return guess

    def _from_all_values(self, k: int) -> Guess | None:
        """Returns a guess from the whole spectrum, or None if that would cost extra.

        The whole spectrum is free if the method chosen for rank k is the direct, QR or Gram method.
        The result is also None if the Gram matrix proves too inexact and Lanczos is next.
        """
        request = self.request._replace(start=None)
        k = min(max(k, 1), *self.A.shape)
        for method in choose(self.A, request, self.method, k, MAX_ITERS, triplets=True):
            if method.name in ("direct", "qr"):
                return self._from_svd()
            if method.name != "gram":
                break
            if self._from_gram:
                return self._from_gram
        return None

    @functools.cached_property
    def _from_gram(self) -> Guess | None:
        """The guess from all eigenvalues of AᴴA, or None if their rounding hides the rank."""
        G, top, ascending = _gram_spectrum(self.tall if self.request.G is None else self.request.G)
        if self.request.G is None:
            self.request = self.request._replace(G=G)
            self.products += 2 * self.tall.shape[1]
        values = np.asarray(ascending)[::-1][: min(self.A.shape)]
        if not (np.isfinite(values).all() and float(top) > np.finfo(G.dtype).tiny ** 0.6):
            return None
        rounding = max(self.rounding, summation_bias(self.tall))
        sums = _Sums(_NONE, RitzValues(np.maximum(values, 0, dtype=float)), self.error, rounding)
        return sums.guess(math.sqrt(float(top)), "gram") if sums.tight else None

    def _from_svd(self) -> Guess:
        """Returns the guess from all the singular values, by a dense SVD."""
        if self.A.is_out_of_core and self.A is self.tall:
            self.request = self.request._replace(R=r_factor(self.A))
        M = np.asarray(_condensed(self.A) if self.request.R is None else self.request.R)
        self.products += self.tall.shape[1]
        inputs.require_finite("A", M)
        s = scipy.linalg.svdvals(M, check_finite=False).astype(float)
        scale = s[0] or 1.0
        rounding = rule.rounding_of_svd(epsilon(M), self.tol, self.error)
        return _Sums(_NONE, RitzValues((s / scale) ** 2), self.error, rounding).guess(
            scale, "direct"
        )

    def _scaled(self) -> tuple[Scaled, float | None]:
        """Returns the tall matrix scaled to entries of order one, and its squared norm or None."""
        norm = self.request.norm
        size = float(_size(self.key, self.tall)) if norm is None else norm
        self.products += norm is None
        inputs.require_finite("A", size)
        scale = 2.0 ** (math.frexp(size)[1] - 1)
        total = squared_norm(self.tall, scale) if norm is None else (norm / scale) ** 2
        return Scaled(self.tall, jnp.asarray(scale, jnp.finfo(self.A.dtype).dtype)), total

    def _grown(self) -> Guess:
        """Returns the guess from a Krylov space that grows until its converged values suffice."""
        B, total = self._scaled()
        m = B.shape[1]
        block = min(m, 128 if B.is_out_of_core else 4 if B.entries is None else 8)
        growth = Growth(self.key, B, block, total)
        locked = _NONE  # the deflated values
        V = None  # and their vectors
        guess = None
        while not guess and growth.size + block <= (most := (m - len(locked)) * 3 // 4):
            growth.grow(min(most, growth.size + max(16, block, growth.size // 6)))
            sums = _Sums(locked, growth.spectrum(), self.error, self.rounding)
            settled, visible = sums.progress(self.tol, epsilon(B), block)
            if sums.rank_upper <= min(visible, settled):
                if sums.tight or not growth.probe():
                    guess = self._tested(sums.guess(float(B.scale), "rayleigh_ritz"), growth, V)
            elif min(visible, settled, sums.rank_lower) + len(locked) > self.max_k:
                start = self._joined(V, growth, max(0, self.max_k - len(locked)))
                self.request = self.request._replace(start=start)
                guess = Guess(self.max_k + 1, 1.0, _NONE, _NONE, "lanczos")
            elif 0 < visible <= settled and visible < growth.size:
                V = self._joined(V, growth, visible)
                locked = np.append(locked, sums.spectrum.values[:visible])
                self.products += growth.products
                growth = Growth(subkey(self.key, len(locked)), Deflated(B, V), block, None)
            elif B.is_dense and not B.is_out_of_core and growth.size >= 6 * block:
                more = sums.at_least()
                guess = self._from_all_values(len(locked) + more) if more > len(locked) else None
        self.products += growth.products
        return guess or self._from_svd()

    def _tested(self, guess: Guess, growth: Growth, V: Array | None) -> Guess | None:
        """Returns `guess` if it passes the stopping tests of Lanczos, or else None.

        Its vectors become the start of the decomposition. After a deflation the tests are waived: a
        large value that was missed would stay in the tail and count against the error, so the guess
        still meets the error.
        """
        finished, repeated = growth.tested(guess.k, self.tol) if V is None else (True, False)
        if not finished:
            return None
        start = self._joined(V, growth, guess.k - (0 if V is None else V.shape[1]))
        self.request = self.request._replace(start=start)
        if self.A.is_out_of_core and self.A is self.tall and V is None and not repeated:
            s = jnp.asarray(np.sqrt(guess.values) * guess.scale, jnp.finfo(start.dtype).dtype)
            self.request = self.request._replace(values=s)  # which saves the passes of a check
        return guess._replace(method="lanczos") if repeated else guess

    def _joined(self, V: Array | None, growth: Growth, count: int) -> Any:
        """Returns the deflated vectors V, if any, followed by `count` Ritz vectors of `growth`."""
        if V is None or not count:
            return growth.vectors(count) if count else V
        return _extended(self.key, V, growth.vectors(count))


@compiled
def _gram_spectrum(A: Operator | Array) -> tuple[Array, Array, Array]:
    """Returns G = AᴴA, a scale, and the ascending eigenvalues of G in that unit. A may be G."""
    G = A.gram_matrix() if isinstance(A, Operator) else A
    top = G.diagonal().real.max()
    return G, top, small.eigenvalues(G / top)


_condensed = compiled(condensed)
_size = compiled(probed_size)


@compiled
def _extended(key: Array, V: Array, X: Array) -> Array:
    return jnp.hstack([V, orthonormal(key, 0, X, basis=V)])
