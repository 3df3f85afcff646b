"""A partial Cholesky factor of a positive semidefinite matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import compiled, derivative_rule, entry_point, stop_gradient, warn
from jsketch.linalg import cholesky, dot, inner, magnitude, tangent_of, triangular_inverse
from jsketch.operators import Operator, as_operator
from jsketch.operators.derived import Scaled
from jsketch.skeletons.pivoting import pivoted
from jsketch.types import MatrixLike

_MOST_PRODUCTS = 2**14


@summarized
class PivotedCholesky(NamedTuple):
    """The result of `pivoted_cholesky`: the approximation A ≈ factor @ factorᴴ of an (n, n) matrix.

    The approximation is exact on the rows and columns that `pivots` lists.

    Attributes:
        factor: the partial Cholesky factor, of shape (n, k). `factor[pivots]` is lower triangular.
            If the rank of A is below k, the columns beyond the rank are zero.
        pivots: the indices of the k distinct columns of A that were chosen, in order of choice.
    """

    factor: Array
    pivots: Array


@entry_point
def pivoted_cholesky(key: Array, A: MatrixLike, k: int) -> PivotedCholesky:
    """Approximates a positive semidefinite matrix from `k` of its columns, as factor @ factorᴴ.

    This is randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2022). Each column is drawn
    with probability proportional to its diagonal entry in the residual, which is `A` less the
    approximation so far. The method reads only the diagonal and a few times `k` columns of `A`, and
    takes O(n k²) more work. So it suits a matrix whose entries are computed on demand, such as a
    `kernel_operator`. Derivatives hold the pivots fixed.

    If the entries that are read reveal negative eigenvalues well beyond rounding, the factor is
    NaN, and an eager call warns.

    Args:
        key: a PRNG key.
        A: an (n, n) positive semidefinite matrix, dense or sparse, or an operator. For an operator
            that is known only through products, reading the diagonal takes n products, and n above
            16384 is refused. Prefer `nystrom` for such an operator.
        k: the number of columns to choose, at most n.

    Returns:
        A `PivotedCholesky`, which unpacks as `factor` of shape (n, k) and `pivots` of shape (k,).

    References:
        Chen, Epperly, Tropp and Webber (2022), Randomly pivoted Cholesky: Practical approximation
            of a kernel matrix with few entry evaluations. https://arxiv.org/abs/2207.06503
        Epperly, Tropp and Webber (2024a), Embrace rejection: Kernel matrix approximation by
            accelerated randomly pivoted Cholesky. https://arxiv.org/abs/2410.03969

    Example:
        >>> factor, pivots = js.pivoted_cholesky(key, jnp.full((3, 3), 4.0), 1)
        >>> factor.tolist()
        [[2.0], [2.0], [2.0]]
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    n = inputs.square("A", A.shape)
    k = inputs.rank(k, A.shape)
    if A.product_cost() is None and n > _MOST_PRODUCTS:
        raise ValueError(
            f"A is known only through products, so reading its diagonal would take {n} products, "
            f"past the limit of 2**14. Use js.nystrom, or build A with js.kernel_operator."
        )
    result, indefinite = _pivoted_cholesky(key, A, k=k)
    if inputs.is_concrete(indefinite) and indefinite:
        warn(
            "A is not positive semidefinite, so pivoted_cholesky gives NaN. Use js.eigh, which "
            "allows negative eigenvalues, or add a multiple of the identity to A.",
            RuntimeWarning,
        )
    return result


@compiled
def _pivoted_cholesky(key: Array, A: Operator, *, k: int) -> tuple[PivotedCholesky, Array]:
    """Returns the factorisation, and whether A proved indefinite, which makes the factor NaN."""
    diagonal = stop_gradient(A).own_diagonal().real
    scale = magnitude(diagonal)
    A = Scaled(A, scale)
    diagonal = diagonal / scale
    found = pivoted(key, stop_gradient(A), diagonal, abs(diagonal), k)

    n = len(diagonal)
    used = jnp.arange(k) < found.used
    residual = found.residual * abs(diagonal)
    taken = jnp.zeros(n, bool).at[jnp.where(used, found.pivots[:k], n)].set(True, mode="drop")
    others = jnp.roll(jnp.argsort(taken)[:k], found.used).astype(np.int32)
    pivots = jnp.where(used, found.pivots[:k], others)

    whole = abs(diagonal).sum()
    indefinite = jnp.minimum(residual, 0).sum() < -1e-3 * whole
    indefinite |= found.spoiled & (abs(residual).sum() > 1e-2 * whole)
    factor = _on_pivots(A, pivots, used, found.F[:, :k] * jnp.sqrt(abs(diagonal))[:, None])
    return PivotedCholesky(
        factor * jnp.where(indefinite, np.nan, jnp.sqrt(scale)), pivots
    ), indefinite


@jax.custom_jvp
def _on_pivots(A: Operator, pivots: Array, used: Array, F: Array) -> Array:
    """Returns the factor F unchanged, with its derivative in A at fixed pivots attached."""
    return F


@derivative_rule(_on_pivots)
def _on_pivots_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiates F = A[:, pivots] R⁻¹, where RᴴR is the block of A on the pivots.

    That block may be too ill-conditioned to factor again. So the change is taken in the basis of
    the known R, where the block is the identity.
    """
    A, pivots, used, F = primals
    identity = jnp.eye(len(used), dtype=F.dtype)
    R = jnp.where(used & used[:, None], F[pivots].conj().T, identity)
    inverse = jnp.where(used, triangular_inverse(R), 0)

    def near(A: Operator) -> Array:
        columns = A.rows(pivots, 1).T
        change = dot(columns - lax.stop_gradient(columns), inverse)
        return dot(F + change, cholesky(identity + inner(inverse, change[pivots]))[1])

    return near(A), tangent_of(near, A, tangents[0])
