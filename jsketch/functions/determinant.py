"""The log-determinant of a positive definite matrix (Wenger et al., 2022).

log det M = log det P + tr log(P⁻¹M). The first term is exact, and probes estimate the second.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.estimators import Estimate
from jsketch.functions.preconditioner import (
    Cholesky,
    Diagonal,
    Krylov,
    Pivots,
    Preconditioner,
    preconditioner,
)
from jsketch.functions.probes import PROBES, standard_error
from jsketch.functions.solve import Route, differentiable, tolerances
from jsketch.functions.system import MAX_ITERS, Stage, System, as_routed, scaled, stages, with_shift
from jsketch.kernels.runtime import blocks
from jsketch.linalg import conjugate_gradient, dot, epsilon, inner, square, tangent_of
from jsketch.operators import Operator, in_place
from jsketch.operators.derived import frozen
from jsketch.settings import isolated
from jsketch.sketches import normal
from jsketch.tracing import compiled, has_tracer, unless


@isolated
def logdet(
    key: Array,
    A: Any,
    *,
    shift: Any = 0.0,
    probes: int = 16,
    max_iters: int = MAX_ITERS,
    method: str = "auto",
) -> Estimate:
    """An estimate of log det(A + shift · I), for a Hermitian `A` that the shift makes definite.

    It takes the routes of `solve_psd`, and is exact on the direct one. The standard error covers
    the probes, the end of the iteration and rounding. It is infinite if the steps ran out. The
    value is NaN if the matrix is not positive definite to working precision. An eager call warns
    of both. The derivative is an unbiased estimate, from the same probes and solves.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator.
        shift: a real number, which may be traced.
        probes: how many random vectors. The standard error falls as their square root.
        max_iters: as in `solve_psd`.
        method: as in `solve_psd`.

    Example:
        >>> round(float(js.logdet(key, jnp.ones((100, 100)), shift=1.0).value), 2)  # log 101
        4.62
    """
    key, (A, shift) = inputs.key(key), with_shift(A, shift)
    probes = inputs.integer("probes", probes)
    route = stages(A, probes, method, max_iters, eager_rank=True)
    result = in_place(_logdet, key, A, shift, probes=probes, route=route)
    if inputs.is_concrete(result.value) and np.isnan(result.value):
        warnings.warn(
            "A + shift · I is not finite, Hermitian and positive definite to working precision, so "
            "logdet gives NaN. Raise shift, or use float64.",
            RuntimeWarning,
            3,
        )
    elif inputs.is_concrete(result.stderr) and probes > 1 and np.isinf(result.stderr):
        warnings.warn(
            f"logdet did not converge in {max_iters} steps, so its stderr is infinite. Raise "
            f"max_iters or shift, or use method='direct'.",
            RuntimeWarning,
            3,
        )
    return result


class _Sum(NamedTuple):
    """
    Attributes:
        X: with Y, probes such that the mean of X Yᴴ is M⁻¹. M X does not depend on M.
        guided: whether the mean of Y Yᴴ is the inverse of the first stage's preconditioner.
    """

    estimate: Estimate
    X: Array
    Y: Array
    finished: Array
    guided: Array


@as_routed
def _logdet(key: Array, A: Operator, shift: Array, *, probes: int, route: Route) -> Estimate:
    system = System(A, *scaled(key, A, shift, check=True))
    fixed, digits = frozen(system), np.float32(math.log(200 * A.shape[0] ** 0.5))
    P = preconditioner(key, fixed, digits, stage=route[0])
    found = _summed(
        key, fixed, P, probes=probes if len(route) > 1 or route[0].steps else 4, stage=route[0]
    )
    if len(route) > 1:

        def again() -> _Sum:
            exact = preconditioner(key, fixed, digits, stage=route[1])
            return _summed(key, fixed, exact, probes=probes, stage=route[1])

        found = unless(found.finished, found, again)
    value = _attached(route, key, system, P, found) if has_tracer(system) else found.estimate.value
    return found.estimate._replace(value=value)


@compiled
def _summed(key: Array, system: System, P: Preconditioner, *, probes: int, stage: Stage) -> _Sum:
    (n, _), dtype, eps = system.M.shape, system.M.dtype, epsilon(system.scale)
    if isinstance(P, Cholesky):
        diagonal = (
            system.M.todense().diagonal().real if system.diagonal is None else system.diagonal
        )
        X = Y = P.unwhiten(normal(key, (n, probes), dtype, PROBES))
        Z = diagonal[:, None] * X
        probed = P.solve(Z)
        rest = error = jnp.zeros_like(system.scale)
        finished = definite = jnp.bool(True)
    else:
        diagonal = jnp.ones(n, system.scale.dtype) if system.diagonal is None else system.diagonal
        Z = P.sample(key, probes, dtype)
        Y = P.solve(Z)
        lengths = jnp.sqrt((Z.conj() * Y).real.sum(0) / n)
        Z, Y = Z / lengths, Y / lengths
        # While no negative curvature shows, a residual keeps all its part along any negative
        # eigenvector. The probes have less than this along a given one once in a million times.
        sure = min(1.0, 0.6 * 1e-6 ** (1 / probes))
        run = conjugate_gradient(
            system.M.matmat,
            Z,
            min(0.01, sure),
            stage.steps,
            precondition=P.solve,
            flattest=2,
            logarithm=True,
        )
        assert run.logarithm is not None
        X = probed = run.X
        # The Gauss rule is too high, by at most ‖residual‖² ∫ dτ / (λ + τ) over the smallest λ.
        rest, bias = n * run.logarithm.mean(), square(run.residual).mean() * -math.log(eps)
        definite, finished = run.definite.all(), (run.residual <= sure).all()
        error = jnp.where(finished, n * standard_error(run.logarithm) + bias / 2, np.inf)

    # Rounding moves each entry by about eps √(Mᵢᵢ Mⱼⱼ), which M⁻¹ magnifies. A solution is mostly
    # the eigenvectors of the smallest values, and so shows if those are rounding too.
    weighted = diagonal[:, None] * probed
    lowest = (Z.conj() * probed).real.sum() / (probed.conj() * weighted).real.sum()
    logs = jnp.stack([P.logdet(), rest, n * jnp.log(system.scale)])
    sensitivity = abs((diagonal[:, None] * X.conj() * Y).real.sum()) / probes
    error += 4 * eps * (sensitivity + abs(logs).sum() + n)
    sound = definite & (lowest > 4 * eps)
    estimate = Estimate(jnp.where(sound, logs.sum(), np.nan), jnp.where(sound, error, np.nan))
    return _Sum(estimate, X, Y, finished | ~definite, jnp.bool(not isinstance(P, Cholesky)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(route: Route, key: Array, system: System, P: Preconditioner, found: _Sum) -> Array:
    return found.estimate.value


@isolated
def _attached_jvp(route: Route, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """d log det M = tr(M⁻¹ dM)."""
    key, system, P, found = primals
    tol, _ = tolerances(None, found.X.dtype)
    # The derivative must be no more plausible than the value.
    sound = jnp.where(found.finished, 1 + 0 * found.estimate.value, np.nan)
    if isinstance(P, Cholesky):
        inverse = differentiable(route, key, system, P, None, tol, P.inverse())
        change = tangent_of(lambda system: system.M.todense(), system, tangents[1])
        return _attached(route, *primals), sound * (inverse.conj() * change).real.sum()
    X = differentiable(route, key, system, P, None, tol, found.X)
    left, right, weights = _trace_terms(system, P, X, found)

    def trace(system: System) -> Array:
        def add(total: Array, first: Any, count: int) -> Array:
            U, V = (jax.lax.dynamic_slice_in_dim(W, first, count, 1) for W in (left, right))
            return total + (U.conj() * system.M.matmat(V)).real.sum()

        # A product with an operator may hold a whole network's activations for each column.
        width = 32 if system.diagonal is None else left.shape[1]
        total = blocks.fold(add, jnp.zeros_like(system.scale), left.shape[1], width)
        return total if weights is None else total + (weights * system.M.own_diagonal().real).sum()

    return _attached(route, *primals), sound * tangent_of(trace, system, tangents[1])


def _trace_terms(system: System, P: Diagonal, X: Array, found: _Sum) -> tuple[Array, Array, Any]:
    """Factors and a diagonal with the mean M⁻¹ = left rightᴴ + diag(weights).

    As much of P⁻¹ as can be is taken exactly, and its estimate from the same probes is subtracted.
    What is left to chance is then about M⁻¹ − P⁻¹.
    """
    Y, count, guided = found.Y, X.shape[1], found.guided
    if isinstance(P, Krylov):
        inside, V = jnp.where(P.active, dot(P.U, inner(P.U, Y)), 0), P.whitened_basis()
        return jnp.hstack([X / count, -inside / count, V]), jnp.hstack([Y, inside, V]), None
    if system.diagonal is None:
        return X / count, Y, None
    left, weights = (X - guided * Y) / count, guided / P.roots**2
    if not isinstance(P, Pivots):
        return left, Y, weights
    V = P.whitened_basis()
    return jnp.hstack([left, guided * -V]), jnp.hstack([Y, V]), weights


_attached.defjvp(_attached_jvp, symbolic_zeros=True)
