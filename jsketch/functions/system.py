"""A positive definite system A + shift · I: its checks, its scale, and the route that solves it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.functions.probes import unit_scale
from jsketch.kernels.runtime import blocks
from jsketch.kernels.runtime.primitive import on_one_device
from jsketch.linalg import magnitude
from jsketch.operators import Operator, as_operator
from jsketch.operators.algebra import PlusIdentity
from jsketch.operators.derived import Scaled, frozen
from jsketch.tracing import compiled, staged

T = TypeVar("T")
MAX_ITERS = 10_000


def hermitian(A: Any) -> Operator:
    A = as_operator("A", A)
    inputs.square("A", A.shape)
    return A


def with_shift(A: Any, shift: Any) -> tuple[Operator, Array]:
    """The checked arguments. An operator's own shift joins the other, where it does more good."""
    A = hermitian(A)
    shift = inputs.number("shift", shift, A.dtype, real=True)
    while isinstance(A, PlusIdentity) and A.c.dtype.kind == "f":
        A, shift = A.source, shift + A.c
    return A, shift


class System(NamedTuple):
    """M = source / scale + shift · I, with entries of order one.

    Attributes:
        diagonal: that of M, held constant, if the entries can be read.
    """

    source: Operator
    scale: Array
    shift: Array
    diagonal: Array | None

    @property
    def M(self) -> Operator:
        return PlusIdentity(Scaled(self.source, self.scale), self.shift)


@compiled
def scaled(key: Array, A: Operator, shift: Array, *, check: bool) -> tuple[Any, ...]:
    """The rest of a `System`. With `check`, its scale is NaN if A is not Hermitian."""
    M = frozen(PlusIdentity(A, shift))
    if A.effort is None:
        scale = unit_scale(key, M)
        return scale, shift / scale, None
    diagonal = M.own_diagonal().real
    roots = jnp.sqrt(diagonal)
    scale = magnitude(jnp.where(diagonal.min() > 0, roots.min() * roots.max(), np.nan))
    if check:
        scale += 0 * unit_scale(key, M)
    return scale, shift / scale, lax.stop_gradient(diagonal / scale)


def takes_direct(A: Operator, method: Any, other: str, products: int, dense: int) -> bool:
    """Checks `method`, which may also name the `other` route. See `_is_small` for the rest."""
    method = inputs.choice("method", method, ("auto", "direct", other))
    if method == "direct":
        inputs.dense_size("the dense matrix", A.shape, f"Use method='{other}'.")
    return method == "direct" or (method == "auto" and _is_small(A, products, dense))


def _is_small(A: Operator, products: int, dense: int) -> bool:
    """Whether forming and factoring A beats an iteration of about so many products.

    `dense` is the order up to which it does for an array. Nothing else fills more than a work
    buffer, and sparse data far less.
    """
    n = A.shape[0]
    if A.is_dense:
        return n <= (dense if on_one_device() else min(dense, 512))
    if A.effort is None:
        return n <= min(products, math.isqrt(blocks.WORK), dense)
    return n <= min(dense, max(512, math.isqrt(min(blocks.WORK, A.effort // 12))))


class Stage(NamedTuple):
    """A preconditioner, and the most steps to take with it.

    Attributes:
        kind: "cholesky", "pivots" or "krylov".
        rank: the most columns of its low-rank part.
        product: the multiply-adds that one step's product is worth.
    """

    kind: str
    rank: int = 0
    steps: int = 0
    product: float = 0


def as_routed(fn: Callable[..., T]) -> Callable[..., T]:
    """`staged`, but one program on the direct route: between two, XLA would copy the factor."""
    in_stages, at_once = staged(fn), compiled(fn)

    def call(*args: Any, route: tuple[Stage, ...], **static: Any) -> T:
        run = at_once if route[0].kind == "cholesky" else in_stages
        return run(*args, route=route, **static)

    return call


def stages(A: Operator, columns: int, method: Any, max_iters: Any, *, eager_rank: bool) -> Any:
    """The first stage, and perhaps another for when that runs out of steps.

    `eager_rank` builds an operator's preconditioner at once, and not after a trial without it.
    """
    n, steps, direct = A.shape[0], inputs.integer("max_iters", max_iters), Stage("cholesky")
    if takes_direct(A, method, "cg", 16 * max(2, columns), max(4096, 30 * columns)):
        return (direct,)
    if A.effort is None:
        rank = min(n // 2, 512, 4 * blocks.WORK // n)
        krylov = Stage("krylov", rank if rank >= min(96, n // 2) and n >= 8 else 0, steps)
        trial = Stage("krylov", 0, 100)
        return (trial, krylov) if krylov.rank and steps > 100 and not eager_rank else (krylov,)
    rank = min(n, 400 + round(8 * n**0.5), A.effort // (24 * n), 16 * blocks.WORK // n)
    product = A.effort + (columns - 1) * min(A.effort // 8, n * n)
    pivots = Stage("pivots", rank if rank >= min(64, n // 8) else 0, steps, float(product))
    if method == "auto" and A.is_dense and n <= 2**14 and on_one_device():
        return pivots._replace(steps=min(steps, math.ceil(n**3 / 6 / product))), direct
    return (pivots,)
