"""The Lanczos step in its short form, for functions of a matrix: one recurrence for each column.

Gauss rules and f(A) b stay accurate as the vectors lose orthogonality (Druskin and Knizhnerman,
1991). So, unlike `lanczos`, this need not keep a basis, and never orthogonalises against one,
which on sparse matrices would cost several times the products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import blocks, while_loop
from jsketch.linalg.factorizations import descending_eigh
from jsketch.linalg.products import Map, column_dots
from jsketch.linalg.scaling import epsilon, reciprocal


class Tridiagonal(NamedTuple):
    """The state of the recurrence A q_j = β_{j−1} q_{j−1} + α_j q_j + β_j q_{j+1}.

    A must have a norm of about 1. Each column of the start has a recurrence of its own.

    Attributes:
        alpha: the diagonal of the tridiagonal matrix, of shape (most steps, columns).
        beta: the off-diagonal, of the same shape. It is zero from a breakdown on.
        basis: the Lanczos vectors, of shape (most steps, n, columns), or None if they are not kept.
    """

    steps: Array
    behind: Array  # the last β times the last q
    current: Array
    alpha: Array
    beta: Array
    basis: Array | None

    @staticmethod
    def first(Z: Array, most: int, *, keep: bool) -> "Tridiagonal":
        """Returns the state before any step, from the unit columns of Z, for up to `most` steps."""
        zeros = jnp.zeros((most, Z.shape[1]), jnp.finfo(Z.dtype).dtype)
        basis = jnp.zeros((most, *Z.shape), Z.dtype) if keep else None
        return Tridiagonal(jnp.int32(0), jnp.zeros_like(Z), Z, zeros, zeros, basis)

    @property
    def breakdown(self) -> Array:
        """For each column, whether its Krylov space is invariant, which makes its answers exact."""
        return (self.steps > 0) & (self.beta[self.steps - 1] == 0)

    def advanced(self, matvec: Map, until: Any) -> "Tridiagonal":
        """Takes steps until there are `until` in all, or every column has broken down."""

        def step(last: Tridiagonal) -> Tridiagonal:
            j, q = last.steps, last.current
            w = matvec(q) - last.behind
            alpha = column_dots(q, w)
            w -= alpha * q
            beta = jnp.sqrt(column_dots(w, w))
            beta = jnp.where(beta <= 16 * epsilon(q) * (abs(alpha) + last.beta[j - 1]), 0, beta)
            # After a breakdown, a column repeats a value of its own, at which any f is defined.
            alpha = jnp.where(last.breakdown, last.alpha[0], alpha)
            return Tridiagonal(
                j + 1,
                beta * q,
                w * reciprocal(beta),
                last.alpha.at[j].set(alpha),
                last.beta.at[j].set(beta),
                None if last.basis is None else last.basis.at[j].set(q),
            )

        until = jnp.minimum(until, len(self.alpha))
        return while_loop(lambda T: (T.steps < until) & ~T.breakdown.all(), step, self)

    def eigh(self, *, ends: bool = False) -> tuple[Array, Array]:
        """Returns, for each column, the descending eigenvalues and the eigenvectors of its matrix.

        With `ends`, only the first and the last entry of each eigenvector are returned. The places
        of steps not yet taken come last. Their values repeat the first α, and their vectors are
        zero in the rows of the steps taken.
        """
        most = len(self.alpha)
        index = jnp.arange(len(self.alpha))
        taken = index < self.steps
        below = -2 * (abs(self.alpha).max(0) + 2 * self.beta.max(0)) - 1
        alpha = jnp.where(taken[:, None], self.alpha, below)
        beta = jnp.where(index[:, None] < self.steps - 1, self.beta, 0)

        def of_order(m: int) -> tuple[Array, Array]:
            def one(a: Array, b: Array) -> tuple[Array, Array]:
                T = jnp.diag(a[:m]) + jnp.diag(b[: m - 1], 1) + jnp.diag(b[: m - 1], -1)
                values, Y = descending_eigh(T)
                Y = jnp.stack([Y[0], Y[self.steps - 1]]) if ends else Y
                spare = (0, most - m)
                return jnp.pad(values, spare), jnp.pad(Y, ((0, 0) if ends else spare, spare))

            return jax.vmap(one, 1)(alpha, beta)

        orders = [m for m in (32, 128, 256, 512) if 3 * m <= 2 * most]
        values, Y = blocks.on_prefix(of_order, self.steps, [*orders, most])
        return jnp.where(taken, values, self.alpha[0, :, None]), Y
