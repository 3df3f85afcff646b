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
    """Points in fewer dimensions, and the linear map that put them there.

    Attributes:
        points: (n, t), or (n, max_t) from a call with that cap.
        map: a (t, d) sketch or matrix, or None if the points were kept as they were.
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
        """Maps dense or sparse points of shape (..., d), or an operator's rows, to (..., t).

        `precision` and `dtype` are as in `Sketch.apply`. A batch of embeddings from `vmap` takes
        points as a batch of `PCA` fits does.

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
    """The rows of checked data or of an operator, under an embedding's map."""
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
    """Maps the rows of `A` to as few dimensions as keep their distances within `eps`.

    | Call | What holds for each squared distance | What sets the dimension |
    |---|---|---|
    | `eps=0.2` | its relative error is at most eps | the number of points, by `jl_size` |
    | `eps=0.2, error="additive"` | its error is at most 2 eps ‖A‖² | the data, by `sketch_size` |
    | `t=256` | nothing is promised | you |

    Give exactly one of `eps` and `t`. If `eps` needs at least d dimensions, the points are kept as
    they are, with a warning unless `max_t` is given. Under `jit`, `vmap` and `grad`, a dimension
    that depends on the data or on a traced `eps` needs `max_t`, which fixes the shape.

    Args:
        key: a PRNG key.
        A: (n, d) points, as a dense or sparse matrix or an operator. A dense array may have leading
            batch axes, which the results then have too.
        t: the new dimension.
        eps: the distortion allowed, with probability 1 − delta. With `max_t` it may be traced, and
            a traced one outside (0, 1) gives NaN.
        delta: the probability of failure, with `eps`.
        error: `"relative"` or `"additive"`, as in the table. The additive bound (Kyrillidis,
            Vlachos and Zouzias, 2014) says little about tall data.
        rule: the rule of `sketch_size`, for the additive error.
        sketch: a function `(key, t, d) -> Sketch`. The default is `srht` with `t`, and
            `gaussian` with `eps`. For any other sketch with `eps`, the distortion of all
            pairs is measured, and the size is doubled until it passes. With `max_t` the function
            must take a traced t, as ours do. It warns if padding d to a power of two costs the
            default `srht` some of its rank.
        precision: that of the dense products, as in `Sketch.apply`.
        dtype: that of the embedded points, as in `Sketch.apply`. Rounding moves a point by a
            fraction of its length, which may be far more than its distance from another. So with
            `eps` and either of these, the distortion is measured. If rounding is what keeps it
            above `eps`, that is an error, or with `max_t` a false `stats.converged`.
        max_t: with `eps`, the most dimensions to use. The points have this many, and are zero from
            `stats.size` on, so distances and `transform` need no mask. If `eps` needs more,
            `stats.converged` is false, and an eager call on one matrix warns if it returns no
            stats.
        return_stats: whether to return the `Stats` too.

    Returns:
        An `Embedding`, with `points` of shape (n, t), or (n, max_t). With `return_stats`, the pair
        of that and its `Stats`. A derivative is that of the points at the size chosen.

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
        raise TypeError(f"max_t caps the size that eps chooses, and got t={t}. Leave it out.")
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
                f"eps={eps} was not reached within max_t={max_t} dimensions. Raise either, or "
                f"pass return_stats=True and read stats.converged.",
                UserWarning,
            )
    embedding = Embedding(points, S, d)
    if not return_stats:
        return embedding
    size = d if S is None else size
    converged = passed & jnp.isfinite(points).all()
    return embedding, of_sketch(eps is not None and size == d, size, converged)
