"""Chooses the methods that a decomposition tries, from a model of what each costs.

Costs are in floating-point operations of a large dense product, with the prices of `platform`. They
are rough, and `make bench ONLY=sweep` shows how the choices fare on CPU.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jsketch import inputs
from jsketch.execution import platform
from jsketch.kernels.products.leading import MOST_ROTATED
from jsketch.kernels.runtime.zero_copy import on_kernels
from jsketch.linalg.lanczos import Plan
from jsketch.operators import Operator
from jsketch.operators.bands import takes_bands
from jsketch.operators.out_of_core import WIDEST_GRAM
from jsketch.spectral.methods.check import Request

MAX_ITERS = 500
_CHEAP = 2e7  # below this, LAPACK is quicker than setting up anything else
_SMALL = 48  # a side so short that the direct method is no dearer than Lanczos
_NARROW = 128  # a side so short that all its values cost less than a few by Lanczos
# With up to so many columns for each component, the left vectors that Lanczos checks, and their
# copies, would take as much memory as the sparse data made dense.
FEW_TIMES_K = 6
_LONG_BASIS = 2**25  # the most entries in a basis along the longer side of out-of-core data


class Method(NamedTuple):
    """A method, with the static part of its task.

    Attributes:
        name: a key of `decompose.METHODS`.
        adjoint: whether it runs on Aᴴ.
        plan: the sizes for Lanczos, if the method runs it.
        triplets: whether the left vectors and the residuals are wanted too.
    """

    name: str
    adjoint: bool
    plan: Any = None
    k: int = 0
    max_iters: int = MAX_ITERS
    triplets: bool = True


def choose(
    A: Operator, request: Request, name: str, k: int, max_iters: int, *, triplets: bool
) -> list[Method]:
    """Returns the method to try first, and perhaps a fallback for when its check fails.

    `name` is a `method=` argument, or "rayleigh_ritz" to try the span of the start first.
    """
    n, m = A.shape
    if A.is_out_of_core:
        methods = _out_of_core(A, request, name, k)
    elif name == "auto" and not triplets and takes_bands(A) and m <= min(n, FEW_TIMES_K * k):
        methods = [Method("direct", False)]
    else:
        methods = _in_memory(A, name, k, max_iters)
    return [method._replace(k=k, max_iters=max_iters, triplets=triplets) for method in methods]


def _in_memory(A: Operator, name: str, k: int, max_iters: int) -> list[Method]:
    """Returns the cheapest method for data in memory, and any fallback that it needs."""
    m, n = sorted(A.shape)
    wide = A.shape[0] < A.shape[1]
    plan, lanczos_cost = _lanczos_cost(A, k, 2, max_iters, False)
    direct = Method("direct", wide)
    lanczos = Method("lanczos", wide, plan) if plan else direct
    if name in ("direct", "lanczos"):
        return [direct if name == "direct" else lanczos]
    # With several devices the data may be sharded, and only Lanczos never gathers it.
    dense = A.is_dense and platform.on_one_device()
    gram = Method("gram", wide)
    cost = gram_cost(n, m) + _pairs_cost(A, k)
    if is_extended(A):
        direct_cost = cost + gram_cost(n, m)
        cheap = direct_cost < lanczos_cost and gram_cost(n, m) < _CHEAP
        fallback = direct
    else:
        cheap = svd_cost(n, m) < max(min(cost, lanczos_cost), _CHEAP)
        # Small values take several rounds of Lanczos, and those are what a Gram matrix fails on.
        small = m <= _SMALL or (dense and svd_cost(n, m) < max(2 * lanczos_cost, _CHEAP))
        fallback = direct if small else lanczos
    if name != "auto":
        return [gram if name == "gram" else Method(name, wide), fallback]
    if not dense or cheap:
        return [fallback]
    return [gram, fallback] if cost < lanczos_cost else [lanczos]


def is_extended(A: Operator) -> bool:
    """Returns whether the direct method on A is the kernel that forms AᴴA in float64."""
    suits = A.dtype == np.float32 and min(A.shape) <= MOST_ROTATED
    return suits and A.stored is not None and on_kernels()


def _out_of_core(A: Operator, request: Request, name: str, k: int) -> list[Method]:
    """Returns the methods that take the fewest passes over out-of-core data.

    A product with AᴴA takes one pass.
    """
    n, m = A.shape
    if math.isnan(request.norm):
        return [Method("not_finite", False)]
    plan = None if name == "direct" else _wide_blocks(min(n, m), k)
    if n >= m and (name == "direct" or _is_narrow(A, k)):
        fallback = Method("qr", False, plan)
    else:
        fallback = Method("lanczos" if plan else "direct", n < m, plan)
    if name == "direct":
        return [fallback]
    if name == "rayleigh_ritz":
        return [Method(name, n < m), fallback]
    if request.G is not None:
        return [Method("gram", False), fallback]
    plan = _wide_blocks(m, k)
    fits = plan and (n >= m or m * plan.size <= _LONG_BASIS)
    return [Method("implicit_gram", False, plan), fallback] if fits else [fallback]


def first_pass_forms_gram(A: Operator, name: str, k: int) -> bool:
    """Returns whether the first pass over out-of-core data should also form AᴴA."""
    n, m = A.shape
    return name in ("auto", "gram") and (_is_narrow(A, k) or (name == "gram" and m <= n))


def eigh_plan(A: Operator, name: str, k: int, max_iters: int, warm: bool) -> Plan | None:
    """Returns the plan for Lanczos, or None if a dense eigendecomposition is cheaper."""
    n = A.shape[0]
    plan, cost = _lanczos_cost(A, k, 1, max_iters, warm)
    small = eigh_cost(n) < max(cost, _CHEAP) if A.is_dense else n <= _SMALL
    return None if name == "direct" or (name == "auto" and small) else plan


def rank_plan(A: Operator, name: str, least: int, k: int, max_iters: int) -> Plan | None:
    """Returns the Lanczos plan for a rank from `least` to `k`, or None for the direct method."""
    likely = min(k, max(24, 2 * least))
    if name == "auto":
        name = _in_memory(A, name, min(k, max(8, 2 * least)), max_iters)[0].name
        # The direct method, in extended precision, takes about twice as long as the Gram method.
        if name == "gram" and not (is_extended(A) and (least or min(A.shape) <= _NARROW)):
            name = "lanczos"
    return _lanczos_cost(A, k, 2, max_iters, False, likely)[0] if name == "lanczos" else None


def eigh_cost(n: int) -> float:
    """Returns the cost of a dense eigendecomposition of order n."""
    return 8.0 * n**3 + 6e3 * n**2 + platform.current().column * n


def svd_cost(n: int, m: int) -> float:
    """Returns the cost of a dense SVD of a tall (n, m) matrix."""
    return 24.0 * n * m**2 + 600.0 * n * m + eigh_cost(m) + 4 * platform.current().column * m


def gram_cost(n: int, m: int) -> float:
    """Returns the cost of forming AᴴA for a dense (n, m) matrix A."""
    return 1.1 * n * m**2


def step_budget(plan: Plan, max_iters: int) -> int:
    """Returns the number of Lanczos steps that `max_iters` iterations allow.

    An iteration multiplies a little over k vectors, and a step multiplies one block.
    """
    width = (plan.k + max(7, plan.k // 5) + 7) // 8 * 8
    return min(2**30, max_iters * math.ceil(width / plan.block))


def _pass_cost(A: Operator, block: int, products: int) -> float:
    """Returns the cost of so many `products` of A with a block of vectors."""
    if A.entries is None:
        return math.inf
    if A.is_dense:
        fused = A.shape[0] >= A.shape[1] and platform.is_cpu()  # then AᴴA takes one pass
        read = platform.current().read * (1 if fused else products)
        return A.entries * (read + 4 if block <= 2 else read + 2 * products * max(block, 12))
    return products * A.entries * (150 + 12 * block)


def _lanczos_cost(
    A: Operator, k: int, products: int, max_iters: int, warm: bool, block_for: int | None = None
) -> tuple[Plan | None, float]:
    """Returns the plan for Lanczos and its cost, or (None, inf) if A is too small for Lanczos.

    Each step takes `products` products with A. The block width is chosen to suit `block_for` pairs,
    which by default is k.
    """
    n = min(A.shape)
    j = block_for or k
    if A.entries is None:  # each vector costs a whole product
        block = 1 if warm else min(j, max(2, j // 8))
    else:  # a few more vectors cost little beside reading the matrix
        block = j if j <= 2 else 2 if j <= 4 else 8 if j <= 24 else 16 if j <= 384 else 32
    keep = k + max(block, k // 4, 6)
    blocks = min(math.ceil(max(1.25 * k, 6 * block, 20) / block), (3 * n // 4 - keep) // block)
    if blocks < 3:
        return None, math.inf
    size = keep + blocks * block
    if not A.is_dense:
        inputs.square_size(size)
    prices = platform.current()
    step = _pass_cost(A, block, products) + n * size * (2 * prices.read + 10 * block) + prices.step
    stride = min(blocks, max(1, round(math.sqrt(6 * eigh_cost(size) / step))))
    plan = Plan(k, block, keep, size, stride)
    steps = min(11 + 4 * k / block, step_budget(plan, max_iters))
    return plan, steps * (step + eigh_cost(size) / stride)


def _pairs_cost(A: Operator, k: int) -> float:
    """Returns the cost of k eigenpairs of the Gram matrix."""
    m = min(A.shape)
    partial = A.dtype.kind == "f" and on_kernels()
    return 3.0 * m**3 + (10 * k + 300) * m**2 if partial else eigh_cost(m)


def _wide_blocks(n: int, k: int) -> Plan | None:
    """Returns a plan with blocks of 1.5 k vectors, for few passes, or None if n is too small."""
    block = (3 * k // 2 + 35) // 16 * 16
    blocks = min(5, (3 * n // 4 - block) // block)
    return Plan(k, block, block, block * (1 + blocks), 1) if blocks >= 3 else None


def _is_narrow(A: Operator, k: int) -> bool:
    """Returns whether an m × m matrix, for A's m columns, is affordable.

    It is affordable if it is small, or no larger than the basis that Lanczos would hold.
    """
    n, m = A.shape
    return m <= WIDEST_GRAM or (m <= n and not _wide_blocks(m, k))
