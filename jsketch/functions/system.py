"""A positive definite system A + shift · I: its checks, its scale, and the choice of a method."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import cond, is_eager, itemwise, per_platform, platform, stop_gradient
from jsketch.functions.probes import unit_scale
from jsketch.linalg import magnitude
from jsketch.operators import Operator, as_operator
from jsketch.operators.base import PlusIdentity
from jsketch.operators.derived import Scaled
from jsketch.types import LanczosMethod, SolveMethod

T = TypeVar("T")
MAX_ITERS = 10_000


def hermitian(A: Any) -> Operator:
    """Returns the argument A as a square operator. Its symmetry is checked later, on its values."""
    A = as_operator("A", A)
    inputs.square("A", A.shape)
    return A


def with_shift(A: Any, shift: Any) -> tuple[Operator, Array]:
    """Returns the checked A and shift. The c of an `A.shifted(c)` is moved into the shift.

    The preconditioner is better when it is built from A without that c.
    """
    A = hermitian(A)
    shift = inputs.shift(shift, A)
    while isinstance(A, PlusIdentity) and A.c.dtype.kind == "f":
        A, shift = A.source, shift + A.c
    return A, shift


class System(NamedTuple):
    """The scaled matrix M = source / scale + shift · I, whose entries are of order one.

    Attributes:
        diagonal: the diagonal of M, held constant, or None if A is known only through products.
    """

    source: Operator
    scale: Array
    shift: Array
    diagonal: Array | None

    @property
    def M(self) -> Operator:
        return PlusIdentity(Scaled(self.source, self.scale), self.shift)


def scaled_system(key: Array, A: Operator, shift: Array, *, check: bool) -> System:
    """Returns A + shift · I divided by a power of two near its diagonal.

    The scale is NaN unless the diagonal is positive and, with `check`, A is Hermitian.
    """
    M = stop_gradient(PlusIdentity(A, shift))
    if A.product_cost() is None:
        scale = unit_scale(key, M, check=check)
        return System(A, scale, shift / scale, None)
    diagonal = M.own_diagonal().real
    roots = jnp.sqrt(diagonal)
    scale = magnitude(jnp.where(diagonal.min() > 0, roots.min() * roots.max(), np.nan))
    if check:
        scale += 0 * unit_scale(key, M)
    return System(A, scale, shift / scale, lax.stop_gradient(diagonal / scale))


def takes_direct(A: Operator, method: Any, other: str, products: int, dense: int) -> bool:
    """Checks the argument `method`, and returns whether to use the direct method.

    `other` is the name of the iterative method. `products` and `dense` go to `_is_small`.
    """
    method = inputs.choice("method", method, SolveMethod if other == "cg" else LanczosMethod)
    if method == "direct":
        inputs.dense_size("the dense matrix", A.shape, f"Use method='{other}'.")
    return method == "direct" or (method == "auto" and _is_small(A, products, dense))


def as_placed(data: Any, choose: Callable[[], Any], run: Callable[[Any], T]) -> T:
    """Returns `run(choose())`, where the method chosen depends on whether the data is sharded.

    Under `jit` on a host with several devices, only the lowering knows that. So both methods are
    traced, under a constant condition, and the compiler drops one.
    """
    if_sharded = choose()
    with platform.placed_as(data):
        likely = choose()
    if likely == if_sharded or is_eager():
        return run(likely)
    return cond(_is_unsharded(), lambda: run(likely), lambda: run(if_sharded))


@per_platform
def _is_unsharded() -> Array:
    return jnp.bool(platform.on_one_device())


def _is_small(A: Operator, products: int, dense: int) -> bool:
    """Whether forming and factoring A is cheaper than an iteration of about `products` products.

    `dense` is the largest order at which that holds for a dense array. Other input is formed only
    if it fits one work buffer, and sparse data only if it is far smaller.
    """
    n = A.shape[0]
    if A.is_dense:
        return n <= (dense if platform.on_one_device() else min(dense, 512))
    if (cost := A.product_cost()) is None:
        return n <= min(products, math.isqrt(platform.WORK), dense)
    return n <= min(dense, max(512, math.isqrt(min(platform.WORK, cost // 12))))


class SolvePlan(NamedTuple):
    """One way to attempt a solve: which preconditioner to build, and the most steps to take.

    Attributes:
        kind: "cholesky" for the direct method, "given" for the caller's preconditioner, or
            "diagonal". Two kinds add a low-rank part to the diagonal: "pivots", from a partial
            Cholesky factorisation, and "krylov", from a Krylov space of a matrix-free A.
        rank: the most columns in the preconditioner's low-rank part.
        product_cost: the multiply-adds that one step's product is worth.
        steps: the most steps of conjugate gradients.
    """

    kind: str
    rank: int = 0
    steps: int = 0
    product_cost: float = 0

    @property
    def method(self) -> str:
        return "direct" if self.kind == "cholesky" else "cg"


SolvePlans = tuple[SolvePlan, ...]


def each_alone(system: System, plans: SolvePlans, solve: Callable[[], T]) -> T:
    """Returns `solve()`. If that iterates, each matrix of a batch takes only the steps it needs."""
    return solve() if plans[0].kind == "cholesky" else itemwise(system.source, solve)


def choose_plans(
    A: Operator, columns: int, method: Any, max_iters: Any, *, with_trial: bool
) -> SolvePlans:
    """Returns the plans to try in order. A second one is for when the first runs out of steps.

    `with_trial` gives a matrix-free A a hundred steps before any preconditioner is built.
    """
    n = A.shape[0]
    steps = inputs.integer("max_iters", max_iters)
    direct = SolvePlan("cholesky")
    if takes_direct(A, method, "cg", 16 * max(2, columns), max(4096, 30 * columns)):
        return (direct,)
    cost, product = A.product_cost(), A.product_cost(columns)
    if cost is None or product is None:
        rank = min(n // 2, 512, 4 * platform.WORK // n)
        krylov = SolvePlan("krylov", rank if rank >= min(96, n // 2) and n >= 8 else 0, steps)
        trial = SolvePlan("krylov", 0, 100)
        return (trial, krylov) if krylov.rank and steps > 100 and with_trial else (krylov,)
    # The factor may cost no more than half a product in each step, nor outgrow its buffer.
    rank = min(n, 400 + round(8 * n**0.5), cost // (24 * n), 16 * platform.WORK // n)
    pivots = SolvePlan("pivots", rank if rank >= min(64, n // 8) else 0, steps, float(product))
    if method == "auto" and A.is_dense and n <= 2**14 and platform.on_one_device():
        # Once the steps have cost as much as a Cholesky factorisation, that takes over.
        return pivots._replace(steps=min(steps, math.ceil(n**3 / 6 / product))), direct
    return (pivots,)
