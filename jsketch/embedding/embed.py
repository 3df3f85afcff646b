"""Random embeddings."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.display import summarized
from jsketch.embedding.distortion import distortion
from jsketch.execution import compiled, entry_point, pytree, static
from jsketch.linalg import dot
from jsketch.operators import Operator, SparseOperator, as_operator
from jsketch.sizes import jl_size
from jsketch.sizes.rules import first_size, size_for
from jsketch.sketches import Sketch, SketchMaker, build, gaussian, srht, subkey
from jsketch.sketches.hadamard_rank import warn_if_deficient
from jsketch.types import DistanceError, DTypeLike, MatrixLike, PrecisionLike, Rule


@pytree
@summarized
class Embedding:
    """Points in fewer dimensions, and the linear map that put them there.

    Attributes:
        points: (n, t).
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


@entry_point
def embed(
    key: Array,
    A: MatrixLike,
    *,
    t: int | None = None,
    eps: float | None = None,
    delta: float = 0.05,
    error: DistanceError = "relative",
    rule: Rule = "auto",
    sketch: SketchMaker | None = None,
    precision: PrecisionLike = None,
    dtype: DTypeLike | None = None,
) -> Embedding:
    """Maps the rows of `A` to fewer dimensions at random, keeping their distances.

    Give exactly one of `t` and `eps`. If `eps` needs at least d dimensions, it warns and
    keeps the points as they are.

    Args:
        key: a PRNG key.
        A: (n, d) points, as a dense or sparse matrix or an operator.
        t: the new dimension.
        eps: the distortion allowed, with probability 1 − delta. Under `jit`, `vmap` and `grad` it
            needs a Gaussian sketch and the defaults of `error`, `precision` and `dtype`, with which
            the size depends only on the number of points.
        delta: the probability of failure, with `eps`.
        error: `"relative"` keeps each squared distance to a relative error of eps.
            `"additive"` keeps it within 2 eps ‖A‖², at a size set by the spectrum (Kyrillidis,
            Vlachos and Zouzias, 2014). That says little about tall data.
        rule: the rule of `sketch_size`, for the additive error.
        sketch: a function `(key, t, d) -> Sketch`. The default is `srht` with `t`, and
            `gaussian` with `eps`. For any other sketch with `eps`, the distortion of all
            pairs is measured, and the size is doubled until it passes. It warns if padding d to
            a power of two costs the default `srht` some of its rank.
        precision: that of the dense products, as in `Sketch.apply`.
        dtype: that of the embedded points, as in `Sketch.apply`. Rounding moves a point by a
            fraction of its length, which may be far more than its distance from another. So with
            `eps` and either of these, the distortion is measured, and an error is raised if
            rounding is what keeps it above `eps`.

    Returns:
        An `Embedding`, with `points` of shape (n, t).

    References:
        Dasgupta and Gupta (2003), An elementary proof of a theorem of Johnson and Lindenstrauss.
            https://doi.org/10.1002/rsa.10073
        Kyrillidis, Vlachos and Zouzias (2014), Approximate Matrix Multiplication with Application
            to Linear Embeddings. https://arxiv.org/abs/1403.7683

    Example:
        >>> embedding = js.embed(key, jnp.eye(10, 5000), eps=0.5)
        >>> embedding.points.shape, embedding.transform(jnp.ones(5000)).shape
        ((10, 97), (97,))
    """
    key = inputs.key(key)
    error = inputs.choice("error", error, DistanceError)
    rule = inputs.choice("rule", rule, Rule)
    eps, delta = inputs.size_or_error(t, eps, delta)
    dtype = inputs.result_dtype(dtype)
    rounds = precision is not None or dtype is not None
    unmeasured = sketch in (None, gaussian) and not rounds
    only_sketched = eps is None or (error == "relative" and unmeasured)
    A = inputs.in_blocks("A", A, key) if only_sketched else A
    A = as_operator("A", A, sketched=1 if only_sketched else None, result=dtype)
    n, d = A.shape

    def project(S: Sketch | None) -> Array:
        with inputs.at_precision(precision):
            return inputs.as_result(mapped(S, A), dtype)

    if eps is None:
        S = build(srht if sketch is None else sketch, key, t, d)
        if sketch is None:
            warn_if_deficient(S)
        return Embedding(project(S), S, d)

    def passes(S: Sketch | None, points: Array) -> bool:
        if inputs.is_concrete(points):
            inputs.require_finite("A", points)
        if unmeasured or (S is None and not rounds) or _within(A, points, error, eps):
            return True
        if rounds and (S is None or _within(A, mapped(S, A), error, eps / 2)):
            raise ValueError(
                f"precision={precision!r} and dtype={dtype} round the points too coarsely for "
                f"eps={eps}. Centre the points, or leave those arguments out."
            )
        return False

    if error == "relative":
        t = first_size(sketch, jl_size(n, eps=eps, delta=delta))
        if not unmeasured and (t < d or rounds):
            inputs.require_eager((key, A))
    else:
        inputs.require_eager((key, A))
        t = first_size(sketch, size_for(key, {"A": A}, eps, delta, rule))
    while t < d:
        S = build(gaussian if sketch is None else sketch, key, t, d)
        if passes(S, points := project(S)):
            return Embedding(points, S, d)
        t = 2 * t
        key = subkey(key, 2)
    inputs.short_axes("A", A)
    passes(None, points := project(None))
    warnings.warn(
        f"eps={eps} needs {t} dimensions and the points have only {d}, so they are kept as "
        f"they are. Allow a larger eps, or give t.",
        stacklevel=2,
    )
    return Embedding(points, None, d)


def _within(A: Operator, points: Array, error: str, eps: float) -> bool:
    return bool(getattr(distortion(A, points), error) <= eps)
