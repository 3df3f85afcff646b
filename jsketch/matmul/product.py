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
    """An unbiased estimate of `X @ Y`: (X Sᵀ)(S Y), for a random sketch S.

    Give exactly one of `t` and `eps`. The error is relative to ‖X‖‖Y‖, so sketching suits
    a long inner axis and a product that is not much smaller than that.

    Args:
        key: a PRNG key.
        X: an (n, d) dense or sparse matrix, an operator, or a vector.
        Y: the same, of shape (d, m).
        t: the sketch size. The error falls as 1/√t.
        eps: the error: ‖C − XY‖ ≤ eps ‖X‖ ‖Y‖ with probability 1 − delta. The size is
            chosen from the data, under `jit` too, and the exact product is returned when it is
            cheaper. Each item of a `vmap` gets its own size, and a derivative is that of the
            product at the size chosen. `eps` may be traced unless a factor is sparse. A traced
            one outside (0, 1) gives NaN.
        delta: the probability of failure, with `eps`.
        sketch: a function `(key, t, d) -> Sketch`. The default with `t` is `sparse_sign`.
            With `eps` it is `fast_jl`, or for a sparse factor `sparse_sign` with more entries.
            The error of a sketch given here is then measured, and its size is doubled until it
            passes. Under a transformation the function must take a traced t, as ours do.
        deflate: the dimension of a dominant subspace to multiply exactly, out of the `t`.
            It costs three more passes, and pays when the spectrum decays.
        precision: that of the dense products, as in `Sketch.apply`. It is full if `eps` is
            below 1/32, which rounding might otherwise exceed, or if `eps` is traced.
        dtype: the result's, as in `Sketch.apply`.
        return_stats: whether to return the `Stats` too. Its `size` is the t that was used, or d for
            the exact product, and `converged` is false if the result is not finite.

    Returns:
        A dense array of shape (n, m), less the axis of a factor that is a vector. With
        `return_stats`, the pair of that and its `Stats`.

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
    """The (n, t) and (t, m) factors whose product is `approx_matmul`, with the same arguments.

    Returns:
        The left factor, of shape (n, t), and the right one, of shape (t, m).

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
    deflate = inputs.integer("deflate", deflate, least=0)
    if deflate > X.shape[1]:
        raise ValueError(f"deflate must be at most the inner length {X.shape[1]}, got {deflate}.")
    if deflate >= t:
        raise ValueError(f"deflate is part of t and must be below it; got {deflate} and t={t}.")
    return deflate


def _prepared(
    key: Array, X: Operator, t: Any, sketch: SketchMaker | None, deflate: Any
) -> tuple[Sketch, int]:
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
