"""The XTrace estimator of the trace, and the `Estimate` that all estimators share."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.display import summarized
from jsketch.estimators.leave_one_out import krylov, probes, sharing
from jsketch.execution import compiled, entry_point
from jsketch.linalg import dot, epsilon, inner, norm
from jsketch.operators import Operator, as_operator
from jsketch.types import MatrixLike


@summarized
class Estimate(NamedTuple):
    """A randomized estimate and its uncertainty. It unpacks as `value, stderr`.

    Attributes:
        value: the estimate, a scalar or an array.
        stderr: the standard error, of the shape of `value`. The true value lies within 2 · stderr
            of `value` at least nine times in ten, a rate that is measured and not proved. `stderr`
            is zero or at rounding level if the value is exact, and infinite if the error is
            unknown.
    """

    value: Array
    stderr: Array


@entry_point
def trace(key: Array, A: MatrixLike, *, queries: int) -> Estimate:
    """Estimates the trace of a square matrix without bias, from matrix-vector products alone.

    Use it for an operator whose entries are costly to read, such as a Hessian. For a stored matrix,
    summing the diagonal is exact and cheaper. For tr f(A), use `trace_function`.

    The method is XTrace (Epperly, Tropp and Webber, 2024b). It takes the trace on the dominant
    subspace exactly, and applies Hutchinson's estimator to the rest. Each random probe helps with
    both parts. The result is exact when `queries` is at least n. It is also exact when the rank of
    `A` is below `queries // 2`, though its gradient is then still random.

    Args:
        key: a PRNG key.
        A: an (n, n) operator, or a dense or sparse matrix. Only products are used.
        queries: the most matrix-vector products to use, at least 2. With fewer than 4, the standard
            error is infinite, unless `queries` is at least n.

    Returns:
        An `Estimate` of two scalars: the value and its standard error.

    References:
        Epperly, Tropp and Webber (2024b), XTrace: Making the most of every sample in stochastic
            trace estimation. https://arxiv.org/abs/2301.07825
        Hutchinson (1989), A Stochastic Estimator of the Trace of the Influence Matrix for Laplacian
            Smoothing Splines. https://doi.org/10.1080/03610918908812806

    Example:
        >>> round(float(js.trace(key, jnp.ones((500, 500)), queries=10).value))
        500
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    n = inputs.square("A", A.shape)
    return _trace(key, A, queries=inputs.integer("queries", queries, least=min(2, n)))


@compiled
def _trace(key: Array, A: Operator, *, queries: int) -> Estimate:
    n = A.shape[0]
    k = queries // 2
    if queries >= n:
        M = A.todense()
        value = jnp.trace(M) + 0 * M.sum()  # any NaN in the matrix shows
        return Estimate(value, 0 * lax.stop_gradient(value).real)
    Omega = probes(key, n, k, A.dtype)
    image = A.matmat(Omega)
    rest, own, fresh = krylov(key, Omega, image)
    H = inner(jnp.hstack([Omega, rest]), jnp.hstack([image, A.matmat(rest)]))

    def along(directions: Array) -> Array:
        return (directions.conj() * dot(H, directions)).sum(0)

    # Exact on the other 2k − 2 columns, plus one direction standing for all n − 2k + 2 left.
    samples = jnp.trace(H) - along(own) + (n - 2 * k + 1) * along(fresh)
    rounding = 4 * epsilon(H) * (norm(H) * (n / k) ** 0.5 + abs(jnp.diagonal(H)).sum())
    shared = sharing(own)
    # Samples that leave out one direction can all miss most of its share, and show no spread.
    missed = 0.7 * shared / k * abs(along(own) - along(fresh)).mean()
    error = jnp.maximum(standard_error(samples) * _dependence(shared, k), missed)
    return Estimate(samples.mean(), lax.stop_gradient(error + rounding))


def _dependence(shared: Array, k: int) -> Array:
    """Returns the factor by which the correlation of the samples enlarges their standard error.

    Samples that leave out nearly the same direction agree with each other, right or wrong. That
    happens when the rank is close to k. The factor is the usual one for a mean of equally
    correlated samples, with the overlap of those directions as the correlation.
    """
    correlation = jnp.clip((shared - 1) / max(1, k - 1), 0, 1)
    return jnp.sqrt((0.65 + 0.7 / k) * shared / (1 - 0.997 * correlation))


def standard_error(samples: Array) -> Array:
    """Returns the standard error of the mean of leave-one-out samples, along the last axis.

    The samples share most of their basis, so the formula for independent samples is too small. The
    factor covers that, and Student's t for few samples; tests/estimators checks the coverage.
    """
    k = samples.shape[-1]
    spread = norm(samples - samples.mean(-1, keepdims=True), -1)
    return spread * (1.5 + 6 / k + 40 / k**4) / (k * (k - 1)) ** 0.5 if k > 1 else spread + np.inf
