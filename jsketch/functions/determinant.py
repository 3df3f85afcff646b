"""The log-determinant of a positive definite matrix (Wenger et al., 2022).

With a preconditioner P for M = A + shift · I, log det M = log det P + tr log(P⁻¹M). The first term
is exact. The second is the mean of quadratic forms in random probes, each of which is a Gauss rule
from the coefficients of conjugate gradients. docs/derivations.md#the-error-of-logdet derives the
stopping goal and the terms of the standard error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.estimators import Estimate
from jsketch.execution import (
    blocks,
    compiled,
    cond,
    derivative_rule,
    entry_point,
    first_success,
    per_platform,
    platform,
    stop_gradient,
    unless,
    warn,
)
from jsketch.functions.direct import differentiable_kernel, kernel_operand
from jsketch.functions.preconditioners import (
    Cholesky,
    Diagonal,
    Krylov,
    Pivots,
    Preconditioner,
    preconditioner,
)
from jsketch.functions.probes import PROBES, is_hermitian, standard_error
from jsketch.functions.refined import differentiable
from jsketch.functions.shared import Shared, checked, probe_reduction
from jsketch.functions.solve import tolerances
from jsketch.functions.system import (
    MAX_ITERS,
    SolvePlan,
    SolvePlans,
    System,
    as_placed,
    choose_plans,
    each_alone,
    scaled_system,
    with_shift,
)
from jsketch.kernels.runtime import library
from jsketch.linalg import conjugate_gradient, dot, epsilon, inner, square, tangent_of
from jsketch.operators import DenseOperator, Operator
from jsketch.sketches import normal
from jsketch.types import ArrayLike, MatrixLike, Scalar, SolveMethod

_ROUNDING_PROBES = 4  # the direct method's value needs no probes, and a few estimate its rounding


@entry_point
@inputs.batched
def logdet(
    key: Array,
    A: MatrixLike,
    *,
    shift: Scalar | ArrayLike = 0.0,
    preconditioner: Operator | None = None,
    probes: int = 16,
    max_iters: int = MAX_ITERS,
    method: SolveMethod = "auto",
) -> Estimate:
    """Estimates log det(A + shift · I), for a Hermitian `A` that the shift makes positive definite.

    With `solve_psd`, it gives the marginal likelihood of a Gaussian process. A small matrix gets
    the exact value, from a Cholesky factorisation. A larger one gets a stochastic estimate, from
    preconditioned conjugate gradients on random probe vectors.

    The standard error covers the randomness of the probes, the bias from stopping the iteration,
    and rounding. It is infinite if the steps ran out before an indefinite matrix was ruled out. The
    value is NaN if the matrix is not Hermitian and positive definite to working precision. An eager
    call on one matrix warns in both cases, but a batch or a call under `jit` does not.

    The derivative is exact on the direct method. Where conjugate gradients were tried, the
    derivative is an estimate from the same probes, which is unbiased if the solves were exact.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator. A dense array of shape (..., n, n) is a
            batch of matrices, and the result gains those leading axes.
        shift: a real number, or a vector of shape (..., n) for A + diag(shift). It may be traced.
        preconditioner: a result of `js.preconditioner`, for this matrix or a nearby one of the same
            shape and dtype. The default builds a new one. A poor preconditioner raises the standard
            error, but does not bias the estimate. The Cholesky method ignores it.
        probes: the number of random vectors. The standard error falls as 1/√probes, and is infinite
            with a single probe.
        max_iters: the most steps of conjugate gradients.
        method: `"direct"` for Cholesky, or `"cg"` for conjugate gradients. `"auto"` chooses by
            cost. On one device it takes Cholesky for a dense matrix up to order
            `max(4096, 30 * probes)`.

    Returns:
        An `Estimate` of two scalars: the value and its standard error.

    References:
        Wenger, Pleiss, Hennig, Cunningham and Gardner (2022), Preconditioning for Scalable Gaussian
            Process Hyperparameter Optimization. https://arxiv.org/abs/2107.00243
        Ubaru, Chen and Saad (2017), Fast Estimation of tr(f(A)) via Stochastic Lanczos Quadrature.
            https://doi.org/10.1137/16M1104974

    Example:
        >>> round(float(js.logdet(key, jnp.ones((100, 100)), shift=1.0).value), 2)  # log 101
        4.62
    """
    key = inputs.key(key)
    A, shift = with_shift(A, shift)
    probes = inputs.integer("probes", probes)
    shared = checked(preconditioner, A)
    result = as_placed(
        (A, shift),
        lambda: choose_plans(A, probes, method, max_iters, with_trial=False),
        lambda plans: _logdet(key, A, shift, shared, probes=probes, plans=plans),
    )
    if inputs.is_concrete(result.value) and math.isnan(result.value):
        warn(
            "A + shift · I is not finite, Hermitian and positive definite to working precision, so "
            "logdet gives NaN. Raise shift, or use float64.",
            RuntimeWarning,
        )
    elif inputs.is_concrete(result.stderr) and probes > 1 and math.isinf(result.stderr):
        warn(
            f"logdet did not converge in {max_iters} steps, so its stderr is infinite. Raise "
            f"max_iters or shift, or use method='direct'.",
            RuntimeWarning,
        )
    return result


class _Probed(NamedTuple):
    """A log-determinant's estimate, with the probes that its derivative needs.

    Attributes:
        X: with Y, probes such that the mean of X Yᴴ is M⁻¹. Derivatives hold M X and Y constant.
        finished: whether the steps sufficed, or M proved indefinite.
        iterated: whether X and Y came from conjugate gradients. The mean of Y Yᴴ is then P⁻¹.
    """

    estimate: Estimate
    X: Array
    Y: Array
    finished: Array
    iterated: Array


@compiled
def _logdet(
    key: Array, A: Operator, shift: Array, shared: Shared | None, *, probes: int, plans: SolvePlans
) -> Estimate:
    """Returns the estimate: from the direct method's kernel if that applies, or else from JAX."""
    if (entries := kernel_operand(A, plans)) is None:
        return _scaled_logdet(key, A, shift, shared, probes, plans)
    value, stderr = _directly(entries, jnp.asarray(shift, A.dtype), inputs.key_words(key))
    return Estimate(value, stop_gradient(stderr))


def _plain_direct(A: Array, shift: Array, key: Array) -> Array:
    """Returns the value and the standard error of the direct method, in one array."""
    return jnp.stack(
        _scaled_logdet(key, DenseOperator(A), shift, None, 0, (SolvePlan("cholesky"),))
    )


def _native_direct(A: Any, shift: Array, key: Array) -> Array:
    """Returns the value and the standard error from the native kernel, with the same probes."""
    Z = normal(key, (len(A), _ROUNDING_PROBES), A.dtype, PROBES)
    return library.call("definite_logdet", (2,), A.dtype, A, shift, Z)


_directly = differentiable_kernel("definite_logdet", lambda *_: (2,), _plain_direct, _native_direct)


def _scaled_logdet(
    key: Array, A: Operator, shift: Array, shared: Shared | None, probes: int, plans: SolvePlans
) -> Estimate:
    """Returns the estimate from the first plan that finishes, with its derivative attached."""
    system = scaled_system(key, A, shift, check=plans[0].kind != "cholesky")
    constant = stop_gradient(system)
    log_reduction = probe_reduction(A.shape[0])

    def directly(P: Any) -> _Probed:
        # As a fallback it must give probes of the first plan's shape.
        return _by_cholesky(key, constant, P, probes if len(plans) > 1 else _ROUNDING_PROBES)

    def probed() -> tuple[Preconditioner, _Probed]:
        P: Any
        if shared is None or plans[0].method == "direct":
            P, _ = preconditioner(key, constant, log_reduction, plan=plans[0])
        else:
            P = stop_gradient(shared).of_system(key, constant)
        attempts = [
            lambda _: (
                directly(P)
                if isinstance(P, Cholesky)
                else _by_cg(key, constant, P, probes=probes, max_steps=plans[0].steps)
            ),
            lambda _: directly(preconditioner(key, constant, log_reduction, plan=plans[1])[0]),
        ]
        return P, first_success(attempts[: len(plans)], lambda found: found.finished)

    P, found = each_alone(constant, plans, probed)
    return found.estimate._replace(value=_attached(plans, key, system, P, found))


def _by_cholesky(key: Array, system: System, P: Cholesky, probes: int) -> _Probed:
    """Returns the exact value. P = M, so the probes estimate nothing but the rounding."""
    M = system.M
    diagonal = square(P.R).sum(0) if system.diagonal is None else system.diagonal
    X = P.unwhiten(normal(key, (M.shape[0], probes), M.dtype, PROBES))
    Z = diagonal[:, None] * X
    # This estimates tr(M⁻¹ diag M), and is below a thousandth of that twice in a million times,
    # if it has four probes.
    is_clear = ((Z.conj() * X).real.sum() / probes * 4 * epsilon(X) < 1e-3) & (probes >= 4)
    definite = unless(is_clear, is_clear, lambda: _is_definite(diagonal, Z, P.solve(Z)))
    if not system.source.is_hermitian:
        definite &= is_hermitian(M.todense())
    estimate = _with_rounding(
        system, P, Estimate(*[jnp.zeros_like(system.scale)] * 2), diagonal, X, X, definite
    )
    return _Probed(estimate, X, X, jnp.bool(True), jnp.bool(False))


@per_platform
def _by_cg(key: Array, system: System, P: Diagonal, *, probes: int, max_steps: int) -> _Probed:
    """Returns the estimate from preconditioned conjugate gradients on random probes."""
    M = system.M.linearized()
    n = M.shape[0]
    Z = P.sample(key, probes, M.dtype)
    Y = P.solve(Z)
    lengths = jnp.sqrt((Z.conj() * Y).real.sum(0) / n)  # each P^−½ z is scaled to the length √n
    Z, Y = Z / lengths, Y / lengths

    # While no negative curvature shows, a residual keeps all its part along any negative
    # eigenvector. The probes have less than this along a given one once in a million times.
    least_part = 0.6 * 1e-6 ** (1 / probes)
    goal = min(0.01, least_part)
    run = conjugate_gradient(
        M.matmat, Z, goal, max_steps, precondition=P.solve, min_curvature=2, logarithm=True
    )
    assert run.logarithm is not None
    finished = (run.residual <= least_part).all()

    # The Gauss rule is too high, by at most about ‖residual‖² ln(θ / λ), for the least Ritz value θ
    # and eigenvalue λ. If M is definite to working precision, θ / λ ≤ 1 / eps.
    bias = square(run.residual).mean() * -math.log(epsilon(Z))
    stderr = jnp.where(finished, n * standard_error(run.logarithm) + bias / 2, np.inf)
    trace = Estimate(n * run.logarithm.mean(), stderr)
    diagonal = jnp.ones(n, system.scale.dtype) if system.diagonal is None else system.diagonal
    definite = run.definite.all() & _is_definite(diagonal, Z, run.X)
    estimate = _with_rounding(system, P, trace, diagonal, run.X, Y, definite)
    return _Probed(estimate, run.X, Y, finished | ~run.definite.all(), jnp.bool(True))


def _is_definite(diagonal: Array, Z: Array, X: Array) -> Array:
    """Whether the Rayleigh quotient of X = M⁻¹ Z, relative to M's diagonal, is above rounding.

    A solution is mostly the eigenvectors of the smallest values, so it shows if those are rounding.
    """
    quotient = (Z.conj() * X).real.sum() / (diagonal[:, None] * square(X)).sum()
    return quotient > 4 * epsilon(X)


def _with_rounding(
    system: System,
    P: Cholesky | Diagonal,
    trace: Estimate,
    diagonal: Array,
    X: Array,
    Y: Array,
    definite: Array,
) -> Estimate:
    """Returns log det(scale · M) from the estimate of tr log(P⁻¹M), with rounding in its error.

    Rounding moves entry (i, j) by about eps √(Mᵢᵢ Mⱼⱼ), and so the result by about eps times
    tr(M⁻¹ diag M). The probes X and Y estimate that trace.
    """
    n, probes = X.shape
    terms = jnp.stack([P.logdet(), trace.value, n * jnp.log(system.scale)])
    sensitivity = abs((diagonal[:, None] * X.conj() * Y).real.sum()) / probes
    summed = abs(terms).sum() + abs(jnp.log(diagonal)).sum()  # on a graded diagonal, these cancel
    stderr = trace.stderr + 4 * epsilon(X) * (sensitivity + summed + n)
    return Estimate(jnp.where(definite, terms.sum(), np.nan), jnp.where(definite, stderr, np.nan))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(
    plans: SolvePlans, key: Array, system: System, P: Preconditioner, found: _Probed
) -> Array:
    """Returns the estimate's value, with the derivative of log det M."""
    return found.estimate.value


@derivative_rule(_attached)
def _attached_jvp(plans: SolvePlans, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """d log det M = tr(M⁻¹ dM)."""
    key, system, P, found = primals
    tol, _ = tolerances(None, found.X.dtype)
    # The derivative must be no more plausible than the value.
    sound = jnp.where(found.finished, 1 + 0 * found.estimate.value, np.nan)
    if isinstance(P, Cholesky):
        inverse = differentiable(plans, key, system, P, None, tol, P.inverse())
        change = tangent_of(lambda system: system.M.todense(), system, tangents[1])
        return _attached(plans, *primals), sound * (inverse.conj() * change).real.sum()
    X = differentiable(plans, key, system, P, None, tol, found.X)
    terms = _trace_terms(system, P, X, found)
    change = tangent_of(lambda system: _trace(system, terms), system, tangents[1])
    return _attached(plans, *primals), sound * change


class _Inverse(NamedTuple):
    """An unbiased estimate of M⁻¹, stored as left rightᴴ + sign · V Vᴴ + diag(weights)."""

    left: Array
    right: Array
    weights: Array | None = None
    V: Array | None = None
    sign: Any = 1


def _trace_terms(system: System, P: Diagonal, X: Array, found: _Probed) -> _Inverse:
    """Returns the estimate of M⁻¹ that the derivative uses.

    P⁻¹ is a control variate: as much of it as possible is taken exactly, and its estimate from the
    same probes is subtracted. Only about M⁻¹ − P⁻¹ is then left to chance.
    """
    Y = found.Y
    count = X.shape[1]
    iterated = found.iterated
    if isinstance(P, Krylov):
        inside = jnp.where(P.active & iterated, dot(P.U, inner(P.U, Y)), 0)
        left = jnp.hstack([X, -inside]) / count
        return _Inverse(left, jnp.hstack([Y, inside]), None, P.whitened_basis(), 1 * iterated)
    if system.diagonal is None:
        return _Inverse(X / count, Y)
    V = P.whitened_basis() if isinstance(P, Pivots) else None
    return _Inverse((X - iterated * Y) / count, Y, iterated / P.roots**2, V, -1 * iterated)


def _trace(system: System, inverse: _Inverse) -> Array:
    """Returns tr(inverse · M)."""
    M = system.M

    def summed(term: Callable[..., Array], *factors: Array) -> Array:
        """Sums `term` over blocks of columns. Skips zero blocks, as a preconditioner often has."""
        columns = factors[0].shape[1]
        # A product with an operator may hold a whole network's activations for each column.
        most = 32 if system.diagonal is None else 384 if platform.is_cpu() else columns
        if columns <= most:
            return term(*factors).real
        width = math.ceil(columns / math.ceil(columns / most))
        factors = tuple(jnp.pad(W, ((0, 0), (0, -columns % width))) for W in factors)

        def add(total: Array, first: Any, count: int) -> Array:
            parts = [jax.lax.dynamic_slice_in_dim(W, first, count, 1) for W in factors]
            return cond((parts[0] != 0).any(), lambda: total + term(*parts).real, lambda: total)

        return blocks.fold(add, jnp.zeros_like(system.scale), factors[0].shape[1], width)

    def of_basis(V: Array) -> Array:
        return system.source.trace_on(V) / system.scale + (system.shift * square(V).sum(1)).sum()

    total = summed(lambda V, U: (U.conj() * M.matmat(V)).sum(), inverse.right, inverse.left)
    if inverse.V is not None:
        total += inverse.sign * summed(of_basis, inverse.V)
    if inverse.weights is not None:
        total += (inverse.weights * M.own_diagonal().real).sum()
    return total
