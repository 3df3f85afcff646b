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
    epsilon,
    magnitude,
    norm,
    project_out,
    ratio,
    root_quadrature,
)
from jsketch.linalg.quadrature import EARLY
from jsketch.operators import DenseOperator, Operator, as_operator, in_place
from jsketch.operators.derived import Deflated, Scaled, frozen
from jsketch.settings import isolated
from jsketch.sketches import normal, subkey
from jsketch.spectral.polar import polar
from jsketch.spectral.svd import DEFAULT_TOL, truncated_svd
from jsketch.tracing import compiled, while_loop

_HEAD = 32  # singular values that are found one by one; the rest are summed by probing
_PROBES = 32
_BATCH, _BATCHES, _STEPS = 8, 32, 10_000
_GAP, _SPREAD = 0.03, 0.01  # of the sum: between the quadrature's bounds, and one standard error


@isolated
def spectral_norm(key: Array, A: Any) -> Array:
    """The largest singular value of a matrix or operator, to a relative error of 1e-3.

    Example:
        >>> round(float(js.spectral_norm(key, jnp.ones((40, 90)))), 2)
        60.0
    """
    key, A = inputs.key(key), as_operator("A", A)
    return in_place(truncated_svd, key, A, DEFAULT_TOL, own_work=sum(A.shape), k=1).s[0]


@isolated
def nuclear_norm(key: Array, A: Any) -> Array:
    """The sum of the singular values of a matrix or operator, within 5%.

    It finds the leading 32, and sums the rest by stochastic Lanczos quadrature (Ubaru,
    Chen and Saad, 2017), until both the quadrature's bounds and the probes' spread are small.
    That usually takes a few thousand products, and more for a long tail of tiny values. If
    10,000 steps cannot bound it, the result is NaN. Small matrices are done exactly.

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
        total = _estimate(key, A, *_head_and_probes(key, A, _PROBES))
    return ratio(total, _largest(key, A)) if as_rank else total


class _Sum(NamedTuple):
    batches: Array
    values: Array  # summed over the batches: the early estimates of Σ σ,
    squares: Array  # and those of Σ σ²
    correction: Array  # what the first batch's further steps changed


@jax.custom_jvp
def _estimate(key: Array, A: Operator, head: Array, V: Array, probes: Array) -> Array:
    """`probes` serve the derivative. The value draws its own, until their mean is sure."""
    scale = magnitude(head)
    rest, known = Deflated(Scaled(A, scale), V), head.sum() / scale

    def total(found: _Sum) -> Array:
        return known + found.correction + found.values / jnp.maximum(found.batches, 1)

    def more(found: _Sum) -> _Sum:
        Z = normal(subkey(key, 3 + found.batches), (len(V), _BATCH), A.dtype)
        first = found.batches == 0
        steps = jnp.where(first, _STEPS, EARLY)
        new = root_quadrature(rest.matmat, rest.rmatmat, Z, known, _GAP, steps)
        correction = jnp.where(first, new.value - new.early, found.correction)
        return _Sum(
            found.batches + 1, found.values + new.early, found.squares + new.squares, correction
        )

    def unsure(found: _Sum) -> Array:
        spread = jnp.sqrt(2 * found.squares / _BATCH)  # of the sum of Gaussian quadratic forms
        wide = spread > _SPREAD * total(found) * found.batches
        return (found.batches == 0) | (wide & (found.batches < _BATCHES))

    return scale * total(while_loop(unsure, more, _Sum(jnp.int32(0), *[0 * known] * 3)))


@_estimate.defjvp
@isolated
def _estimate_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Lanczos is unstable to differentiate, so this differentiates another form of the sum.

    σ = (2/π) ∫ σ² / (σ² + τ²) dτ. The trapezoid rule in log τ, with steps of 1.5, is good to
    half a percent, and each node is a linear solve. Values below the last node count less.
    """
    _, A, head, V, probes = primals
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

    return _estimate(*primals), jax.jvp(smooth, (A,), (tangents[1],))[1]
