"""Norms and effective ranks, from products with vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.linalg import (
    definite_solve,
    dot,
    epsilon,
    magnitude,
    norm,
    project_out,
    ratio,
    reciprocal,
    square,
    thin_svd,
)
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.operators.derived import Deflated, Scaled, frozen
from jsketch.settings import isolated
from jsketch.sketches import normal, subkey
from jsketch.spectral.polar import polar
from jsketch.spectral.svd import DEFAULT_TOL, truncated_svd
from jsketch.tracing import compiled, scan

_HEAD = 32  # singular values that are found one by one; the rest are summed by probing
_PROBES = 32
_STEPS = 60


@isolated
def spectral_norm(key: Array, A: Any) -> Array:
    """The largest singular value of a matrix or operator, to a relative error of 1e-3.

    Example:
        >>> round(float(js.spectral_norm(key, jnp.ones((40, 90)))), 2)
        60.0
    """
    return truncated_svd(inputs.key(key), as_operator("A", A), DEFAULT_TOL, k=1).s[0]


@isolated
def nuclear_norm(key: Array, A: Any) -> Array:
    """The sum of the singular values of a matrix or operator, to a few percent.

    It finds the leading 32, and sums the rest by stochastic Lanczos quadrature (Ubaru,
    Chen and Saad, 2017), in about 5,000 products. Small matrices are done exactly.

    Example:
        >>> round(float(js.nuclear_norm(key, 2 * jnp.eye(5))), 3)
        10.0
    """
    return _nuclear(inputs.key(key), as_operator("A", A), as_rank=False)


@isolated
def nuclear_rank(key: Array, A: Any) -> Array:
    """The nuclear norm over the spectral norm, or 0 for a zero matrix. See `nuclear_norm`.

    Example:
        >>> round(float(js.nuclear_rank(key, jnp.diag(jnp.array([2.0, 1.0])))), 3)
        1.5
    """
    return _nuclear(inputs.key(key), as_operator("A", A), as_rank=True)


@isolated
def stable_rank(key: Array, A: Any) -> Array:
    """The squared Frobenius norm over the squared spectral norm, or 0 for a zero matrix.

    Unless `A` is dense or small, the Frobenius norm is estimated to about a percent.

    Example:
        >>> round(float(js.stable_rank(key, jnp.diag(jnp.array([2.0, 1.0])))), 3)
        1.25
    """
    return _stable_rank(inputs.key(key), as_operator("A", A))


def is_cheap_to_decompose(A: Operator) -> bool:
    """Whether a dense SVD beats the estimates, and is allowed the memory."""
    short, size = min(A.shape), math.prod(A.shape)
    return short <= 4 * _HEAD or (short <= 512 and (isinstance(A, DenseOperator) or size <= 2**18))


def _head_and_probes(key: Array, A: Operator, probes: int) -> tuple[Array, Array, Array]:
    """The leading values and right vectors, held constant, and probes for the rest.

    For any orthonormal V and any f, the expected sum of xᴴ f(AᴴA) x over the columns of V
    and these probes is the trace (Meyer et al., 2021). A good V only lowers the variance.
    """
    _, s, Vh = truncated_svd(subkey(key, 1), frozen(A), 0.05, k=_HEAD, max_iters=6)
    V = Vh.conj().T
    return s, V, project_out(V, normal(subkey(key, 2), (len(V), probes), A.dtype)) / probes**0.5


def _largest(key: Array, A: Operator) -> Array:
    return truncated_svd(subkey(key, 0), A, DEFAULT_TOL, k=1).s[0]


def frobenius_norm(key: Array, A: Operator) -> Array:
    if isinstance(A, DenseOperator) or is_cheap_to_decompose(A):
        return norm(A.todense())
    _, V, probes = _head_and_probes(key, A, 4 * _PROBES)
    return norm(A.matmat(jnp.hstack([V, probes])))


@compiled
def _stable_rank(key: Array, A: Operator) -> Array:
    return ratio(frobenius_norm(key, A), _largest(key, A)) ** 2


@compiled
def _nuclear(key: Array, A: Operator, *, as_rank: bool) -> Array:
    A = A if A.shape[0] >= A.shape[1] else A.H
    if is_cheap_to_decompose(A):
        M = A.todense()
        total = (polar(M).conj() * M).real.sum()  # unlike the values, this is smooth on ties
    else:
        total = _estimate(A, *_head_and_probes(key, A, _PROBES))
    return ratio(total, _largest(key, A)) if as_rank else total


class _Step(NamedTuple):
    u: Array
    v: Array
    beta: Array


@jax.custom_jvp
def _estimate(A: Operator, head: Array, V: Array, probes: Array) -> Array:
    """Golub-Kahan steps from each probe give a Gauss rule for the rest of the spectrum."""
    scale = magnitude(head)
    rest = Deflated(Scaled(A, scale), V)

    def direction(x: Array) -> tuple[Array, Array]:
        length = jnp.sqrt(square(x).sum(0))
        return x * reciprocal(length, 8 * epsilon(x)), length

    def step(last: _Step, _: Any) -> tuple[_Step, Any]:
        u, alpha = direction(rest.matmat(last.v) - last.beta * last.u)
        v, beta = direction(rest.rmatmat(u) - alpha * last.v)
        return _Step(u, v, beta), (alpha, beta)

    v, lengths = direction(probes)
    u = jnp.zeros((A.shape[0], _PROBES), A.dtype)
    _, (alphas, betas) = scan(step, _Step(u, v, 0 * lengths), jnp.arange(_STEPS))

    def quadrature(alpha: Array, beta: Array) -> Array:
        # The square matrix overestimates and the one with a further column underestimates.
        B = jnp.diag(jnp.append(alpha, 0)) + jnp.diag(beta, 1)
        rules = [thin_svd(M) for M in (B, B[:-1, :-1])]
        return sum(dot(s, right[0] ** 2) for _, s, right in rules) / 2  # type: ignore[return-value]

    return head.sum() + scale * dot(lengths**2, jax.vmap(quadrature, 1)(alphas, betas))


@_estimate.defjvp
@isolated
def _estimate_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Lanczos is unstable to differentiate, so this differentiates another form of the sum.

    σ = (2/π) ∫ σ² / (σ² + τ²) dτ. The trapezoid rule in log τ, with steps of 1.5, is good to
    half a percent, and each node is a linear solve. Values below the last node count less.
    """
    A, head, V, probes = primals
    X, scale = jnp.hstack([V, probes]), jnp.where(head[0] > 0, head[0], 1)
    nodes = np.exp(1.5 * np.arange(1, -4 if epsilon(X) > 1e-10 else -6, -1)).astype(head.dtype)

    def smooth(A: Operator) -> Array:
        B = Scaled(A, scale)
        image = B.gram(X)

        def node(tau: Array) -> Array:
            solved = definite_solve(lambda Y: B.gram(Y) + tau**2 * Y, X)
            return tau * (image.conj() * solved).real.sum()

        above = (image.conj() * X).real.sum() / (nodes[0] * math.expm1(1.5))  # nodes far above σ
        return scale * (3 / math.pi) * (lax.map(node, nodes).sum() + above)

    return _estimate(*primals), jax.jvp(smooth, (A,), (tangents[0],))[1]
