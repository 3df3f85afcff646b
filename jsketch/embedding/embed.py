"""Random embeddings."""

import functools
from typing import Any, Literal, overload

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.display import summarized
from jsketch.embedding.to_error import Options, map_to_error
from jsketch.execution import compiled, entry_point, pytree, static, warn
from jsketch.linalg import dot
from jsketch.operators import Operator, SparseOperator, as_operator
from jsketch.sketches import Sketch, SketchMaker, build, srht
from jsketch.sketches.hadamard_rank import warn_if_deficient
from jsketch.stats import Stats, of_sketch
from jsketch.types import DistanceError, DTypeLike, MatrixLike, PrecisionLike, Rule, Scalar


@pytree
@summarized
class Embedding:
    """The result of `embed` or `learn_embedding`: the embedded points, and the linear map used.

    Call `transform` to embed more points with the same map.

    Attributes:
        points: the embedded points, as the rows of an (n, t) array. If `embed` was given `max_t`,
            the shape is (n, max_t), and the unused columns are zero.
        map: the linear map, as a `Sketch` or an array of shape (t, d). It is None if `embed` kept
            the points unchanged.
        d: the dimension of the original points.
    """

    points: Array
    map: Sketch | Array | None
    d: int = static()

    @entry_point
    def transform(
        self,
        new_points: MatrixLike,
        *,
        precision: PrecisionLike = None,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """Embeds new points with the same linear map.

        Args:
            new_points: dense or sparse points of shape (..., d), or an operator whose rows are the
                points. For a batch of embeddings, give an array of shape (..., points, d) with the
                same batch axes, or one (points, d) matrix for all the embeddings.
            precision: the precision of dense matrix products, given as for `jax.lax.dot`. None is
                full precision.
            dtype: the dtype of the result. None follows the data, but widens half precision to
                float32.

        Returns:
            An array of shape (..., t).
        """
        if batch := self.points.shape[:-2]:
            one = functools.partial(Embedding.transform, precision=precision, dtype=dtype)
            return inputs.for_each_fit(one, self, batch, "new_points", new_points)
        dtype = inputs.result_dtype(dtype)
        is_operator = inputs.is_operator(new_points)
        A = (
            as_operator("new_points", new_points)
            if is_operator
            else inputs.in_blocks("new_points", new_points, self)
        )
        A = inputs.for_result("new_points", inputs.points("new_points", A, self.d), dtype)
        with inputs.at_precision(precision):
            return inputs.as_result(mapped(self.map, A), dtype)


def mapped(map: Sketch | Array | None, A: Any) -> Array:
    """Applies an embedding's map to the rows of checked data or of an operator."""
    if isinstance(A, inputs.RowBlocks):
        return A.stacked(lambda block: mapped(map, block))
    if isinstance(map, Sketch):
        if 0 in A.shape:  # a sketch takes an empty batch, but no empty matrix
            return map.apply(A[..., None, :], -1)[..., 0, :]
        return map.apply(A, -1)
    if isinstance(A, Operator):
        return A.todense() if map is None else A @ map.T
    if isinstance(A, inputs.Sparse):
        rows = mapped(map, SparseOperator(A.as_row()))
        return rows.reshape(*A.shape[:-1], -1)
    return _times(A, None if map is None else map.T)


@compiled
def _times(A: Array, M: Array | None) -> Array:
    return jnp.array(A) if M is None else dot(A, M)


# fmt: off
@overload
def embed(key: Array, A: MatrixLike, *, t: int | None = ..., eps: Scalar | None = ...,
    delta: float = ..., error: DistanceError = ..., rule: Rule = ...,
    sketch: SketchMaker | None = ..., precision: PrecisionLike = ..., dtype: DTypeLike | None = ...,
    max_t: int | None = ..., return_stats: Literal[False] = ...) -> Embedding: ...
@overload
def embed(key: Array, A: MatrixLike, *, t: int | None = ..., eps: Scalar | None = ...,
    delta: float = ..., error: DistanceError = ..., rule: Rule = ...,
    sketch: SketchMaker | None = ..., precision: PrecisionLike = ..., dtype: DTypeLike | None = ...,
    max_t: int | None = ..., return_stats: Literal[True]) -> tuple[Embedding, Stats]: ...
# fmt: on
@entry_point
@inputs.batched
def embed(
    key: Array,
    A: MatrixLike,
    *,
    t: int | None = None,
    eps: Scalar | None = None,
    delta: float = 0.05,
    error: DistanceError = "relative",
    rule: Rule = "auto",
    sketch: SketchMaker | None = None,
    precision: PrecisionLike = None,
    dtype: DTypeLike | None = None,
    max_t: int | None = None,
    return_stats: bool = False,
) -> Embedding | tuple[Embedding, Stats]:
    """Maps the rows of `A` to as few dimensions as keep their squared distances within `eps`.

    This is a Johnson-Lindenstrauss embedding, or random projection: each row is multiplied by the
    same random (t, d) sketch. To fit the map to the points instead, use `learn_embedding`.

    | Call | What holds for each squared distance | What sets the dimension |
    |---|---|---|
    | `eps=0.2` | its relative error is at most eps | the number of points, by `jl_size` |
    | `eps=0.2, error="additive"` | its error is at most 2 eps ‖A‖² | the data, by `sketch_size` |
    | `t=256` | nothing is promised | you |

    Give exactly one of `eps` and `t`. If `eps` needs at least d dimensions, the points are kept
    unchanged, with a warning unless `max_t` is given.

    Under `jit`, `vmap` and `grad`, a shape cannot depend on traced values. So pass `max_t` there if
    `eps` is traced, or if the dimension depends on the data. It depends on the data with
    `error="additive"`, and whenever the distortion is measured (see `sketch` and `dtype`).
    Derivatives hold the key and the dimension fixed.

    Args:
        key: a PRNG key.
        A: the points, as the rows of an (n, d) dense or sparse matrix or operator. A dense array
            may have leading batch axes, which the results then have too.
        t: the dimension of the embedded points, if you choose it yourself.
        eps: the distortion allowed, in (0, 1). The bound holds for all pairs at once, with
            probability 1 − delta. With `max_t`, `eps` may be traced, and a traced value outside
            (0, 1) gives NaN.
        delta: the probability that some pair may exceed `eps`. It has no effect with `t`.
        error: which bound in the table `eps` sets, `"relative"` or `"additive"`. The additive bound
            (Kyrillidis, Vlachos and Zouzias, 2014) suits wide data whose singular values decay. It
            says little about tall data, because the spectral norm ‖A‖ grows with the number of
            points, while the distances do not.
        rule: the rule by which `sketch_size` chooses the dimension, if `error="additive"`.
        sketch: the family of the sketch, as a function `(key, t, d) -> Sketch`. With `t`, the
            default is `srht`, and a warning says if padding d to a power of two has cost that
            sketch some of its rank. With `eps`, the default is `gaussian`. For any other family
            with `eps`, the distortion of all pairs is measured, in O(n² d) time, and the dimension
            is doubled until the distortion is within `eps`. With `max_t`, the function must accept
            a traced t, as the built-in families do.
        precision: the precision of dense matrix products, given as for `jax.lax.dot`. None is full
            precision.
        dtype: the dtype of the embedded points. None follows `A`, but widens half precision to
            float32. Rounding moves a point by a fraction of its length, which may be far more than
            its distance from another point. So if `eps` comes with a `dtype` or a `precision`, the
            distortion is measured. If rounding keeps the distortion above `eps`, the call raises a
            `ValueError`, or with `max_t` sets `stats.converged` to false.
        max_t: the most dimensions that `eps` may choose. The embedded points then have exactly
            `max_t` columns, which are zero from column `stats.size` on, so distances and
            `transform` need no mask. If `eps` needs more dimensions, `stats.converged` is false,
            and an eager call on one matrix warns unless `return_stats` is true.
        return_stats: whether to return a `Stats` too. `stats.size` is the number of dimensions in
            use, or d if the points were kept unchanged.

    Returns:
        An `Embedding`, whose `points` have shape (n, t), or (n, max_t), and whose `transform`
        embeds new points. With `return_stats=True`, the pair `(embedding, stats)`.

    References:
        Dasgupta and Gupta (2003), An elementary proof of a theorem of Johnson and Lindenstrauss.
            https://doi.org/10.1002/rsa.10073
        Kyrillidis, Vlachos and Zouzias (2014), Approximate Matrix Multiplication with Application
            to Linear Embeddings. https://arxiv.org/abs/1403.7683

    Example:
        >>> embedding = js.embed(key, jnp.eye(10, 5000), eps=0.5)
        >>> embedding.points.shape, embedding.transform(jnp.ones(5000)).shape
        ((10, 97), (97,))
        >>> options = dict(eps=0.5, error="additive", max_t=256, return_stats=True)
        >>> embedding, stats = jax.jit(lambda A: js.embed(key, A, **options))(jnp.ones((10, 5000)))
        >>> embedding.points.shape, int(stats.size), bool(stats.converged)
        ((10, 256), 51, True)
    """
    key = inputs.key(key)
    error = inputs.choice("error", error, DistanceError)
    rule = inputs.choice("rule", rule, Rule)
    eps, delta = inputs.size_or_error(t, eps, delta)
    if max_t is not None and eps is None:
        raise TypeError(
            f"max_t caps the size that eps chooses, but the call gave t={t} and no eps. "
            f"Leave max_t out, or give eps in place of t."
        )
    max_t = None if max_t is None else inputs.integer("max_t", max_t)
    dtype = inputs.result_dtype(dtype)
    options = Options(delta, error, rule, sketch, precision is not None or dtype is not None, max_t)
    only_sketched = eps is None or not options.reads_data
    A = inputs.in_blocks("A", A, (key, eps)) if only_sketched else A
    A = as_operator("A", A, sketched=1 if only_sketched else None, result=dtype)
    d = A.shape[1]

    def project(S: Sketch | None, A: Operator) -> Array:
        with inputs.at_precision(precision):
            return inputs.as_result(mapped(S, A), dtype)

    S: Sketch | None
    if eps is None:
        S, size, passed = build(srht if sketch is None else sketch, key, t, d), t, True
        if sketch is None:
            warn_if_deficient(S)
    else:
        S, size, passed = map_to_error(key, A, eps, options, project)
    points = project(S, A)
    if eps is not None and inputs.is_concrete(points):
        inputs.require_finite("A", points)
        if S is None:
            warn(
                f"eps={eps} needs {size} dimensions and the points have only {d}, so they are kept "
                f"as they are. Allow a larger eps, or give t.",
                UserWarning,
            )
        elif not (return_stats or passed):
            warn(
                f"eps={eps} was not reached within max_t={max_t} dimensions. Raise eps or max_t, "
                f"or pass return_stats=True and read stats.converged.",
                UserWarning,
            )
    embedding = Embedding(points, S, d)
    if not return_stats:
        return embedding
    size = d if S is None else size
    converged = passed & jnp.isfinite(points).all()
    return embedding, of_sketch(eps is not None and size == d, size, converged)
