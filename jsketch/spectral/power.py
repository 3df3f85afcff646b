"""The power method with deflation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.linalg import epsilon, extend_basis, norm, project_out, unit_columns
from jsketch.operators import Operator, as_operator, in_place
from jsketch.operators.derived import Deflated, frozen, normalized
from jsketch.settings import isolated
from jsketch.sketches import normal, subkey
from jsketch.spectral.check import accurate, rayleigh_ritz
from jsketch.spectral.derivatives import low_rank
from jsketch.spectral.results import SVD
from jsketch.spectral.svd import tolerance
from jsketch.tracing import compiled, repeat, while_loop

_MAX_STEPS = 10_000


@isolated
def power_iteration(
    key: Array, A: Any, k: int = 1, *, iters: int | None = None, tol: float | None = None
) -> SVD:
    """The `k` leading singular triplets, one at a time, by x ← AᴴA x.

    It keeps the fewest vectors, but its steps grow as one over the relative gap between
    neighbouring values. Prefer `svd` unless that gap is wide.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: how many triplets.
        iters: steps for each vector. Alone it is the exact count, and with `tol` a cap.
        tol: as in `svd`. Without `iters`, a vector gets at most 10,000 steps.

    Example:
        >>> round(float(js.power_iteration(key, jnp.diag(jnp.array([1.0, 4.0, 2.0]))).s[0]), 3)
        4.0
    """
    key, A = inputs.key(key), as_operator("A", A)
    steps = _MAX_STEPS if iters is None else inputs.integer("iters", iters, least=0)
    stop_early = iters is None or tol is not None
    return in_place(
        _power, key, A, tolerance(tol), steps, k=inputs.rank(k, A.shape), stop_early=stop_early
    )


class _Vector(NamedTuple):
    steps: Array
    moving: Array
    x: Array
    s: Array


class _Found(NamedTuple):
    V: Array
    largest: Array
    settled: Array


@compiled
def _power(key: Array, A: Operator, tol: Any, steps: Any, *, k: int, stop_early: bool) -> SVD:
    B, m = normalized(subkey(key, 0), frozen(A)), A.shape[1]
    # A random start holds about 1/√m of the top vector. Until the residual is well below
    # that share of the tolerance, a larger value may not have surfaced.
    strict = 0.1 * tol / m**0.5

    def next_vector(i: Array, found: _Found) -> _Found:
        rest = Deflated(B, found.V)

        def step(last: _Vector) -> _Vector:
            y = rest.matmat(last.x)
            s, z = norm(y), rest.rmatmat(unit_columns(y))
            noise = 8 * epsilon(s) * jnp.maximum(found.largest, s)
            moving = norm(z - s * last.x) > strict * s + noise
            return _Vector(last.steps + 1, moving, jnp.where(s > noise, unit_columns(z), last.x), s)

        x = unit_columns(project_out(found.V, normal(subkey(key, 2 * i + 1), (m, 1), A.dtype)))
        end = while_loop(
            lambda last: (last.steps < steps) & (last.moving | (not stop_early)),
            step,
            _Vector(jnp.int32(0), jnp.bool(True), x, found.largest),
        )
        V = jnp.where(
            np.arange(k) == i, extend_basis(subkey(key, 2 * i + 2), found.V, end.x), found.V
        )
        return _Found(V, jnp.maximum(found.largest, end.s), found.settled & ~end.moving)

    nothing = _Found(jnp.zeros((m, k), A.dtype), jnp.zeros_like(B.scale), jnp.bool(True))
    found = repeat(k, next_vector, nothing)
    triplets = rayleigh_ritz(B, found.V)
    factors = low_rank(A, triplets.U, triplets.s * B.scale, triplets.V)
    converged = found.settled & accurate(triplets, tol).all()
    return SVD(**vars(factors), residuals=triplets.residuals * B.scale, converged=converged)
