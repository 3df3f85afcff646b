"""The Lanczos step in its short form, for functions of a matrix: one recurrence for each column.

Gauss rules and f(A) b stay accurate as the vectors lose orthogonality (Druskin and Knizhnerman,
1991). So, unlike `lanczos.Space`, this need not keep a basis, and never orthogonalises against
one, which on sparse matrices would cost several times the products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.kernels.runtime import blocks
from jsketch.linalg.factorizations import descending_eigh
from jsketch.linalg.products import Map, column_dots
from jsketch.linalg.scaling import epsilon, reciprocal
from jsketch.tracing import while_loop


class Tridiagonal(NamedTuple):
    """A q_j = β_{j−1} q_{j−1} + α_j q_j + β_j q_{j+1}, for A of norm about 1.

    Attributes:
        alpha: (most steps, columns), as is `beta`. That is zero from where a space is exhausted.
        basis: (most steps, n, columns), if it is kept.
    """

    steps: Array
    behind: Array  # the last β times the last q
    current: Array
    alpha: Array
    beta: Array
    basis: Array | None

    @staticmethod
    def first(Z: Array, most: int, *, keep: bool) -> "Tridiagonal":
        """From unit columns."""
        zeros = jnp.zeros((most, Z.shape[1]), jnp.finfo(Z.dtype).dtype)
        basis = jnp.zeros((most, *Z.shape), Z.dtype) if keep else None
        return Tridiagonal(jnp.int32(0), jnp.zeros_like(Z), Z, zeros, zeros, basis)

    @property
    def exhausted(self) -> Array:
        """For each column, whether its space is invariant, and so its answers exact."""
        return (self.steps > 0) & (self.beta[self.steps - 1] == 0)

    def advanced(self, matvec: Map, until: Any) -> "Tridiagonal":
        def step(last: Tridiagonal) -> Tridiagonal:
            j, q = last.steps, last.current
            w = matvec(q) - last.behind
            alpha = column_dots(q, w)
            w -= alpha * q
            beta = jnp.sqrt(column_dots(w, w))
            beta = jnp.where(beta <= 16 * epsilon(q) * (abs(alpha) + last.beta[j - 1]), 0, beta)
            # An exhausted column repeats a value of its own, at which any f is defined.
            alpha = jnp.where(last.exhausted, last.alpha[0], alpha)
            return Tridiagonal(
                j + 1,
                beta * q,
                w * reciprocal(beta),
                last.alpha.at[j].set(alpha),
                last.beta.at[j].set(beta),
                None if last.basis is None else last.basis.at[j].set(q),
            )

        until = jnp.minimum(until, len(self.alpha))
        return while_loop(lambda T: (T.steps < until) & ~T.exhausted.all(), step, self)

    def eigh(self, rows: int | None = None) -> tuple[Array, Array]:
        """For each column, the Ritz values and the first `rows` rows of their vectors.

        Steps not yet taken give repeats of the first α, with no part in the first row.
        """
        most, index = len(self.alpha), jnp.arange(len(self.alpha))[:, None]
        alpha = jnp.where(index < self.steps, self.alpha, self.alpha[0])
        beta, rows = jnp.where(index < self.steps - 1, self.beta, 0), rows or most

        def leading(m: int) -> tuple[Array, Array]:
            def one(a: Array, b: Array) -> tuple[Array, Array]:
                T = jnp.diag(a[:m]) + jnp.diag(b[: m - 1], 1) + jnp.diag(b[: m - 1], -1)
                values, Y = descending_eigh(T)
                spare = (0, max(0, rows - m)), (0, most - m)
                return jnp.append(values, jnp.full(most - m, a[0])), jnp.pad(Y[:rows], spare)

            return jax.vmap(one, 1)(alpha, beta)

        orders = [m for m in (32, 128, 256, 512) if 3 * m <= 2 * most]
        return blocks.leading(leading, self.steps, [*orders, most])
