"""Approximations P of a positive definite M that are cheap to solve with. None is differentiated.

The direct method takes P = M. The others are diagonal plus low rank (Frangella, Tropp and Udell,
2023), and grow while that pays. Any positive definite P gives the right answer, so a poor one costs
only time.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, compiled, cond, per_platform, pytree, while_loop
from jsketch.functions.probes import LEVEL, MIXING, PROBES
from jsketch.functions.system import SolvePlan, System
from jsketch.kernels.products import small
from jsketch.linalg import (
    divided,
    dot,
    epsilon,
    gram,
    inner,
    magnitude,
    project_out,
    reciprocal,
    square,
)
from jsketch.linalg.implicit import cast
from jsketch.linalg.lanczos import KrylovDecomposition
from jsketch.linalg.products import column_dots
from jsketch.operators import Operator
from jsketch.operators.base import PlusIdentity
from jsketch.operators.derived import Scaled
from jsketch.skeletons.pivoting import Partial, block_width, pivoted
from jsketch.sketches import normal


@pytree
class Cholesky:
    """The direct method's preconditioner, P = RᴴR = M. R is NaN unless M is positive definite."""

    R: Array

    def solve(self, B: Array) -> Array:
        return self.unwhiten(small.substitute(self.R, B, adjoint=True))

    def inverse(self) -> Array:
        identity = jnp.eye(len(self.R), dtype=self.R.dtype)
        return gram(small.substitute(self.R, identity, adjoint=True))

    def unwhiten(self, Z: Array) -> Array:
        """Returns R⁻¹ Z, which has the covariance M⁻¹ for standard normal Z."""
        return small.substitute(self.R, Z, adjoint=False)

    def logdet(self) -> Array:
        return 2 * jnp.log(jnp.diagonal(self.R).real).sum()


@pytree
class Diagonal:
    """P = diag(roots)²."""

    roots: Array

    def solve(self, B: Array) -> Array:
        return B * (1 / self.roots[:, None] ** 2)

    def logdet(self) -> Array:
        return 2 * jnp.log(self.roots).sum()

    def sample(self, key: Array, count: int, dtype: np.dtype) -> Array:
        """Returns `count` Gaussian vectors with the covariance P, as columns."""
        return self.roots[:, None] * normal(key, (len(self.roots), count), dtype, PROBES)


@pytree
class _LowRank(Diagonal):
    """P = diag(roots) C diag(roots), where C differs from the identity only on the span of U.

    Attributes:
        R: a triangular matrix with det C = det RᴴR.
        active: whether the low-rank part is used. If not, C is the identity, and costs nothing.
        used: the number of leading columns of U that may be nonzero.
    """

    U: Array
    R: Array
    inverse: Array
    active: Array
    used: Array

    def removed(self, overlaps: Array) -> Array:
        """Returns the coefficients of (I − C⁻¹) B in the columns of U, given Uᴴ B."""
        raise NotImplementedError

    def added(self, key: Array, G: Array) -> Array:
        """Returns coefficients K such that G + U K has the covariance C, for standard normal G."""
        raise NotImplementedError

    def solve(self, B: Array) -> Array:
        B = B / self.roots[:, None]
        X = cond(
            self.active,
            lambda: B - dot(self.U, self.removed(inner(self.U, B))),
            lambda: B,
            cheap=True,
        )
        return X / self.roots[:, None]

    def logdet(self) -> Array:
        core = 2 * jnp.log(jnp.diagonal(self.R).real).sum()
        return super().logdet() + jnp.where(self.active, core, 0)

    def sample(self, key: Array, count: int, dtype: np.dtype) -> Array:
        G = normal(key, (len(self.U), count), dtype, PROBES)
        return self.roots[:, None] * jnp.where(self.active, G + dot(self.U, self.added(key, G)), G)

    def whitened_basis(self) -> Array:
        """Returns diag(roots)⁻¹ U R⁻¹, with zeros in the columns that are not in use."""
        rank = len(self.R)

        def first(m: int) -> Array:
            return jnp.pad(dot(self.U[:, :m], self.inverse[:m, :m]), ((0, 0), (0, rank - m)))

        V = blocks.on_prefix(first, self.used, blocks.quarters(rank))
        return jnp.where(self.active, V / self.roots[:, None], 0)


@pytree
class Pivots(_LowRank):
    """The preconditioner from a pivoted Cholesky factor: C = I + U Uᴴ, and RᴴR = I + UᴴU."""

    def removed(self, overlaps: Array) -> Array:
        return dot(self.inverse, inner(self.inverse, overlaps))

    def added(self, key: Array, G: Array) -> Array:
        return normal(key, (len(self.R), G.shape[1]), G.dtype, MIXING)


@pytree
class Krylov(_LowRank):
    """The preconditioner from a Krylov space with orthonormal basis U: C = I + U (RᴴR − I) Uᴴ."""

    def removed(self, overlaps: Array) -> Array:
        return overlaps - dot(self.inverse, inner(self.inverse, overlaps))

    def added(self, key: Array, G: Array) -> Array:
        overlaps = inner(self.U, G)
        return inner(self.R, overlaps) - overlaps


@pytree
class Given:
    """The caller's preconditioner, which is not trusted: P⁻¹ = `inverse` / `size` · `factor`."""

    inverse: Operator
    size: Array
    factor: Array

    @staticmethod
    @compiled
    def of(key: Array, system: System, inverse: Any) -> tuple[Any, Any]:
        """Returns P and a product count of 1. P⁻¹M gets a norm near one, as CG expects."""
        r = normal(key, (inverse.shape[0], 1), system.M.dtype, LEVEL)
        z = cast(inverse.matmat(r), r.dtype)
        size = magnitude(z)
        z /= size
        factor = column_dots(z, r) / column_dots(z, system.M.matmat(z))
        return Given(inverse, size, factor), np.int32(1)

    def solve(self, B: Array) -> Array:
        return divided(cast(self.inverse.matmat(B), B.dtype), self.size, 1 / self.factor)


Preconditioner = Cholesky | Diagonal | Given


@compiled
@per_platform
def preconditioner(
    key: Array, system: System, log_reduction: Any, *, plan: SolvePlan
) -> tuple[Preconditioner, Any]:
    """Returns this plan's P, and the products that it took. A row that is read counts as one.

    `log_reduction` is the natural logarithm of the factor by which a residual is to fall.
    """
    if plan.kind == "cholesky":
        return Cholesky(small.cholesky_factor(system.M.todense())), np.int32(system.M.shape[0])
    if system.diagonal is None:
        ones = jnp.ones(system.M.shape[0], system.scale.dtype)
        return _from_krylov(key, system, plan.rank) if plan.rank else (Diagonal(ones), np.int32(0))
    if not plan.rank:
        return Diagonal(jnp.sqrt(system.diagonal)), np.int32(0)
    return _from_pivots(key, system, system.diagonal, log_reduction, plan)


def _from_pivots(
    key: Array, system: System, diag_M: Array, log_reduction: Array, plan: SolvePlan
) -> tuple[Pivots, Array]:
    """Builds P = F Fᴴ + shift · I + c diag(A), from a partial Cholesky factor F of A alone.

    c is the mean fraction of A's diagonal that F leaves. The constants are empirical, and set only
    the cost.
    """
    shift = jnp.maximum(system.shift, 0)
    n = len(diag_M)
    A = PlusIdentity(Scaled(system.source, system.scale), system.shift - shift)
    signed_diag_A = A.own_diagonal().real
    diag_A = jnp.maximum(signed_diag_A, 0)
    importance = diag_A / diag_M

    def diag_P(found: Partial) -> Array:
        """The diagonal term of P."""
        left = (importance * abs(found.residual)).sum() * reciprocal(importance.sum())
        return jnp.minimum(shift, diag_M) + jnp.maximum(left, epsilon(diag_M)) * diag_A

    def worth_another_block(found: Partial, squares: Array) -> Array:
        """The newest columns show what eigenvalues remain, and so how many steps are left.

        Those are about √κ log_reduction / 2, where κ − 1 is twice the largest eigenvalue that a new
        column removed. The factor grows while it costs less than they do, and still lowers κ.
        """
        removed = inner(squares, (diag_A / diag_P(found))[:, None])
        steps = log_reduction / 2 * jnp.sqrt(1 + 2 * removed.max())
        used = found.used.astype(diag_M.dtype)
        cheaper = n / plan.product_cost * used * (1.5 * used + 600) < 0.7 * steps
        tail = (diag_A / diag_P(found) * abs(found.residual)).sum()
        return cheaper & (removed.max() > jnp.where(removed.sum() > 0.1 * tail, 0.1, 4))

    found = pivoted(key, A, signed_diag_A, importance, plan.rank, worth_another_block)
    F = found.F[:, : plan.rank]
    # The inverse subtracts nearly equal terms along F, and must stay positive through that.
    least = 16 * epsilon(diag_M) * square(F[:, :8]).sum(0).max() * diag_A
    roots = jnp.sqrt(jnp.maximum(diag_P(found), least))
    U = F * (jnp.sqrt(diag_A) / roots)[:, None]

    def factors(m: int) -> Array:
        both = jnp.stack(small.cholesky(gram(U[:, :m]) + jnp.eye(m, dtype=U.dtype)))
        return jnp.stack([jnp.eye(plan.rank, dtype=U.dtype)] * 2).at[:, :m, :m].set(both)

    R, inverse = blocks.on_prefix(factors, found.used, blocks.quarters(plan.rank))
    # Columns that explain little but their own pivots do worse than the diagonal alone.
    active = (square(F).sum(0).max() > 2) & jnp.isfinite(inverse).all()
    P = Pivots(jnp.where(active, roots, jnp.sqrt(diag_M)), U, R, inverse, active, found.used)
    return P, found.rounds * 2 * block_width(n, plan.rank)


def _from_krylov(key: Array, system: System, rank: int) -> tuple[Krylov, Array]:
    """Builds a P that equals M on a block Krylov space, and M's mean eigenvalue on the rest.

    Unlike a Nyström approximation of A alone, this is safe when only the shift makes M definite,
    as for a damped Hessian.
    """
    M = system.M.linearized()
    block = min(32, rank // 3)
    n = M.shape[0]
    index = jnp.arange(rank // block * block)

    def falling(space: KrylovDecomposition) -> Array:
        """Each block's Rayleigh quotients fall while the space is taking in large eigenvalues."""
        means = jnp.diagonal(space.H).real.reshape(-1, block).sum(1)
        fell = means[space.steps - 1] < 0.95 * means[space.steps - 2]
        return (space.size < len(index)) & ((space.steps < 3) | fell)

    empty = KrylovDecomposition.empty(n, block, len(index), M.dtype)
    space = while_loop(falling, lambda space: space.extended(key, 0, M.matmat), empty)
    z = project_out(space.Q, normal(key, (n, 1), M.dtype, LEVEL))
    largest = jnp.diagonal(space.H).real.max()
    level = (z.conj() * M.matmat(z)).real.sum() / square(z).sum()
    level = jnp.maximum(abs(level), 128 * epsilon(level) * abs(largest))
    R, inverse = small.cholesky(space.projected() / level + jnp.diag(index >= space.size))
    active = (largest > 3 * level) & jnp.isfinite(inverse).all()
    roots = lax.broadcast(jnp.sqrt(level), (n,))
    return Krylov(roots, space.Q, R, inverse, active, space.size), space.size + 1
