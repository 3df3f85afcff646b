"""Gauss rules that need no eigenvalues: for zᴴ √(AᴴA) z, and for zᴴ log(M) z.

Each function is an integral of resolvents, which a recurrence updates at a few dozen shifts.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import while_loop
from jsketch.linalg.products import Map
from jsketch.linalg.scaling import epsilon, reciprocal, square

# σ = (2/π) ∫ σ² / (σ² + τ²) dτ. The trapezoid rule in log τ, at unit steps, is good to 2e-4.
_NODES = np.exp(np.arange(5.0, -26, -1))[:, None]
EARLY = 48


class _Fraction(NamedTuple):
    """A continued fraction for zᴴ AᴴA (AᴴA + τ²)⁻¹ z, at each node τ and for each probe z.

    Its coefficients are the recurrence's α₁, β₁, α₂, …, which are positive. So its partial sums
    lie above and below the truth in turn: they are the Gauss and Gauss-Radau rules.
    """

    pivot: Array
    term: Array
    total: Array


class _State(NamedTuple):
    steps: Array
    u: Array
    v: Array
    beta: Array
    fraction: _Fraction
    early: Array


class Quadrature(NamedTuple):
    """The results of `golub_kahan_quadrature`. Each is a mean over the probes z.

    Attributes:
        value: the mean of zᴴ √(AᴴA) z, taken midway between its lower and upper bound. It is NaN if
            the bounds stayed far apart.
        early: the estimate of `value` after at most `EARLY` steps. Its error varies little between
            probes.
        squares: the mean of ‖A z‖².
    """

    value: Array
    early: Array
    squares: Array


def golub_kahan_quadrature(
    forward: Map, backward: Map, Z: Array, known: Array, gap: float, max_steps: Array
) -> Quadrature:
    """Estimates the mean of zᴴ √(AᴴA) z over the columns z of Z, by bidiagonalisation.

    `forward` applies A, which must have a norm of about 1, and `backward` applies Aᴴ. The steps go
    on until the lower and upper bounds differ by at most `gap` times the sum of the estimate and
    `known`, or until `max_steps`.
    """
    nodes = _NODES.astype(known.dtype)
    weights = square(Z).sum(0)

    def direction(x: Array) -> tuple[Array, Array]:
        length = jnp.sqrt(square(x).sum(0))
        return x * reciprocal(length), length

    def extended(last: _Fraction, coefficient: Array) -> _Fraction:
        added = coefficient**2 / last.pivot
        term = -last.term * (added / (nodes + added))
        return _Fraction(nodes + added, term, last.total + term)

    def step(last: _State) -> _State:
        u, alpha = direction(forward(last.v) - last.beta * last.u)
        v, beta = direction(backward(u) - alpha * last.v)
        fraction = extended(extended(last.fraction, alpha), beta)
        early = jnp.where(last.steps < EARLY, middle(fraction), last.early)
        return _State(last.steps + 1, u, v, beta, fraction, early)

    def integral(values: Array) -> Array:
        beyond = nodes[0] * values[0] / math.expm1(1)  # there the integrand falls as 1/τ²
        return 2 / math.pi * (((nodes * values).sum(0) + beyond) * weights).mean()

    def middle(fraction: _Fraction) -> Array:
        return integral(fraction.total - fraction.term / 2)

    def bounds_differ(state: _State, gap: float) -> Array:
        return integral(-state.fraction.term) > gap * (known + middle(state.fraction))

    image = forward(Z)
    ones = jnp.ones((len(nodes), Z.shape[1]), known.dtype)
    nothing = _Fraction(nodes * ones, -ones, 0 * ones)
    start = _State(
        jnp.int32(0), jnp.zeros_like(image), direction(Z)[0], 0 * weights, nothing, known
    )
    end = while_loop(
        lambda s: (s.steps == 0) | (bounds_differ(s, gap) & (s.steps < max_steps)), step, start
    )
    value = jnp.where(bounds_differ(end, 3 * gap), np.nan, middle(end.fraction))
    return Quadrature(value, end.early, square(image).sum(0).mean())


def _shifts(like: Array) -> tuple[np.ndarray, float]:
    """Returns the nodes τ and the step of a trapezoid rule in log τ, for the dtype of `like`.

    The step puts the rule's error, exp(−2π²/step), at the level of rounding.
    """
    digits = -math.log(epsilon(like))
    step = 2 * math.pi**2 / (digits + 2)
    end = 1.6 * digits
    return np.exp(np.arange(-end, end, step)).astype(like.dtype)[:, None], step


class LogQuadrature(NamedTuple):
    """Lanczos quadrature for the logarithm (Ubaru, Chen and Saad, 2017), with no eigenvalues.

    log λ = ∫ 1/(1 + τ) − 1/(λ + τ) dτ, so it needs e₁ᵀ (T + τ)⁻¹ e₁ for the Lanczos matrix T. The
    α and β of conjugate gradients factor T as L D Lᵀ, with the pivots 1/α. The differential
    stationary qd step gives those of T + τ with no subtraction. With
    c = 1 / (1 + α · excess), which is the ratio of the two pivots, each step takes

        resolvent += weight · α c,    weight *= β c²,    excess = τ + excess · β c.
    """

    excess: Array  # of the next pivot of T + τ over that of T
    weight: Array
    resolvent: Array

    @staticmethod
    def first(like: Array) -> "LogQuadrature":
        """Returns the state before any step. `like` is real, with one entry for each column."""
        shifts = _shifts(like)[0] + jnp.zeros_like(like)
        return LogQuadrature(shifts, jnp.ones_like(shifts), jnp.zeros_like(shifts))

    def extended(self, alpha: Array, beta: Array) -> "LogQuadrature":
        """Returns the state after a step of conjugate gradients with these coefficients."""
        c = 1 / (1 + alpha * self.excess)
        return LogQuadrature(
            _shifts(alpha)[0] + self.excess * beta * c,
            self.weight * beta * c**2,
            self.resolvent + self.weight * alpha * c,
        )

    def value(self) -> Array:
        """Returns e₁ᵀ log(T) e₁ for each column."""
        shifts, step = _shifts(self.weight)
        return step * (shifts / (1 + shifts) - shifts * self.resolvent).sum(0)
