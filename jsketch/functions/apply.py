"""A function of a Hermitian matrix, applied to vectors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import compiled, derivative_rule, entry_point, stop_gradient
from jsketch.functions.elementwise import dense_function, rounding, spectrum
from jsketch.functions.frechet import Problem, derivative
from jsketch.functions.krylov import MAX_ITERS, Columns, in_groups, short_basis_first
from jsketch.functions.probes import formed, unit_scale
from jsketch.functions.solve import tolerances
from jsketch.functions.system import as_placed, hermitian, takes_direct
from jsketch.linalg import dot, inner, norm, ratio
from jsketch.linalg.elementwise import Elementwise
from jsketch.operators import Operator
from jsketch.types import ArrayLike, LanczosMethod, MatrixLike

_KEY: Any = np.zeros(2, np.uint32)  # for the check that A is Hermitian; it changes no digit of x


@summarized
class Applied(NamedTuple):
    """The product f(A) b, as `apply_function` returns it.

    Attributes:
        x: f(A) b, of the shape of `b`.
        converged: one boolean, true if every column's estimated error is within the tolerance.
    """

    x: Array
    converged: Array


@entry_point
def apply_function(
    f: Callable[[Array], Array],
    A: MatrixLike,
    b: ArrayLike,
    *,
    tol: float | None = None,
    max_iters: int = MAX_ITERS,
    method: LanczosMethod = "auto",
) -> Applied:
    """Computes f(A) b, a function of a Hermitian matrix applied to vectors.

    f(A) has the eigenvectors of `A`, and the eigenvalues f(λ). For example, `jnp.sqrt` turns white
    noise into a sample with covariance `A`, and `jnp.exp` solves a linear differential equation.
    For A⁻¹ b, `solve_psd` is faster. If `A` is not Hermitian, the result is NaN.

    A small matrix is diagonalised. A larger one takes the Lanczos method, which runs until
    successive answers agree, and stores a vector of length n for each step. The error is estimated
    and not bounded: a very narrow spike of `f` can go unseen, and a jump of `f` inside the spectrum
    takes hundreds of steps.

    With Lanczos, a first derivative is accurate to about 10 · tol, or is NaN if its steps run out.
    A second derivative forms the dense matrix, and raises an error above order 8192.

    Args:
        f: an elementwise JAX function of real numbers, such as `jnp.exp`. Its values may be
            complex. Gradients reach whatever `f` closes over, as well as `A` and `b`.
        A: an (n, n) dense or sparse matrix, or an operator.
        b: one vector of shape (n,), or several of shape (n, p).
        tol: the relative error allowed in each column of f(A) b. The default aims at 1e-5 in
            float32 and 1e-8 in float64, and accepts an error up to 1000 times larger where rounding
            allows no better.
        max_iters: the most Lanczos steps. To bound memory, the steps are also limited to 2²⁸ / n,
            or to 128 if that is more.
        method: `"direct"` for a dense eigendecomposition, or `"lanczos"`. `"auto"` chooses by cost.

    Returns:
        An `Applied`, with `x` of the shape of `b`.

    Example:
        >>> A = jnp.array([[5.0, 4.0], [4.0, 5.0]])
        >>> js.apply_function(jnp.sqrt, A, jnp.array([1.0, 0.0])).x.round(3).tolist()
        [2.0, 1.0]
    """
    A = hermitian(A)
    f = Elementwise.of(f, A.dtype)
    b = inputs.right_side(b, A.shape)
    tol, accepted = tolerances(tol, A.dtype)
    count = b.size // len(b)
    max_iters = inputs.integer("max_iters", max_iters)

    def run(directly: bool) -> Applied:
        if directly:
            return _directly(f, A, b, accepted)
        return _by_lanczos(f, A, b, tol, accepted, max_iters=max_iters)

    dense = max(96, min(8 * count, 2048))
    return as_placed((A, b), lambda: takes_direct(A, method, "lanczos", 32 * count, dense), run)


def _as_columns(b: Array, A: Operator) -> Array:
    dtype = jnp.promote_types(A.dtype, np.complex64) if b.dtype.kind == "c" else A.dtype
    return b.reshape(len(b), -1).astype(dtype)


@compiled
def _directly(f: Elementwise, A: Operator, b: Array, accepted: Any) -> Applied:
    """Returns f(A) b from an eigendecomposition, with the error that its rounding may leave."""
    M = formed(_KEY, A)
    B = _as_columns(b, A)
    X = dot(dense_function(f, M), B)
    values, V = spectrum(stop_gradient(M))
    noise = norm(rounding(stop_gradient(f), values)[:, None] * inner(V, stop_gradient(B)), 0)
    return _finished(X, ratio(noise, norm(stop_gradient(X), 0)), jnp.bool(True), b, accepted)


@compiled(in_stages=True)
def _by_lanczos(
    f: Elementwise, A: Operator, b: Array, tol: Any, accepted: Any, *, max_iters: int
) -> Applied:
    """Returns f(A) b from a Lanczos run on each column of b."""
    problem = Problem(f, A, *_prepared(A, b), tol)
    X, errors, finished = applied(problem, max_iters)
    return _finished(X, errors, finished, b, accepted)


@compiled
def _prepared(A: Operator, b: Array) -> tuple[Array, Array]:
    """Returns b as a matrix, and a scale for A, which is NaN unless A is Hermitian."""
    return _as_columns(b, A), unit_scale(_KEY, A)


@compiled
def _finished(X: Array, errors: Array, finished: Array, b: Array, accepted: Any) -> Applied:
    """Returns X in the shape of b, as converged if each column's error is accepted."""
    within = finished & (errors <= accepted).all() & jnp.isfinite(X).all()
    return Applied(X.reshape(b.shape).astype(jnp.result_type(X, b)), within)


def applied(problem: Problem, max_iters: int) -> tuple[Array, Array, Array]:
    """Returns a differentiable f(A) B, its columns' errors, and whether the steps sufficed."""
    fixed = stop_gradient(problem)
    (X, errors), _, finished = short_basis_first(
        lambda m: _attempt(fixed, most=m), len(problem.B), max_iters
    )
    return _attached(max_iters, problem, X), errors, finished


@compiled
def _attempt(problem: Problem, *, most: int) -> Columns:
    """Returns f(A) B and its errors, from at most `most` Lanczos steps."""

    def work(most: int, B: Array) -> Columns:
        found = problem.expanded([problem.f], B, most)
        return Columns((found.applied(problem.f), found.error), None, found.finished.all())

    return in_groups(work, most, problem.B)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(max_iters: int, problem: Problem, X: Array) -> Array:
    """Returns X, with the derivative of f(A) B."""
    return X


@derivative_rule(_attached)
def _attached_jvp(max_iters: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _attached(max_iters, *primals), derivative(primals[0], tangents[0][:3], max_iters)
