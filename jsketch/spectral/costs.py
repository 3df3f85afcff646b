"""Which route a decomposition takes, from a model of what each costs.

Costs are in floating-point operations of a large dense product on CPU. They are rough, and
`make bench ONLY=sweep` shows how the chosen routes fare.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jsketch.kernels.runtime.primitive import on_one_device
from jsketch.linalg.lanczos import Plan
from jsketch.operators import DenseOperator, Operator

MAX_ITERS = 500
_READ = 28  # to bring one dense entry from memory
_STEP = 4e6  # the fixed part of a Lanczos step
_CHEAP = 2e7  # below this, LAPACK is quicker than setting up anything else
_SMALL = 48  # with a side this short, a matrix takes no more room than a Lanczos basis


class Route(NamedTuple):
    """
    Attributes:
        name: "direct", "gram", "lanczos", or "ritz" for the best triplets in the start's span.
        plan: that of Lanczos, or None for LAPACK. With "gram", it is for the Gram matrix.
        second_plan: the same for that matrix's Cholesky factor.
    """

    name: str
    plan: Plan | None = None
    second_plan: Plan | None = None


def eigh_cost(n: int) -> float:
    return 8.0 * n**3 + 6e3 * n**2


def svd_cost(n: int, m: int) -> float:
    return 24.0 * n * m**2 + 600.0 * n * m + eigh_cost(m)


def step_budget(plan: Plan, max_iters: int) -> int:
    """An iteration is as many steps as multiply a little over k vectors."""
    width = (plan.k + max(7, plan.k // 5) + 7) // 8 * 8
    return min(2**30, max_iters * math.ceil(width / plan.block))


def _pass_cost(A: Operator, block: int, products: int) -> float:
    if A.entries is None:
        return math.inf
    if A.is_dense:
        read = _READ * (products if A.shape[0] < A.shape[1] else 1)  # only AᴴA takes one pass
        return A.entries * (read + 4 if block <= 2 else read + 2 * products * max(block, 12))
    return products * A.entries * (150 + 12 * block)


def _lanczos(A: Operator, k: int, products: int, warm: bool) -> tuple[Plan | None, float, float]:
    """The plan, if there is room for one, the cost of a step, and the usual number of steps."""
    n = min(A.shape)
    if A.entries is None:  # each vector costs a whole product
        block = 1 if warm else min(k, max(2, k // 8))
    else:  # a few more vectors cost little beside reading the matrix
        block = k if k <= 2 else 2 if k <= 4 else 8 if k <= 24 else 16 if k <= 384 else 32
    keep = k + max(block, k // 4, 6)
    blocks = min(math.ceil(max(1.25 * k, 6 * block, 20) / block), (3 * n // 4 - keep) // block)
    if blocks < 3:
        return None, math.inf, math.inf
    size = keep + blocks * block
    step = _pass_cost(A, block, products) + n * size * (2 * _READ + 10 * block) + _STEP
    stride = min(blocks, max(1, round(math.sqrt(6 * eigh_cost(size) / step))))
    steps = 11 + 4 * k / block
    return Plan(k, block, keep, size, stride), step + eigh_cost(size) / stride, steps


def _iterating(
    A: Operator, k: int, products: int, max_iters: int, warm: bool
) -> tuple[Plan | None, float]:
    plan, step, steps = _lanczos(A, k, products, warm)
    return plan, step * min(steps, step_budget(plan, max_iters)) if plan else math.inf


def _forced(method: str, plan: Plan | None) -> Route:
    return Route("lanczos", plan) if method == "lanczos" and plan else Route("direct")


def eigh_route(A: Operator, k: int, method: str, max_iters: int, warm: bool = False) -> Route:
    n, (plan, cost) = A.shape[0], _iterating(A, k, 1, max_iters, warm)
    if method == "auto":
        direct = eigh_cost(n) < max(cost, _CHEAP) if A.is_dense else n <= _SMALL
        method = "direct" if direct else "lanczos"
    return _forced(method, plan)


def svd_routes(
    A: Operator, k: int, method: str, max_iters: int, warm: bool = False
) -> tuple[Route, ...]:
    """The route to try, and after "gram" or "ritz" the one to take if it fails the check."""
    (m, n), (plan, iterating) = sorted(A.shape), _iterating(A, k, 2, max_iters, warm)
    if method in ("direct", "lanczos"):
        return (_forced(method, plan),)
    # With several devices the data may be sharded, and only Lanczos never gathers it.
    dense = A.is_dense and on_one_device()
    # Small values take several rounds of Lanczos, and those are what a Gram matrix fails on.
    direct = m <= _SMALL or (dense and svd_cost(n, m) < max(2 * iterating, _CHEAP))
    sure = _forced("direct" if direct else "lanczos", plan)
    gram, cost = gram_route(n, m, k, max_iters)
    if method in ("gram", "ritz"):
        return gram if method == "gram" else Route(method), sure
    if not dense or svd_cost(n, m) < max(min(cost, iterating), _CHEAP):
        return (sure,)
    return (gram, sure) if cost < iterating else (_forced("lanczos", plan),)


def gram_route(n: int, m: int, k: int, max_iters: int) -> tuple[Route, float]:
    G = DenseOperator(jax.ShapeDtypeStruct((m, m), np.float32))
    (first, cost), (second, dearer) = (_iterating(G, k, p, max_iters, False) for p in (1, 2))
    # LAPACK's SVD of the factor keeps the digits of a table's small values, so it is preferred.
    iterates = cost < eigh_cost(m) > _CHEAP, m > 256 and 2 * dearer < svd_cost(m, m)
    route = Route("gram", first if iterates[0] else None, second if iterates[1] else None)
    return route, 1.1 * n * m**2 + min(cost, eigh_cost(m))
