"""The power method with deflation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import (
    SCAN_KEEPS_RULES,
    compiled,
    entry_point,
    repeat,
    stop_gradient,
    while_loop,
)
from jsketch.kernels.products.signs import phases
from jsketch.linalg import (
    dot,
    epsilon,
    extend_basis,
    inner,
    magnitude,
    norm,
    project_out,
    range_basis,
    square,
    unit_columns,
    with_derivative_of,
)
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.operators.derived import Deflated, Scaled
from jsketch.sketches import normal, subkey
from jsketch.spectral.derivatives.singular import low_rank
from jsketch.spectral.methods.check import Triplets, accurate, rayleigh_ritz
from jsketch.spectral.methods.direct import leading_triplets
from jsketch.spectral.results import SVD, LowRank
from jsketch.spectral.svd import tolerance
from jsketch.types import ArrayLike, MatrixLike

_MAX_STEPS = 10_000


@entry_point
def power_iteration(
    key: Array,
    A: MatrixLike,
    k: int = 1,
    *,
    iters: int | None = None,
    tol: float | None = None,
    start: LowRank | ArrayLike | None = None,
) -> SVD:
    """Computes the `k` leading singular triplets one at a time, by the power method x ← AᴴA x.

    Each triplet that is found is deflated before the next. Of the spectral methods, this one stores
    the fewest vectors, but its number of steps grows as one over the relative gap between
    neighbouring singular values. Prefer `svd` unless that gap is wide, or unless you track a slowly
    changing matrix, with `iters=1` and the last result as `start`.

    A true `converged` says that each value found is within `tol` of some singular value. The random
    start may still have missed a larger singular value. For one that is 1 + g times the value s
    that was found, the chance of a miss is at most (0.04 tol + 3.2 √m eps s₁ / s) / g. Here eps is
    the dtype's machine epsilon, and s₁ the largest value. At the default `tol` that is about 1 in
    1200 for g = 5%. A lower `tol` lowers the chance.

    Second derivatives are wrong where two of the `k` values are equal. On jax 0.10, second
    derivatives of a fixed number of steps raise an error if k > 1.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. For a batch of matrices, use `vmap`.
        k: the number of triplets, at most min(n, m).
        iters: the number of steps for each vector. Without `tol`, exactly that many are taken, and
            `grad` differentiates those steps. With `tol`, `iters` is only a cap. With `tol`, or
            with neither, the derivative is the exact truncated SVD's, evaluated at the result.
        tol: the relative error allowed in each singular value, down to the rounding error of the
            largest. The default is 1e-3. Without `iters`, a vector gets at most 10,000 steps.
        start: a warm start: an earlier result, or right singular vectors as the columns of an
            (m, p) array. It is held constant in derivatives. A column that is missing, zero or not
            finite is drawn at random. The method does not search beyond the start, so the bound on
            a miss does not apply: `converged` may be true before a larger value has emerged.

    Returns:
        An `SVD`, which unpacks as `U` of shape (n, k), `s` of shape (k,) and `Vh` of shape (k, m),
        and also has `residuals` and `converged`.

    Example:
        >>> round(float(js.power_iteration(key, jnp.diag(jnp.array([1.0, 4.0, 2.0]))).s[0]), 3)
        4.0
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    k = inputs.rank(k, A.shape)
    steps = _MAX_STEPS if iters is None else inputs.integer("iters", iters, least=0)
    start = inputs.start(start, A, k)
    if iters is not None and tol is None:
        return _by_count(key, A, tolerance(None), start, k=k, count=steps)
    return _to_tolerance(key, A, tolerance(tol), start, steps, k=k)


class _Vector(NamedTuple):
    """The state of the power method for one vector, which is `moving` until it has converged."""

    x: Array
    s: Array  # about ‖A x‖
    moving: Array
    steps: Array


class _Found(NamedTuple):
    """The right vectors so far, the largest value so far, and whether every vector converged."""

    V: Array
    largest: Array
    settled: Array


def _is_moving(residual: Array, s: Array, largest: Array, tol: Any, m: int) -> Array:
    """Returns whether a vector of length m, with this residual and value s, needs more steps.

    A random start holds about 1/√m of the top singular vector. Until the residual is well below
    that share of the tolerance, a larger value may not have emerged.
    docs/derivations.md#when-the-power-method-stops bounds the chance that is left.
    """
    return residual > 0.1 * tol / m**0.5 * s + 8 * epsilon(s) * largest


def _step(A: Operator, last: _Vector, largest: Array, tol: Any) -> _Vector:
    """Takes one step x ← AᴴA x, safely at any scale. A vector in the null space is unchanged."""
    y = A.matmat(last.x)
    z = A.rmatmat(unit_columns(y))
    before, s = norm(y, 0)[0], norm(z, 0)[0]  # as `unit_columns` has them, so they are shared
    largest = jnp.maximum(largest, before)
    moving = _is_moving(norm(z - before * last.x), before, largest, tol, len(z))
    x = jnp.where(before <= 8 * epsilon(s) * largest, last.x, unit_columns(z))
    return _Vector(x, s, moving, last.steps + 1)


def _one_by_one(key: Array, A: Operator, start: Array | None, k: int, iterate: Any) -> _Found:
    """Finds k right singular vectors in turn, deflating each from A before the next.

    `iterate(deflated A, first vector, largest value so far)` runs the steps for one vector.
    """
    m = A.shape[1]
    A = A.linearized()

    def next_vector(i: Any, found: _Found) -> _Found:
        x = normal(subkey(key, 2 * i + 1), (m, 1), A.dtype)
        if start is not None:  # noise at the level of rounding lets it leave an invariant subspace
            given = unit_columns(jnp.pad(stop_gradient(start), ((0, 0), (0, 1))))
            given = given[:, jnp.minimum(i, start.shape[1]), None]
            x = jnp.where(jnp.isfinite(given), given, 0) + x * (epsilon(x) / m**0.5)
        x = unit_columns(project_out(found.V, x) if k > 1 else x)
        first = _Vector(x, found.largest, jnp.bool(True), jnp.int32(0))
        end = iterate(Deflated(A, found.V) if k > 1 else A, first, found.largest)
        x = extend_basis(subkey(key, 2 * i + 2), found.V, end.x) if k > 1 else end.x
        V = jnp.where(np.arange(k) == i, x, found.V)
        return _Found(V, jnp.maximum(found.largest, end.s), found.settled & ~end.moving)

    zero = jnp.zeros((), jnp.finfo(A.dtype).dtype)
    return repeat(k, next_vector, _Found(jnp.zeros((m, k), A.dtype), zero, jnp.bool(True)))


@compiled
def _to_tolerance(
    key: Array, A: Operator, tol: Any, start: Array | None, steps: Any, *, k: int
) -> SVD:
    """Returns the SVD from iterating each vector until it meets `tol`, for at most `steps`."""

    def iterate(rest: Operator, first: _Vector, largest: Array) -> _Vector:
        return while_loop(
            lambda last: (last.steps < steps) & last.moving,
            lambda last: _step(rest, last, largest, tol),
            first,
        )

    constant = stop_gradient(A)
    found = _one_by_one(key, constant, start, k, iterate)
    B = Scaled(constant, magnitude(found.largest))
    triplets = rayleigh_ritz(key, B, found.V)[0]
    factors = low_rank(A, triplets.U, triplets.s * B.scale, triplets.V)
    converged = found.settled & accurate(triplets, tol).all()
    return SVD(**vars(factors), residuals=triplets.residuals * B.scale, converged=converged)


@compiled
def _by_count(key: Array, A: Operator, tol: Any, start: Array | None, *, k: int, count: int) -> SVD:
    """Returns the SVD from exactly `count` steps for each vector. `tol` only sets `converged`."""

    def iterate(rest: Operator, first: _Vector, largest: Array) -> _Vector:
        """Takes `count` steps. The first finds the scale, and each later one is one pass."""
        if not count:
            return first
        first = _step(rest, first, largest, tol)
        B = Scaled(rest, magnitude(first.s))
        # In the null space of A, this shift at the level of rounding keeps the vector.
        shift = stop_gradient(8 * epsilon(largest) * jnp.maximum(largest / B.scale, 1)) ** 2

        def unit(z: Array) -> Array:
            return z * lax.rsqrt(square(z).sum())

        def step(_: Array, z: Array) -> Array:
            x = unit(z)  # at the start, where XLA fuses it with the scale
            return _gram(B, x) + shift * x

        return first._replace(x=unit(repeat(count - 1, step, first.x)))

    factors = _within(key, A, _one_by_one(key, A, start, k, iterate).V)
    constant, (U, s, Vh) = stop_gradient((A, tuple(factors)))
    V = Vh.conj().T
    residuals = norm(constant.rmatmat(U) - V * s, 0)
    settled = ~_is_moving(residuals, s, s[0], tol, len(V))
    converged = (settled & accurate(Triplets(U, s, V, residuals), tol)).all()
    return SVD(**vars(factors), residuals=residuals, converged=converged)


def _gram(B: Scaled, x: Array) -> Array:
    """Returns BᴴB x in one pass over the data.

    The derivative takes two passes, with the scale applied between them, or it could overflow.
    """
    if not SCAN_KEEPS_RULES:
        return Operator.gram(B, x)
    return with_derivative_of(Operator.gram, stop_gradient(B).gram(stop_gradient(x)), B, x)


def _within(key: Array, A: Operator, V: Array) -> LowRank:
    """Returns the exact triplets of A on the span of the orthonormal V, with their derivatives."""
    image = A.matmat(V)
    if V.shape[1] == 1:
        s = norm(image, 0)
        U = jnp.where(s == 0, np.arange(len(image))[:, None] == 0, unit_columns(image))
        sign = phases(V)
        return LowRank(U * sign, s, (V * sign).conj().T, jnp.zeros_like(V, shape=(1, 1)))
    fixed = stop_gradient(image)
    Q = range_basis(fixed)
    left, s, right = leading_triplets(key, DenseOperator(inner(Q, fixed)), V.shape[1])
    return low_rank(DenseOperator(image), dot(Q, left), s, right, V)
