"""The derivative of f(A) B, from Krylov spaces, with no iteration stored or differentiated.

With b = Σᵢ bᵢ vᵢ in Ritz pairs (θᵢ, vᵢ), and f[s, t] the divided difference of f,

    d f(A) b = Σᵢ f[A, θᵢ] dA vᵢ bᵢ.

Forward mode runs Lanczos on each term. Reverse mode expands the cotangent as well, and needs only
that one more run.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import entry_point, while_loop
from jsketch.functions.elementwise import dense_function
from jsketch.functions.krylov import (
    Columns,
    Expansion,
    expanded,
    group_size,
    in_groups,
    short_basis_first,
)
from jsketch.linalg import dot
from jsketch.linalg.elementwise import Elementwise
from jsketch.linalg.implicit import cast, custom_linear, perturbed
from jsketch.operators import Operator
from jsketch.operators.derived import Scaled

_MOST_DENSE = 2**13


class Problem(NamedTuple):
    """The data that define f(A) B, and a `scale` such that A / scale has a norm of about 1."""

    f: Elementwise
    A: Operator
    B: Array
    scale: Array
    tol: Any

    def expanded(self, functions: list[Callable[[Array], Array]], B: Array, most: int) -> Expansion:
        return expanded(functions, Scaled(self.A, self.scale), B, self.tol, most)


class _Part(NamedTuple):
    """One of f, A and B, as a function `rebuilt` of the leaves `at` that are differentiated."""

    at: list[Array]
    rebuilt: Callable[[list[Array]], Any]

    def change(self, fn: Callable[[Any], Array], along: list[Array]) -> Array:
        """Returns the JVP of `fn` in this argument, along the given tangents."""
        return jax.jvp(lambda moving: fn(self.rebuilt(moving)), (self.at,), (along,))[1]

    def pulled(self, fn: Callable[[Any], Array], cotangent: Array) -> list[Array]:
        """Returns the VJP of `fn` in this argument, for the given cotangent."""
        out, pull = jax.vjp(lambda moving: fn(self.rebuilt(moving)), self.at)
        return pull(cast(cotangent, out.dtype))[0]


def derivative(problem: Problem, tangents: tuple[Any, Any, Any], max_iters: int) -> Array:
    """Returns the change of f(A) B for the changes of f, A and B, or NaN if the steps run out."""
    found = [perturbed(x, dx) for x, dx in zip(problem[:3], tangents, strict=True)]
    parts = [_Part(at, rebuilt) for at, _, rebuilt in found]
    changes = [x for _, x, _ in found]
    dtype = jnp.result_type(problem.f.dtype, problem.B)
    n = len(problem.B)
    if not jax.tree.leaves(changes):
        return jnp.zeros(problem.B.shape, dtype)
    problem = problem._replace(tol=jnp.minimum(10 * problem.tol, 1e-2))

    def run(work: Callable[..., Columns], *matrices: Array) -> Columns:
        result = short_basis_first(lambda most: in_groups(work, most, *matrices), n, max_iters)
        return jax.tree.map(lambda x: jnp.where(result.finished, x, np.nan), result)

    @entry_point
    def forward(changes: Any) -> Array:
        work = functools.partial(_forward, problem, parts, changes)
        return run(work, problem.B, *changes[2]).each.astype(dtype)

    @entry_point
    def backward(C: Array) -> Any:
        result = run(functools.partial(_backward, problem, parts), problem.B, C)
        return [*result.total, [cast(result.each, B.dtype) for B in parts[2].at]]

    @entry_point
    def dense(at: Any) -> Array:
        f, A, B = (part.rebuilt(moving) for part, moving in zip(parts, at, strict=True))
        return dot(dense_function(f, A.todense()), B).astype(dtype)

    def exact(changes: Any) -> Array:
        at = [part.at for part in parts]
        if n > _MOST_DENSE:
            return like * _no_second_order(at) * jax.tree.leaves(changes)[0].sum().real
        return jax.jvp(dense, (at,), (changes,))[1]

    like = jnp.zeros(problem.B.shape, dtype)
    return custom_linear(exact, forward, backward, changes, like)


@jax.custom_jvp
def _no_second_order(_: Any) -> Array:
    return jnp.float32(0)


@_no_second_order.defjvp
def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        f"higher derivatives of a function of a matrix form that matrix, whose order must be at "
        f"most {_MOST_DENSE}. Take finite differences of the gradient instead."
    )


def _to_settle(problem: Problem, f: _Part, A: _Part) -> list[Callable[[Array], Array]]:
    """Returns f and those of its derivatives that the Lanczos run must get right.

    A space that is large enough for f need not be so for its derivatives.
    """

    def in_parameters(x: Array) -> Array:
        along = [jnp.full_like(p, math.cos(i)) for i, p in enumerate(f.at)]
        return f.change(lambda f: f(x), along)

    return [problem.f, *[problem.f.slope] * bool(A.at), *[in_parameters] * bool(f.at)]


class _Sum(NamedTuple):
    first: Array
    total: Any
    finished: Array


def _forward(
    problem: Problem, parts: list[_Part], changes: Any, most: int, B: Array, *dB: Array
) -> Columns:
    """Returns the change of f(A) B on one group of columns, in forward mode."""
    f, A, _ = parts
    n, count = B.shape
    total = jnp.zeros(B.shape, jnp.result_type(problem.f.dtype, B))
    finished = jnp.bool(True)
    for change in dB:
        found = problem.expanded([problem.f], change, most)
        total = found.applied(problem.f)
        finished = found.finished.all()
    if not f.at and not A.at:
        return Columns(total, None, finished)
    b = problem.expanded(_to_settle(problem, f, A), B, most)
    if f.at:
        total += b.applied(lambda x: f.change(lambda f: f(x), changes[0]))
    end = _Sum(jnp.int32(0), total, finished & b.finished.all())
    if not A.at:
        return Columns(end.total, None, end.finished)
    width = math.gcd(most, 2 ** int(math.log2(max(1, group_size(n, most, 16) // count))))
    order = jnp.argsort(-abs(b.weights))

    def add(last: _Sum) -> _Sum:
        index = lax.dynamic_slice_in_dim(order, last.first, width, 1)
        nodes = jnp.take_along_axis(b.nodes, index, 1).reshape(-1, 1)
        Y = jnp.take_along_axis(b.Y * b.weights[:, None], index[:, None], 2)
        V = jnp.einsum("jnc,cji->nci", b.basis, Y, precision="highest").reshape(n, -1)

        def divided(x: Array) -> Array:
            return problem.f.divided(x, nodes)

        found = problem.expanded([divided], A.change(lambda A: A.matmat(V), changes[1]), most)
        terms = found.applied(divided).reshape(n, count, width).sum(2)
        return _Sum(last.first + width, last.total + terms, last.finished & found.finished.all())

    end = while_loop(lambda last: (last.first < b.steps) & last.finished, add, end)
    return Columns(end.total, None, end.finished)


def _backward(problem: Problem, parts: list[_Part], most: int, B: Array, C: Array) -> Columns:
    """Returns the cotangents of B, f and A, from the cotangent C of one group of columns."""
    f, A, moving_B = parts
    n, count = B.shape
    functions = _to_settle(problem, f, A)
    finished = jnp.bool(True)
    to_f = []
    to_A = []
    to_B = C
    if A.at or moving_B.at:
        c = problem.expanded(functions[: 1 + bool(A.at)], C.conj(), most)
        c = c._replace(basis=c.basis.conj())
        finished = c.finished.all()
        to_B = c.applied(problem.f)
    if A.at or f.at:
        b = problem.expanded(functions, B, most)
        finished &= b.finished.all()
    if f.at:
        overlaps = dot((b.basis * C).sum(1).T[:, None], b.Y)[:, 0]
        to_f = f.pulled(lambda f: f(b.nodes), overlaps * b.weights)
    if A.at:
        weights = c.weights[:, :, None] * b.weights[:, None]
        terms = problem.f.divided(c.nodes[:, :, None], b.nodes[:, None]) * weights
        core = dot(c.Y, jnp.where(weights == 0, 0, terms))
        width = math.gcd(most, 2 ** int(math.log2(max(1, 32 // count))))

        def add(last: _Sum) -> _Sum:
            K = dot(core, lax.dynamic_slice_in_dim(b.Y, last.first, width, 1).mT)
            W = jnp.einsum("knc,ckj->njc", c.basis, K, precision="highest").reshape(n, -1)
            V = lax.dynamic_slice_in_dim(b.basis, last.first, width).swapaxes(0, 1).reshape(n, -1)
            total = jax.tree.map(jnp.add, last.total, A.pulled(lambda A: A.matmat(V), W))
            return last._replace(first=last.first + width, total=total)

        start = _Sum(jnp.int32(0), jax.tree.map(jnp.zeros_like, A.at), finished)
        to_A = while_loop(lambda last: last.first < b.steps, add, start).total
    return Columns(to_B, [to_f, to_A], finished)
