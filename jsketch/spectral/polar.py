"""The closest matrix with orthonormal columns."""

from typing import Any

from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point
from jsketch.linalg import magnitude
from jsketch.operators import Operator, as_operator
from jsketch.spectral.derivatives.polar import polar_factor
from jsketch.spectral.methods.polar import by_steps
from jsketch.types import DTypeLike, MatrixLike, PrecisionLike


@entry_point
@inputs.batched
def polar(
    A: MatrixLike,
    *,
    iters: int | None = None,
    precision: PrecisionLike = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """The closest matrix to `A` with orthonormal columns, or rows if `A` is wide: U Vᴴ.

    By default it is accurate to rounding. It takes matrix products, or a dense SVD if the
    condition number is above about 40 or the matrix is tiny. The derivative is exact on repeated
    singular values. On deficient rank the answer is one of many, and its derivative leaves the null
    space still.

    With `iters` it takes products alone, and has the derivative of those. It keeps the singular
    vectors, and moves the values towards one as far as the table says. The scale is (Σ σᵢ⁸)^⅛,
    which is a little above σ₁. Smaller values end below that range, and a zero matrix stays zero.
    Each step multiplies those by about four, rounding too, so from about 12 steps on the null space
    of float32 data fills up. Up to five steps on oblong data keep the vectors to about 1000 eps.

    | `iters` | Values from this part of the scale | End within this of one |
    |--:|--:|--:|
    | 1 to 5 | 4^−iters | 0.17 |
    | 6 | 0.001 | 0.002 |
    | 7 | 0.001 | 2e-8, or rounding |
    | 8 or more | 4^(3 − iters), or rounding | 2e-8, or rounding |

    Args:
        A: an (n, m) dense or sparse matrix, or an operator.
            A dense array may have leading batch axes, as in `svd`.
        iters: how many steps of Polar Express to take (Amsel et al., 2025), as for Muon.
        precision: that of the products with `iters`, as in `Sketch.apply`. The default is full.
        dtype: that of the result. By default, half precision gives float32.

    Returns:
        An array of the shape of `A`.

    References:
        Amsel, Persson, Musco and Gower (2025), The Polar Express: Optimal Matrix Sign Methods and
            Their Application to the Muon Algorithm. https://arxiv.org/abs/2505.16932

    Example:
        >>> js.polar(jnp.array([[3.0, 0.0], [0.0, -2.0]])).round(3).diagonal().tolist()
        [1.0, -1.0]
    """
    dtype = inputs.result_dtype(dtype)
    A = as_operator("A", A, result=dtype)
    if iters is None and precision is not None:
        raise ValueError(f"precision={precision!r} needs iters. Give iters, or leave it out.")
    iters = None if iters is None else inputs.integer("iters", iters)
    with inputs.at_precision(precision):
        precision = inputs.product_precision.value if precision is not None else inputs.FULL
    return _polar(A, iters=iters, precision=precision, dtype=dtype)


@compiled
def _polar(A: Operator, *, iters: int | None, precision: Any, dtype: Any) -> Array:
    is_wide = A.shape[0] < A.shape[1]
    M = A.todense()
    M = (M.conj().T if is_wide else M) / magnitude(M)
    Q = by_steps(M, iters, precision) if iters else polar_factor(M)
    return inputs.as_result(Q.conj().T if is_wide else Q, dtype)
