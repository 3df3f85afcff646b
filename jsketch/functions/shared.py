"""A preconditioner that is built once, for several solves and log-determinants."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point, itemwise, pytree, static, stop_gradient
from jsketch.floats import by_parts
from jsketch.functions.preconditioners import Diagonal
from jsketch.functions.preconditioners import preconditioner as of_plan
from jsketch.functions.probes import LEVEL
from jsketch.functions.system import (
    MAX_ITERS,
    SolvePlan,
    System,
    choose_plans,
    scaled_system,
    with_shift,
)
from jsketch.linalg.products import column_dots
from jsketch.operators import Operator
from jsketch.sketches import subkey
from jsketch.types import ArrayLike, MatrixLike, Scalar

_COLUMNS = 16  # it is sized for so many right-hand sides, as `logdet` has probes


@entry_point
@inputs.batched
def preconditioner(key: Array, A: MatrixLike, *, shift: Scalar | ArrayLike = 0.0) -> Operator:
    """Builds an approximate inverse of A + shift · I, for `solve_psd` and `logdet` to share.

    Each of those functions otherwise builds its own preconditioner at every call. Pass this result
    to both, or keep it over several steps of a fit, to pay for it once. If the matrix has changed
    since, the answers stay valid: a solve takes more steps, and `logdet` has a larger standard
    error. The preconditioner is diagonal plus low rank, and no gradient flows through it.

    Args:
        key: a PRNG key. It is safe to pass the same key to `solve_psd` and `logdet`.
        A: an (n, n) dense or sparse Hermitian matrix, or an operator. A dense array of shape
            (..., n, n) gives a batch of preconditioners.
        shift: a real number, or a vector of shape (..., n) for A + diag(shift). It may be traced.

    Returns:
        A Hermitian positive definite operator of shape (n, n). The operator holds NaN if A +
        shift · I is plainly not positive definite. `solve_psd` and `logdet` then fall back on the
        diagonal of their own matrix.

    Example:
        >>> K = js.distance_kernel(lambda r2: jnp.exp(-r2), jnp.linspace(0, 1, 200))
        >>> P = js.preconditioner(key, K, shift=0.1)
        >>> found = js.solve_psd(key, K, jnp.ones(200), shift=0.1, preconditioner=P, method="cg")
        >>> bool(found.converged)
        True
    """
    key = inputs.key(key)
    A, shift = stop_gradient(with_shift(A, shift))
    (plan,) = choose_plans(A, _COLUMNS, "cg", MAX_ITERS, with_trial=False)
    return _built(key, A, shift, plan=plan)


def probe_reduction(n: int) -> np.float32:
    """Returns ln(2 r), where r is the factor by which a probe's residual falls, from √n to 0.01."""
    return np.float32(math.log(200 * n**0.5))


@pytree
class Shared(Operator):
    """The operator (scale · P)⁻¹, which the public `preconditioner` returns."""

    P: Diagonal
    scale: Array
    entry: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (n, n), after the leading axes of a batch of preconditioners."""
        *batch, n = self.P.roots.shape
        return *batch, n, n  # type: ignore[return-value]

    @property
    def dtype(self) -> np.dtype:
        return self.entry

    @property
    def is_hermitian(self) -> bool:
        return True

    def matmat(self, X: Array) -> Array:
        def solve(B: Array) -> Array:
            return self.P.solve(B.astype(self.dtype)) / self.scale

        return solve(X) if self.dtype.kind == "c" else by_parts(solve, X)

    def rmatmat(self, Y: Array) -> Array:
        return self.matmat(Y)

    def of_system(self, key: Array, system: System) -> Diagonal:
        """Returns P, scaled so that the eigenvalues of P⁻¹M have a mean of about one.

        The quadrature and the derivative rely on that scale. At it, log det P is at least
        log det M, and the excess measures how poor P is. M's diagonal takes the place of a P that
        is far poorer, or not finite. Neither choice depends on the probes of the estimate.
        """
        n = self.shape[0]
        ones = jnp.ones_like(self.P.roots)
        plain = Diagonal(ones if system.diagonal is None else jnp.sqrt(system.diagonal))
        draws = [P.sample(subkey(key, LEVEL), 1, self.dtype) for P in (self.P, plain)]
        Y = jnp.hstack([self.P.solve(draws[0]), plain.solve(draws[1])])
        mean, plain_mean = column_dots(Y, system.M.matmat(Y)) / column_dots(Y, jnp.hstack(draws))
        plain_mean = abs(plain_mean) if system.diagonal is None else jnp.ones_like(mean)
        excess = (self.P.logdet() - plain.logdet()) / n + jnp.log(mean / plain_mean)
        sound = excess < math.log(2)

        stated = self.scale / system.scale  # if it is about right, it is better than the estimate
        factor = jnp.where((mean < 4 * stated) & (stated < 4 * mean), stated, mean)
        roots = jnp.where(sound, self.P.roots * factor**0.5, plain.roots * plain_mean**0.5)
        cleared = jax.tree.map(lambda x: jnp.where(sound, x, jnp.zeros_like(x)), self.P)
        return dataclasses.replace(cleared, roots=roots)


@compiled
def _built(key: Array, A: Operator, shift: Array, *, plan: SolvePlan) -> Shared:
    """Returns the preconditioner of this plan, as an operator."""
    system = scaled_system(key, A, shift, check=False)
    P: Any = itemwise(A, lambda: of_plan(key, system, probe_reduction(A.shape[0]), plan=plan)[0])
    return Shared(P, system.scale, A.dtype)


def checked(given: Any, A: Operator) -> Shared | None:
    """Returns the argument `preconditioner` of `logdet`, or raises if it does not suit A."""
    if given is None:
        return None
    if not isinstance(given, Shared):
        raise TypeError(
            f"preconditioner must come from js.preconditioner, since logdet needs its determinant "
            f"too; got {type(given).__name__}."
        )
    if (given.shape, given.dtype) != (A.shape, A.dtype):
        raise ValueError(
            f"preconditioner must have the shape {A.shape} and the dtype {A.dtype} of A, got "
            f"{given.shape} and {given.dtype}. Build it for this matrix."
        )
    return given
