"""Which method solves a problem, and how the rows of its tall side are sketched for that."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.kernels.products.least_squares import can_extend
from jsketch.operators import Operator
from jsketch.sketches import Sketch, sparse_sign
from jsketch.sketches.arguments import given_sketch

MOST_STEPS = 2000  # of conjugate gradients
_NNZ = 8  # enough for a subspace embedding of coherent data (Tropp et al., 2019)
_WIDEST_WHOLE = 320  # columns; past this, a sketch and its iteration take less than a Gram matrix


class Strategy(NamedTuple):
    """The choices that follow from shapes alone."""

    method: str  # as `Stats` names it
    t: int  # the rows of our sketch, or of A if it is factored whole
    in_float64: bool = False  # whether the kernel factors a float32 A whole, in float64
    cg_steps: int = 0  # how many steps of plain conjugate gradients to try first

    @property
    def one_pass(self) -> bool:
        return self.method == "sketch_and_solve"


def is_wide(A: Operator) -> bool:
    return A.shape[0] < A.shape[1]


def tall_side(A: Operator) -> Operator:
    return A.H if is_wide(A) else A


def choose(A: Operator, b: Any, one_pass_rows: int | None, S: Sketch | None) -> Strategy:
    """Returns the plan for the tall side A of a problem, by the table in `lstsq`'s docstring."""
    if one_pass_rows:
        return Strategy("sketch_and_solve", one_pass_rows)
    n, d = A.shape
    has_kernel = can_extend(np.promote_types(A.dtype, b.dtype), d, b.size // len(b))
    kernel_reads_A = has_kernel and A.stored is not None  # A is a real array in memory
    t = n if kernel_reads_A and d <= _WIDEST_WHOLE else sketch_rows(A)
    in_float64 = has_kernel and t == n
    method = "direct" if t == n and S is None else "sketch_and_precondition"
    return Strategy(
        method, t, in_float64, 0 if in_float64 or S is not None else _affordable_steps(A, t)
    )


def _affordable_steps(A: Operator, t: int) -> int:
    """Returns how many products with AᴴA cost as much as solving by a factorisation of t rows.

    The constants are fitted to timings. The 28 is the number of preconditioned steps.
    """
    n, d = A.shape
    if n * d * d <= 2**24:
        return 0
    if A.is_out_of_core and A.has_cheap_gram_matrix:  # then a step takes no pass
        return MOST_STEPS // 2
    product = 32 * n * d if A.is_dense else 400 * (A.entries or n * d // 8)  # in multiply-adds
    return min(MOST_STEPS, round(28 + ((4 if t == n else 1) * t * d * d + 4 * d**3) / product))


def sketch_rows(A: Operator) -> int:
    """Returns the rows of the sketch, or of the tall A itself if sketching would save nothing."""
    n, d = A.shape
    if A.is_dense:
        # The paper takes 12 d. Each step reads all of A and gains √(t/d), so a larger t can pay.
        direct = n <= 8 * d or (n * d * d <= 2**24 and n <= 2**15)
        t = n if direct else min(max(4 * d, n // 4), 24 * d)
    else:
        t = n if n * d <= 2**16 else 6 * d
    return min(n, max(t, 512))


def one_pass_rows(shape: tuple[int, int], eps: float) -> int | None:
    """Returns the rows that sketch-and-solve needs for `eps`, or None if that is half of them.

    With a Gaussian sketch, the squared residual grows by a factor 1 + χ²_d / χ²_{t−d+1}. That may
    be (1 + eps)² = 1 + eps (2 + eps). The factor 1.2 allows for a low denominator, and the first
    term for the d − 1 that it lacks and for very small sketches. Both are empirical.
    """
    n, d = shape
    excess = d + 2 * math.sqrt(7 * d) + 2 * 7  # χ²_d stays below this but for exp(−7)
    t = max(64, 2 * d + 16) + math.ceil(min(2.0**62, 1.2 * excess / (eps * (2 + eps))))
    return t if 2 * t < n else None


def check_sketch_size(A: Operator, one_pass_rows: int | None = None) -> None:
    advice = "Raise eps." if one_pass_rows else "For this many columns, use an iterative solver."
    inputs.dense_size("the sketch of A", (one_pass_rows or sketch_rows(A), A.shape[1]), advice)


def row_sketch(
    key: Array, t: int, shape: tuple[int, int], *, one_pass: bool = False
) -> Callable[[Operator], Array]:
    """Returns the map that takes any matrix with the rows of this shape to `t` dense rows.

    `one_pass` says that the answer comes from the sketch alone, with no iteration.
    """
    n, d = shape
    # With this many rows heavy ones seldom meet, and an iteration bears it when they do.
    nnz = _NNZ // 2 if t >= 16 * d and not one_pass else _NNZ
    return lambda M: M.todense() if t == n else M.sketched(sparse_sign(key, t, n, nnz=nnz), 0)


def noise_in_epsilons(shape: tuple[int, int], t: int | None = None) -> float:
    """Returns what a dependent column leaves, in epsilons: in the data, or in its sketch of t rows.

    It grows with the number of terms in each sum.
    """
    n, d = shape
    return 8 + math.sqrt(d) + (math.sqrt(max(_NNZ * n / t, t / 64)) if t else 0)


def checked_sketch(sketch: Any, key: Array, t: Any, eps: Any, tall: Operator) -> Sketch | None:
    """Returns the sketch that the arguments `sketch` and `t` of `lstsq` ask for, if any."""
    if sketch is None and t is None:
        return None
    if eps is not None:
        raise ValueError(
            "eps holds only for the sketch that lstsq chooses, so it cannot go with sketch or t. "
            "To solve the problem sketched by S, use lstsq(key, S @ A, S @ b)."
        )
    n, d = tall.shape
    t = None if t is None else inputs.integer("t", t)
    sketch = functools.partial(sparse_sign, nnz=_NNZ) if sketch is None else sketch
    S = given_sketch(sketch, key, t, n, default_t=max(64, 6 * d))
    inputs.dense_size("the sketch of A", (S.shape[0], d), "Use a smaller t.")
    return S
