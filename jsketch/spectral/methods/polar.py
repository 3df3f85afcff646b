"""The polar factor of a tall matrix with entries of order one, by products.

X (aI + bG + cG²), with G = XᴴX, has the singular vectors of X and a quintic of its values.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import (
    SCAN_KEEPS_RULES,
    cond,
    per_platform,
    platform,
    scan,
    stop_gradient,
    unless,
)
from jsketch.kernels.products import small
from jsketch.kernels.runtime.zero_copy import on_kernels
from jsketch.linalg import dot, epsilon, gram, inner, norm, with_derivative_of
from jsketch.linalg.polar_express import Step, schedule

_LEAST = 0.02  # of the scaled values: in float32, five steps take it to one
_NARROW = 6  # columns, up to which the kernel's SVD is as fast as the steps
_GROUP = 3  # steps on one Gram matrix, each of which magnifies its rounding up to 16 times


def by_steps(X: Array, iters: int, precision: Any) -> Array:
    """Returns X after `iters` steps of Polar Express. `grad` differentiates those steps."""
    # A step multiplies small values by about 4. Past five, three more go to accuracy first.
    reach = max(min(iters, 5), iters - 3)
    steps = schedule(max(math.ldexp(1, -2 * reach), epsilon(X)), iters, epsilon(X))
    return _stepped(X, *_scaled_powers(X, precision), steps, precision, grouped=iters <= 5)


@per_platform
def to_rounding(X: Array) -> Array:
    """Returns the polar factor to rounding, by an SVD if some value is too small for the steps.

    It is not differentiable.
    """
    if X.shape[1] <= _NARROW and on_kernels() and small.has_kernel("svd", X):
        return _by_svd(X)
    scale, G, G2 = _scaled_powers(X, inputs.FULL)
    identity = jnp.eye(len(G), dtype=G.dtype)
    in_reach = jnp.isfinite(small.cholesky_factor(G - _LEAST**2 * identity)[-1, -1])
    steps = schedule(0.95 * _LEAST, 16, epsilon(X))

    def by_products() -> Array:
        grouped = platform.current().name != "tpu"  # whose compiler takes seconds for each product
        return _stepped(X, scale, G, G2, steps, inputs.FULL, grouped=grouped)

    return unless(in_reach, cond(in_reach, by_products, lambda: X, cheap=True), lambda: _by_svd(X))


def _by_svd(X: Array) -> Array:
    """Returns the polar factor U Vᴴ of X, from an SVD.

    For a tall X = Q R, the result is Q times the polar factor of R, so U is never formed.
    """
    if platform.is_cpu() and len(X) > 2 * X.shape[1] and not small.has_kernel("svd", X):
        Q, R = jnp.split(small.stacked_qr(X), [len(X)])
        return dot(Q, _by_svd(R))
    U, _, V = small.sorted_svd(X)
    return dot(U, V.conj().T)


def _scaled_powers(X: Array, precision: Any) -> tuple[Array, Array, Array]:
    """Returns a factor that takes the values into [0, 1], and G and G² for X so scaled.

    ‖G²‖^¼, in the Frobenius norm, bounds the values far more tightly than ‖X‖.
    """
    G = _squared(X, precision)
    G2 = _squared(G, precision)
    size = norm(G2)
    scale = jnp.where(size == 0, 1, size) ** -0.25
    return scale, G * scale**2, G2 * scale**4


def _stepped(
    X: Array,
    scale: Array,
    G: Array,
    G2: Array,
    steps: Sequence[Step],
    precision: Any,
    *,
    grouped: bool,
) -> Array:
    """Returns `scale` · X after the `steps`. G is the Gram matrix of `scale` · X, and G2 is G².

    If `grouped` and X is tall, a group of steps runs on G alone, and multiplies X once at its end.
    """
    identity = jnp.eye(len(G), dtype=G.dtype)

    def factor(G: Array, G2: Array, weights: Any) -> Array:
        return weights[0] * identity + weights[1] * G + weights[2] * G2

    def alone(X: Array, weights: Array) -> tuple[Array, None]:
        G = _squared(X, precision, SCAN_KEEPS_RULES)
        Z = factor(G, _squared(G, precision, SCAN_KEEPS_RULES), weights)
        return _times(X, Z, precision), None

    Z = factor(G, G2, steps[0])
    Q: Any = Z * scale
    if not (grouped and precision == inputs.FULL and len(X) > 2 * len(G)):
        table = np.array(steps, scale.dtype)[1:]
        X = _times(X, Q, precision)
        return scan(alone, X, table)[0] if len(table) else X
    for i, step in enumerate(steps[1:], 1):
        if (len(steps) - i) % _GROUP:
            G = dot(G, _squared(Z, precision))
        else:
            X, Q = dot(X, Q), None
            G = _squared(X, precision)
        Z = factor(G, _squared(G, precision), step)
        Q = Z if Q is None else dot(Q, Z)
    return dot(X, Q)


def _times(A: Array, B: Array, precision: Any) -> Array:
    return dot(A, B) if precision == inputs.FULL else jnp.matmul(A, B, precision=precision)


def _squared(A: Array, precision: Any, by_half: bool = True) -> Array:
    """Returns Aᴴ A.

    With `by_half`, at full precision, only one triangle is computed, which needs a custom
    derivative rule.
    """
    if precision != inputs.FULL or not by_half:
        return _times(A.conj().T, A, precision)
    return with_derivative_of(lambda A: inner(A, A), gram(stop_gradient(A)), A)
