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
    """Computes the polar factor of `A`: the closest matrix with orthonormal columns.

    If A = U diag(s) Vᴴ is the thin SVD, the polar factor is U Vᴴ. For a wide `A`, its rows are
    orthonormal instead. Use `polar` to orthogonalise a matrix, or with `iters` an update in the
    Muon optimizer. Nothing here is random, so there is no key.

    Without `iters`, the result is accurate to rounding. It comes from an iteration of matrix
    products, or from a dense SVD if the condition number is above about 40 or the matrix is tiny.
    The derivative is exact, at repeated singular values too. If `A` is rank-deficient, the result
    is one of many closest matrices, and its derivative holds the null space fixed.

    With `iters`, `polar` takes a fixed number of steps that use only matrix products, and `grad`
    differentiates those steps. The steps keep the singular vectors, and move the singular values
    towards one. The table says how far. Its lower limits are relative to the scale (Σ σᵢ⁸)^⅛, which
    is a little above the largest singular value σ₁.

    | `iters` | Singular values of at least this fraction of the scale | End this close to one |
    |--:|--:|--:|
    | 1 to 5 | 4^−iters | 0.17 |
    | 6 | 0.001 | 0.002 |
    | 7 | 0.001 | 2e-8, or rounding |
    | 8 or more | 4^(3 − iters), or rounding | 2e-8, or rounding |

    A singular value below the table's limit ends further below one. A zero matrix stays zero,
    though the gradient there is large. Each step multiplies small singular values by about four,
    and rounding errors with them. So from about 12 steps on, the zero singular values of float32
    data also grow towards one. With up to five steps on a matrix that is far from square, the
    singular vectors are kept to about 1000 machine epsilons.

    Args:
        A: an (n, m) dense or sparse matrix, or an operator. Any of these is made dense. A dense
            array may have leading batch axes, which the result then has too.
        iters: the number of steps of Polar Express (Amsel et al., 2025). Five is usual for Muon.
        precision: the precision of the matrix products: `"default"`, `"high"`, `"highest"` or
            another value that `jax.lax.dot` takes. It can be given only with `iters`. If it is
            None, the products are at full precision.
        dtype: the dtype of the result. By default, half-precision input gives float32.

    Returns:
        A dense array of the shape of `A`.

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
        raise ValueError(
            f"precision={precision!r} needs iters, since without iters polar always works at full "
            f"precision. Give iters too, or leave precision out."
        )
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
