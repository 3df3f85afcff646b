"""The tests that say when Lanczos may stop. docs/derivations.md#when-lanczos-stops derives each.

Small residuals show that Ritz values are near eigenvalues, but not that they are the wanted ones.
So the test also bounds the overlap that a missed eigenvector could have with the random start. The
test passes only when a random start has less than the chance `_RISK` of so small an overlap.

kernels/products/ritz.h has the same steps for real data on CPU, which spares a quarter of the time
that `svd` takes to compile.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, compiled
from jsketch.kernels.products import small
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.runtime.zero_copy import on_kernels
from jsketch.linalg.products import dot, inner
from jsketch.linalg.scaling import epsilon, square

_RISK = 1e-3
_LARGEST_NATIVE = 200  # past this order, LAPACK's eigensolver is the quicker


class RitzPairs(NamedTuple):
    """The eigenpairs of the projected matrix, with the wanted end first, and zero values last.

    They are stacked in one array, since each array that a loop carries costs time to compile.
    """

    stacked: Array

    @property
    def values(self) -> Array:
        return self.stacked[-1].real

    @property
    def Y(self) -> Array:
        """The Ritz vectors, as columns in the coordinates of the basis."""
        return self.stacked[:-1]


class Verdict(NamedTuple):
    """The outcome of the stopping tests on some Ritz pairs, as four numbers in one array."""

    stacked: Array

    @property
    def norm(self) -> Array:
        """The largest magnitude of any Ritz value. It is not finite unless the products are."""
        return self.stacked[0]

    @property
    def converged(self) -> Array:
        return self.stacked[1] > 0

    @property
    def repeated(self) -> Array:
        """Whether the whole block has found one wanted value, which may have more copies."""
        return self.stacked[2] > 0

    @property
    def rounding(self) -> Array:
        """The rounding error of a product with a unit vector."""
        return self.stacked[3]

    def overruled(self, where: Array, converged: bool) -> "Verdict":
        """Returns the verdict with this value of `converged`, if `where` holds."""
        return Verdict(jnp.where(where & (np.arange(4) == 1), int(converged), self.stacked))


def ritz_pairs(space: Any, *, by_magnitude: bool = False, growing: bool = False) -> RitzPairs:
    """Returns the Ritz pairs of a `KrylovDecomposition`.

    A space that is `growing` may use few of its columns, and then the cost follows those in use.
    """
    H = space.H
    orders = [m for m in (192, 384, 768, 1536) if growing and 1.3 * m < len(H)]

    def of_first(m: int) -> Array:
        native = H.dtype.kind == "f" and m <= _LARGEST_NATIVE and on_kernels()
        solve = _pairs_kernel if native else _pairs
        found = solve(H[:m, :m], space.size, by_magnitude=by_magnitude)
        if m == len(H):
            return found
        return jnp.vstack([jnp.pad(part, (0, len(H) - m)) for part in (found[:-1], found[-1])])

    return RitzPairs(blocks.on_prefix(of_first, space.size, [*orders, len(H)]))


def _pairs(H: Array, size: Array, *, by_magnitude: bool) -> Array:
    """Returns the stacked eigenpairs of a leading block of H, from its upper triangle."""
    H = jnp.triu(H) + jnp.triu(H, 1).conj().T
    used = np.arange(len(H), dtype=np.int32) < size
    # The unused columns get a value below all others, so that they come last.
    bound = abs(H).sum(0).max()
    values, Y = small.eigh(H + jnp.diag(jnp.where(used, 0, jnp.where(bound > 0, -2 * bound, -1))))
    values = jnp.where(used, values, 0)
    order = jnp.argsort(-abs(values)) if by_magnitude else slice(None)
    return jnp.vstack([Y, values.astype(Y.dtype)])[:, order]


@compiled
def ritz_test(
    space: Any,
    pairs: RitzPairs,
    wanted: Any,
    tol: Any,
    deflated_norm: Any,
    floor: Any,
    *,
    by_magnitude: bool,
) -> Verdict:
    """Returns the `Verdict` on the Ritz pairs of a `KrylovDecomposition`.

    `lanczos` describes the other arguments.
    """
    n, b = space.W.shape
    least = max(_least_overlap(b) / math.sqrt(n), 8 * epsilon(space.W))
    spread = max(2, 1 / _least_overlap(b))
    settings = space.size, wanted, space.age, space.scale, tol, deflated_norm, floor, least, spread
    operands = pairs.stacked, inner(space.W, space.W), space.start_coordinates
    if space.W.dtype.kind == "f" and on_kernels():
        packed = jnp.zeros(len(settings), space.W.dtype)
        for place, number in enumerate(settings):  # one loop to compile, where `stack` takes four
            is_here = np.arange(len(settings)) == place
            packed = jnp.where(is_here, jnp.asarray(number, packed.dtype), packed)
        return Verdict(_test_kernel(*operands, packed, by_magnitude=by_magnitude))
    return Verdict(_test(*operands, settings, by_magnitude=by_magnitude))


def _test(stacked: Array, G: Array, start: Array, settings: Any, *, by_magnitude: bool) -> Array:
    """Returns the four numbers of a `Verdict`.

    G is WᴴW, and `start` holds the coordinates of the random starting block in the basis.
    """
    size, wanted, age, scale, tol, deflated_norm, floor, least, spread = settings
    size, wanted = (jnp.asarray(count, np.int32) for count in (size, wanted))
    values, Y = RitzPairs(stacked).values, RitzPairs(stacked).Y
    b = len(G)
    index = np.arange(len(values), dtype=np.int32)
    used = index < size
    is_wanted = index < wanted
    top, depth = jnp.where(used, jnp.stack([values, -values]), -np.inf).max(1)
    norm = jnp.maximum(top, depth)
    rounding = epsilon(norm) * jnp.sqrt(jnp.maximum(norm, deflated_norm)) * jnp.sqrt(norm)

    # From here on, all is in units of the space's scale.
    theta = values / scale
    scores = abs(theta) if by_magnitude else theta
    floor = floor * rounding / scale
    allowed = tol * abs(theta) + floor
    threshold = (scores + allowed)[wanted - 1]  # an eigenvalue beyond this must not be missed

    # 1. The residual of pair j is W times its vector's last block.
    ends = lax.dynamic_slice_in_dim(Y, size - b, b, allow_negative_indices=False)
    residuals = jnp.sqrt(abs((ends.conj() * dot(G, ends)).sum(0)))
    inexact = used & (residuals > floor)

    # 2. A missed eigenvector u with the value μ has ‖uᴴ start‖ ≤ ‖Σ residualⱼ overlapⱼ / (μ − θⱼ)‖.
    # The wanted pairs' terms are taken one by one, and the others' together, where they cancel.
    overlaps = inner(Y, start)
    none_nearby = residuals * jnp.sqrt(square(overlaps).sum(1)) <= least * allowed
    sides = np.array([[1], [-1]] if by_magnitude else [[1]], theta.dtype)
    weights = jnp.where(inexact & ~is_wanted, 1 / (sides * threshold - theta), 0)
    T = dot(ends * weights[:, None], overlaps)
    none_beyond = abs((T.conj() * dot(G, T)).sum((1, 2))).max() <= least**2

    # 3. In a continuum of values those bounds fall slowly. But this many steps are twice what finds
    # the end of any spectrum (Kuczyński and Woźniakowski, 1992).
    inverse_gap = (top + depth) / scale / allowed[wanted - 1]
    enough_steps = age > 2 * wanted / b + 4 - jnp.log(least) * jnp.sqrt(inverse_gap)

    # 4. b Ritz values may stand for more eigenvalues if they are closer than their residuals.
    ahead = np.minimum(index + b - 1, len(index) - 1)
    resolution = spread * (residuals + residuals[ahead])
    clustered = abs(scores - scores[ahead]) <= jnp.minimum(resolution, 2 * allowed) + 4 * floor

    failing = is_wanted & ~((residuals <= allowed) & (none_nearby | ~inexact | enough_steps))
    unfinished, repeated = jnp.stack([failing, used & clustered & (scores > threshold)]).any(1)
    converged = ~unfinished & (none_beyond | enough_steps) & (size >= wanted)
    return jnp.stack([norm, converged, repeated, rounding], dtype=norm.dtype)


def _least_overlap(b: int) -> float:
    """Returns a lower bound on the norm of a standard normal vector in b dimensions.

    The norm is below the bound with a probability of less than `_RISK`.
    """
    return math.sqrt(2) * math.exp((math.log(_RISK) + math.lgamma(b / 2 + 1)) / b)


_pairs_kernel = Kernel(
    "ritz_pairs",
    shape=lambda H, _, by_magnitude: (H[0] + 1, H[0]),
    fallback=_pairs,
    native=lambda H, size, **order: library.call(
        "ritz_pairs", (len(H) + 1, len(H)), H.dtype, H, size, **order
    ),
    linear=False,
)
_test_kernel = Kernel(
    "ritz_test",
    shape=lambda *_, by_magnitude: (4,),
    fallback=_test,
    native=lambda *operands, **order: library.call(
        "ritz_test", (4,), operands[0].dtype, *operands, **order
    ),
    linear=False,
)
