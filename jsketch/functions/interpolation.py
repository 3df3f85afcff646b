"""What Lanczos would miss of f if an eigenvalue lay between the Ritz values, or just beyond.

After m steps from a unit vector b, the answer is p(A) b, where p interpolates f at the Ritz values
θᵢ. Successive answers agree whenever f is flat at those, whatever it does elsewhere. So this looks
at other points λ.

Let Y hold the eigenvectors of the tridiagonal matrix, and β be the next entry below it. Extend the
matrix by one row so that λ is an eigenvalue. Its unit eigenvector is (Y w, 1 / ν), with

    wᵢ = β Yₘᵢ / ((λ − θᵢ) ν),    ν = √(1 + Σ (β Yₘᵢ / (λ − θᵢ))²).

The first entry, r = Σ Y₁ᵢ wᵢ, is the largest part of b that an eigenvector of A for λ could hold,
given these steps (r² is λ's Gauss–Radau weight). And r (f(λ) − p(λ)) = Σ Y₁ᵢ wᵢ (f(λ) − f(θᵢ)).
That is the error this eigenvector would leave in f(A) b, and r times it the error in bᴴ f(A) b.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import while_loop
from jsketch.functions.elementwise import rounding
from jsketch.linalg import epsilon, reciprocal
from jsketch.linalg.tridiagonal import Tridiagonal

_POINTS = 1024
_BEYOND = 2  # how far past each end the points reach, in gaps between Ritz values


class _Sums(NamedTuple):
    """Partial sums over the Ritz values before `start`, for each column and point.

    The normalisation ν is not yet divided out.
    """

    start: Array
    squares: Array
    part: Array
    error: Array
    noise: Array


def interpolation_errors(
    functions: list[Callable[[Array], Array]],
    T: Tridiagonal,
    nodes: Array,
    ends: Array,
    scale: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Returns the largest errors that one unseen eigenvalue could leave in f(A) b and bᴴ f(A) b.

    Each of the two arrays has an entry for each function and column.

    Args:
        functions: the functions f, of the eigenvalues of A. Points where f is NaN are skipped.
        T: the Lanczos recurrence on A / scale.
        nodes: the Ritz values. They and `ends` come from `T.eigh(ends=True)`.
        scale: the factor by which A was divided.
        wanted: if false, nothing is computed and the errors are zero.
    """
    first = ends[:, 0]
    residuals = ends[:, 1] * T.beta[T.steps - 1, :, None]
    points = _points(nodes, abs(residuals), T.steps)
    at_nodes = jnp.stack([f(nodes * scale) for f in functions])
    at_points = _capped(jnp.stack([f(points * scale) for f in functions]))
    node_errors = jnp.stack([rounding(f, nodes * scale) for f in functions])
    # In these units, the sums cannot overflow.
    unit = jnp.maximum(abs(at_points), abs(at_nodes).max(-1, keepdims=True))[..., None, :]
    width = math.gcd(len(T.alpha), 8)

    def add(last: _Sums) -> _Sums:
        def block(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, last.start, width, -1)[..., None]

        inverse = reciprocal(points[:, None] - block(nodes), epsilon(nodes) ** 2)
        w = block(residuals) * inverse
        change = (at_points[..., None, :] - block(at_nodes)) * reciprocal(unit)
        terms = block(first) * w
        # Each entry of Y is known to a few epsilons.
        slack = 16 * epsilon(nodes) * (abs(w) + abs(block(first) * inverse))
        noise = slack * abs(change) + abs(terms) * block(node_errors) * reciprocal(unit)
        return _Sums(
            last.start + width,
            last.squares + (w**2).sum(-2),
            last.part + terms.sum(-2),
            last.error + (terms * change).sum(-2),
            last.noise + noise.sum(-2),
        )

    zeros = jnp.zeros_like(at_points)
    sums = _Sums(jnp.int32(0), jnp.ones_like(points), jnp.zeros_like(points), zeros, zeros.real)
    sums = while_loop(lambda last: wanted & (last.start < T.steps), add, sums)
    length = jnp.sqrt(sums.squares)
    error = (abs(sums.error) - sums.noise) / length * unit[..., 0, :]
    error = jnp.where(error > 0, error, 0)
    return error.max(-1), (error * abs(sums.part) / length).max(-1)


def _points(nodes: Array, residuals: Array, steps: Array) -> Array:
    """Returns the trial points λ, with equally many in each gap between Ritz values.

    Past each end of the spectrum, they reach no farther than the end Ritz value's residual.
    """
    last = steps - 1
    place = (np.arange(_POINTS, dtype=nodes.dtype) + 0.382) / _POINTS
    place = place * (last + 2 * _BEYOND).astype(nodes.dtype) - _BEYOND
    index = jnp.clip(place.astype(np.int32), 0, jnp.maximum(last - 1, 0))
    points = nodes[:, index] + (place - index.astype(nodes.dtype)) * (
        nodes[:, index + 1] - nodes[:, index]
    )
    lowest = nodes[:, last] - residuals[:, last]
    return jnp.clip(points, lowest[:, None], nodes[:, :1] + residuals[:, :1])


def _capped(values: Array) -> Array:
    """Replaces infinities by a large number, so that an overflow does not count as undefined."""
    largest = jnp.finfo(values.dtype).max ** 0.9
    return jnp.where(jnp.isinf(values), largest, values)
