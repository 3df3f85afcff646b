"""The trace of a function of a Hermitian matrix, by stochastic Lanczos quadrature."""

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
    compiled,
    derivative_rule,
    entry_point,
    stop_gradient,
    warn,
    while_loop,
)
from jsketch.functions.apply import applied
from jsketch.functions.elementwise import cleaned, dense_function, rounding, spectrum
from jsketch.functions.frechet import Problem, derivative
from jsketch.functions.interpolation import interpolation_errors
from jsketch.functions.krylov import MAX_ITERS, Progress
from jsketch.functions.probes import directions, formed, standard_error, unit_scale
from jsketch.functions.system import hermitian, takes_direct
from jsketch.linalg import tangent_of
from jsketch.linalg.elementwise import Elementwise
from jsketch.linalg.implicit import perturbed
from jsketch.linalg.tridiagonal import Tridiagonal
from jsketch.operators import Operator
from jsketch.operators.derived import Scaled
from jsketch.types import LanczosMethod, MatrixLike


@entry_point
def trace_function(
    key: Array,
    f: Callable[[Array], Array],
    A: MatrixLike,
    *,
    probes: int = 16,
    max_iters: int = MAX_ITERS,
    method: LanczosMethod = "auto",
) -> Estimate:
    """Estimates tr f(A), the sum of f over the eigenvalues of a Hermitian matrix `A`.

    For example, f(λ) = λ / (λ + damping) gives an effective dimension. For the logarithm, `logdet`
    is faster and more accurate, and for the trace of `A` itself, use `trace`. If `A` is not
    Hermitian, the result is NaN.

    A dense matrix of order up to 384 is diagonalised, which gives the exact trace. A larger one
    takes stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017). Lanczos runs until the bias of
    the quadrature is small beside the sampling error of the probes, and the standard error covers
    both. If the estimate is still drifting after `max_iters` steps, the standard error is infinite,
    and an eager call warns. A very narrow spike of `f` can go unseen, and a jump of `f` inside the
    spectrum takes hundreds of steps.

    With Lanczos, a first derivative is an unbiased estimate from the same probes. A second
    derivative forms the dense matrix, and raises an error above order 8192.

    Args:
        key: a PRNG key.
        f: an elementwise JAX function of real numbers, such as `jnp.exp`. Its values may be
            complex. Gradients reach whatever `f` closes over, as well as `A`.
        A: an (n, n) dense or sparse matrix, or an operator.
        probes: the number of random vectors. The standard error falls as 1/√probes, and is infinite
            with a single probe.
        max_iters: the most Lanczos steps.
        method: `"direct"` for a dense eigendecomposition, or `"lanczos"`. `"auto"` chooses by cost.

    Returns:
        An `Estimate` of two scalars: the value and its standard error.

    References:
        Ubaru, Chen and Saad (2017), Fast Estimation of tr(f(A)) via Stochastic Lanczos Quadrature.
            https://doi.org/10.1137/16M1104974

    Example:
        >>> round(float(js.trace_function(key, jnp.square, jnp.ones((10, 10))).value))
        100
    """
    key = inputs.key(key)
    A = hermitian(A)
    f = Elementwise.of(f, A.dtype)
    probes = inputs.integer("probes", probes)
    max_iters = inputs.integer("max_iters", max_iters)
    if takes_direct(A, method, "lanczos", 16 * probes, 384):
        return _directly(key, f, A)
    result = _by_lanczos(key, f, A, probes=probes, max_iters=max_iters)
    if inputs.is_concrete(result.stderr) and probes > 1 and math.isinf(result.stderr):
        warn(
            f"trace_function did not converge in {max_iters} steps, so its stderr is infinite. "
            f"Raise max_iters, or use method='direct'.",
            RuntimeWarning,
        )
    return result


@compiled
def _directly(key: Array, f: Elementwise, A: Operator) -> Estimate:
    """Returns the exact trace from an eigendecomposition, with its rounding as the error."""
    M = formed(key, A)
    values = spectrum(stop_gradient(M))[0]
    noise = rounding(stop_gradient(f), values).sum()
    zero = 0 * values[0]  # f may turn NaN to a number
    return Estimate(jnp.trace(dense_function(f, M)) + zero, noise + zero)


class _Run(NamedTuple):
    T: Tridiagonal
    progress: Progress
    estimate: Estimate
    done: Array


@compiled
def _by_lanczos(
    key: Array, f: Elementwise, A: Operator, *, probes: int, max_iters: int
) -> Estimate:
    """Returns the mean of the probes' Gauss rules, once their bias is small beside their spread."""
    n = A.shape[0]
    Z = directions(key, A, probes)
    scale = unit_scale(key, A)
    g = stop_gradient(f)
    B = Scaled(stop_gradient(A), scale)
    most = min(max_iters, 64 + 8 * n)

    def check(last: _Run) -> _Run:
        T = last.T.advanced(B.linearized().matmat, last.progress.until)
        ritz, ends = T.eigh(ends=True)
        nodes = cleaned(ritz) * scale
        weights = n * ends[:, 0] ** 2
        samples = jnp.where(weights == 0, 0, weights * g(nodes)).sum(1)
        noise = jnp.where(weights == 0, 0, weights * rounding(g, nodes)).sum(1).mean()
        value = samples.mean()
        spread = standard_error(samples)
        exact = T.breakdown.all()
        progress = last.progress.after(T, abs(value - last.estimate.value), noise, 2)
        # Where f jumps, the answers wander, and two of them may agree by chance.
        bias = jnp.where(exact, 0, jnp.maximum(progress.remaining(), last.progress.change / 2))
        allowed = (0.3 * spread if probes > 1 else 1e-3 * abs(value)) + 10 * noise
        steady = (bias <= allowed) & progress.trusted(T.steps, 12)
        wanted = steady | (T.steps == most)
        unseen = n * interpolation_errors([g], T, cleaned(ritz), ends, scale, wanted)[1].mean()
        bias = jnp.maximum(bias, unseen / 2)
        settled = exact | (steady & (bias <= allowed))
        falling = progress.change < 0.7 * last.progress.change
        slight = jnp.maximum(progress.change, last.progress.change) <= spread
        sure = settled | ((falling | slight) & (T.steps >= 12) & (unseen <= abs(value) + spread))
        stderr = jnp.where(sure | jnp.isnan(value), spread + bias + noise, np.inf)
        hopeless = jnp.isnan(value) & (T.steps >= 6)
        return _Run(T, progress, Estimate(value, stderr), settled | hopeless)

    zero = jnp.zeros_like(scale)
    nothing = Estimate(zero.astype(f.dtype), zero)
    start = _Run(
        Tridiagonal.first(Z, most, keep=False), Progress.first(zero), nothing, jnp.bool(False)
    )
    found = while_loop(lambda run: ~run.done & (run.T.steps < most), check, start).estimate
    problem = Problem(f, A, Z, scale, 1e-4)
    return found._replace(value=_attached(max_iters, problem, found.value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(max_iters: int, problem: Problem, value: Array) -> Array:
    """Returns the estimate's value, with a derivative from the same probes."""
    return value


@derivative_rule(_attached)
def _attached_jvp(max_iters: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """d tr f(A) = tr(f′(A) dA) + tr(df(A)), each estimated with the same probes."""
    problem, value = primals
    df, dA, *_ = tangents[0]
    Z = problem.B
    still = jax.custom_derivatives.SymbolicZero
    held = jax.tree.map(lambda x: still(jax.typeof(x)), problem[1:3])
    change = (Z.conj() * derivative(problem, (df, *held), max_iters)).sum()
    if perturbed(problem.A, dA)[0]:
        X, _, finished = applied(problem._replace(f=problem.f.slope, tol=1e-3), max_iters)
        X *= jnp.where(finished, 1, np.nan)
        change += (Z.conj() * tangent_of(lambda A: A.matmat(X), problem.A, dA)).sum()
    change *= len(Z) / Z.shape[1]
    return _attached(max_iters, *primals), change if value.dtype.kind == "c" else change.real
