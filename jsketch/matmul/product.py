"""The sketched product, at a given size or to a given error."""

import math
from typing import Any, Literal, overload

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point
from jsketch.matmul.factors import dominant_subspace, factors
from jsketch.matmul.operands import multiplied, operands
from jsketch.matmul.to_error import product_to_error
from jsketch.operators import Operator
from jsketch.sketches import Sketch, SketchMaker, build, sparse_sign
from jsketch.stats import Stats, of_sketch
from jsketch.types import DTypeLike, MatrixLike, PrecisionLike, Scalar


# fmt: off
@overload
def approx_matmul(key: Array, X: MatrixLike, Y: MatrixLike, *, t: int | None = ...,
    eps: Scalar | None = ..., delta: float = ..., sketch: SketchMaker | None = ...,
    deflate: int = ..., precision: PrecisionLike = ..., dtype: DTypeLike | None = ...,
    return_stats: Literal[False] = ...) -> Array: ...
@overload
def approx_matmul(key: Array, X: MatrixLike, Y: MatrixLike, *, t: int | None = ...,
    eps: Scalar | None = ..., delta: float = ..., sketch: SketchMaker | None = ...,
    deflate: int = ..., precision: PrecisionLike = ..., dtype: DTypeLike | None = ...,
    return_stats: Literal[True]) -> tuple[Array, Stats]: ...
# fmt: on
@entry_point
def approx_matmul(
    key: Array,
    X: MatrixLike,
    Y: MatrixLike,
    *,
    t: int | None = None,
    eps: Scalar | None = None,
    delta: float = 0.05,
    sketch: SketchMaker | None = None,
    deflate: int = 0,
    precision: PrecisionLike = None,
    dtype: DTypeLike | None = None,
    return_stats: bool = False,
) -> Array | tuple[Array, Stats]:
    """Estimates `X @ Y` without bias as C = (X Sᵀ)(S Y), where S is a random (t, d) sketch.

    Use it when the inner length d is long and one or two correct digits are enough. Give exactly
    one of `t`, the size of the sketch, and `eps`, the error to reach. The error is relative to
    ‖X‖ ‖Y‖ in the spectral norm, so if XY is much smaller than ‖X‖ ‖Y‖, the estimate is mostly
    noise. If a few columns of `X` and rows of `Y` dominate the product, prefer `sampled_matmul`.

    With `eps`, the size is chosen from the data, under `jit` too, and the exact product is returned
    if it is cheaper. Each item of a `vmap` gets its own size. Derivatives hold the key and the size
    fixed. Choosing the size costs a pilot sketch at each call, so for many similar products call
    `sketch_size` once, and pass its result as `t` with `sketch=js.fast_jl`.

    Args:
        key: a PRNG key.
        X: an (n, d) dense or sparse matrix or operator, or a vector of length d.
        Y: a (d, m) dense or sparse matrix or operator, or a vector of length d.
        t: the number of rows of the sketch, which is static under `jit`. The error falls as 1/√t.
        eps: the error allowed, in (0, 1): ‖C − XY‖ ≤ eps ‖X‖ ‖Y‖ with probability 1 − delta. The
            size rule is calibrated by simulation, not proved: see `sketch_size`. `eps` may be
            traced, unless a factor is sparse and `sketch` is None. A traced `eps` outside (0, 1)
            gives NaN.
        delta: the probability that the error may exceed `eps`. It has no effect with `t`.
        sketch: the family of the sketch, as a function `(key, t, d) -> Sketch`. With `t`, the
            default is `sparse_sign`. With `eps`, the default is `fast_jl`, or if a factor is
            sparse, `sparse_sign` with a larger `nnz`. If you give both `sketch` and `eps`, the
            error is measured and the size is doubled until the error is small enough, which biases
            the result slightly. Under a JAX transformation your function must then accept a traced
            t, as the built-in families do.
        deflate: the dimension of a dominant subspace in which to multiply exactly, so that only the
            rest is sketched. It counts towards `t`, and must be below `t` and at most d. Deflation
            costs three more passes over the data, and pays when the singular values decay.
        precision: the precision of dense matrix products, given as for `jax.lax.dot`. None is full
            precision. Full precision is also used if `eps` is traced, or is below 1/32, where
            rounding could exceed it.
        dtype: the dtype of the result. None follows the factors, but widens half precision to
            float32. A dtype that rounds too coarsely for `eps` raises a `ValueError`, or gives NaN
            if `eps` is traced.
        return_stats: whether to return a `Stats` too. `stats.size` is the t that was used, or d for
            the exact product. `stats.converged` is false if the result is not finite.

    Returns:
        A dense array C of shape (n, m). As in `jnp.matmul`, a factor that is a vector contributes
        no axis. With `return_stats=True`, the pair `(C, stats)`.

    References:
        Kyrillidis, Vlachos and Zouzias (2014), Approximate Matrix Multiplication with Application
            to Linear Embeddings. https://arxiv.org/abs/1403.7683
        Cohen, Nelson and Woodruff (2016), Optimal approximate matrix product in terms of stable
            rank. https://arxiv.org/abs/1507.02268

    Example:
        >>> X = jnp.ones((3, 10_000))
        >>> C = js.approx_matmul(key, X, X.T, t=2000)
        >>> bool(abs(C / 10_000 - 1).max() < 0.15)
        True
    """
    key = inputs.key(key)
    eps, delta = inputs.size_or_error(t, eps, delta)
    dtype = inputs.result_dtype(dtype)
    eps = inputs.reachable_in(dtype, eps)
    X, Y, shape = operands(X, Y, sketched=eps is None and not deflate, result=dtype)
    with inputs.at_precision(precision, eps):
        if eps is None:
            S, deflate = _prepared(key, X, t, sketch, deflate)
            C, size = _product(key, S, X, Y, deflate=deflate), t
        else:
            C, size = product_to_error(key, X, Y, eps, delta, sketch, deflation(deflate, X))
    C = inputs.as_result(C if C.shape == shape else C.reshape(shape), dtype)
    if not return_stats:
        return C
    return C, of_sketch(eps is not None and size == X.shape[1], size, jnp.isfinite(C).all())


@entry_point
def matmul_factors(
    key: Array,
    X: MatrixLike,
    Y: MatrixLike,
    *,
    t: int,
    sketch: SketchMaker | None = None,
    deflate: int = 0,
    precision: PrecisionLike = None,
    dtype: DTypeLike | None = None,
) -> tuple[Array, Array]:
    """Returns the two sketched factors X Sᵀ and S Y, whose product estimates `X @ Y`.

    `left @ right` is the result of `approx_matmul` with the same arguments. Use this function to
    keep the estimate in factored form, when the (n, m) product is too large to store or will only
    be applied to a few vectors.

    Args:
        key: a PRNG key.
        X: an (n, d) dense or sparse matrix or operator. A vector counts as one row.
        Y: a (d, m) dense or sparse matrix or operator. A vector counts as one column.
        t: the inner length of the two factors, which is static under `jit`.
        sketch: the family of the sketch, as a function `(key, t, d) -> Sketch`. The default is
            `sparse_sign`.
        deflate: how many of the `t` terms hold a dominant subspace exactly, so that only the rest
            is sketched. It must be below `t` and at most d.
        precision: the precision of dense matrix products, given as for `jax.lax.dot`. None is full
            precision.
        dtype: the dtype of the results. None follows `X` and `Y`, but widens half precision to
            float32.

    Returns:
        The pair `(left, right)` of dense arrays, of shapes (n, t) and (t, m).

    Example:
        >>> left, right = js.matmul_factors(key, jnp.ones((3, 500)), jnp.ones((500, 4)), t=20)
        >>> left.shape, right.shape
        ((3, 20), (20, 4))
    """
    key = inputs.key(key)
    dtype = inputs.result_dtype(dtype)
    X, Y, _ = operands(X, Y, sketched=not deflate, result=dtype)
    S, deflate = _prepared(key, X, t, sketch, deflate)
    with inputs.at_precision(precision):
        left, right = _factors(key, S, X, Y, deflate=deflate)
    return inputs.as_result(left, dtype), inputs.as_result(right, dtype)


def deflation(deflate: Any, X: Operator, t: float = math.inf) -> int:
    """Checks the `deflate=` argument against the inner length and `t`, and returns it."""
    deflate = inputs.integer("deflate", deflate, least=0)
    if deflate > X.shape[1]:
        raise ValueError(f"deflate must be at most the inner length {X.shape[1]}, got {deflate}.")
    if deflate >= t:
        raise ValueError(
            f"deflate is part of t and must be below it; got deflate={deflate} and t={t}. "
            f"Lower deflate, or raise t."
        )
    return deflate


def _prepared(
    key: Array, X: Operator, t: Any, sketch: SketchMaker | None, deflate: Any
) -> tuple[Sketch, int]:
    """Returns the sketch, which has t − deflate rows, and the checked `deflate`."""
    deflate = deflation(deflate, X, inputs.sketch_rows(t)[0])
    return build(sparse_sign if sketch is None else sketch, key, t - deflate, X.shape[1]), deflate


@compiled
def _factors(
    key: Array, S: Sketch, X: Operator, Y: Operator, *, deflate: int
) -> tuple[Array, Array]:
    return factors(S, X, Y, dominant_subspace(key, X, Y, k=deflate))


@compiled
def _product(key: Array, S: Sketch, X: Operator, Y: Operator, *, deflate: int) -> Array:
    return multiplied(*_factors(key, S, X, Y, deflate=deflate))
