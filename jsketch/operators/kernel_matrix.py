"""The matrix of a kernel on two sets of points: of any function of a pair, or of their distance."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import Traced, entry_point, pytree
from jsketch.kernels.products.distances import points_last, split_distances, squared_distances
from jsketch.linalg import square
from jsketch.linalg.elementwise import Elementwise
from jsketch.operators import termwise
from jsketch.operators.base import Operator
from jsketch.operators.overflow import without_overflow
from jsketch.operators.pairwise import Pairwise, Points
from jsketch.operators.slopes import with_finite_slopes
from jsketch.types import ArrayLike, PyTree

Kernel = Callable[[Any, Any], Array]


@entry_point
def kernel_operator(kernel: Kernel, X: PyTree, Z: PyTree | None = None) -> Operator:
    """Builds the kernel matrix with entries `kernel(X[i], Z[j])`, as an operator.

    Use it with `solve_psd` and `logdet` for a Gaussian process, or with `pivoted_cholesky` for
    low-rank features. For a function of the Euclidean distance alone, `distance_kernel` is faster.

    The operator stores only the points. Each product, and each derivative, evaluates the kernel
    again in tiles, so memory is linear in the number of points. An iterative solver may form a
    moderately sized matrix once, but never more than 2²⁸ entries. `.columns(index)` and
    `.diagonal()` evaluate only the entries that they return. Matrix products inside `kernel` run at
    full precision, unless they name another precision or the operator is built under
    `jax.default_matmul_precision`.

    Gradients reach the points, and whatever the kernel closes over. They are finite at equal points
    even if the kernel takes a square root. With such a root, a second derivative in the points
    omits the term of any two distinct points that coincide. Smooth kernels keep that term, and
    derivatives in hyperparameters are exact to any order. A derivative that is truly infinite at
    equal points comes out finite.

    Integer points keep their dtype, so the kernel can compare them and index with them. Integer
    arithmetic that overflows on its way to a float is done in floats, and a kernel that refuses
    integers gets floats. Booleans count as 0.0 and 1.0, unless the kernel needs booleans, as
    `a & b` does. Floats are rounded to float32 unless x64 is on, so centre large coordinates such
    as Unix times first.

    Args:
        kernel: a JAX function from two points to a number. It is run under `vmap`.
        X: the points, along the first axis. Each may be a number, an array or a pytree: for a dict
            or a named tuple of arrays, a point has one row of each. A list or a plain tuple is a
            sequence of points, so `(a, b)` is two points.
        Z: the points of the columns, in the same form. The default is `X`.

    Returns:
        An operator with a row for each point of `X` and a column for each of `Z`.

    Example:
        >>> K = js.kernel_operator(lambda x, z: 2.0 ** -abs(x - z), jnp.arange(3.0))
        >>> (K @ jnp.ones(3)).tolist()
        [1.75, 2.0, 1.75]
    """
    inputs.function("kernel", kernel)
    X = inputs.point_set("X", X)
    Z = X if Z is None else inputs.point_set("Z", Z)

    def with_floats_for(kinds: str) -> Operator:
        def converted(x: Array) -> Array:
            return x.astype(inputs.float_dtype("X", x.dtype)) if x.dtype.kind in kinds else x

        return _kernel_matrix(kernel, *jax.tree.map(converted, (X, Z)))

    try:
        return with_floats_for("b")
    except (TypeError, ValueError):
        if any(x.dtype.kind in "biu" for x in jax.tree.leaves((X, Z))):
            for kinds in ("", "biu"):
                with contextlib.suppress(TypeError, ValueError, IndexError):
                    return with_floats_for(kinds)
        raise


def _kernel_matrix(kernel: Kernel, X: Points, Z: Points) -> Operator:
    """Traces the kernel on one pair of points, checks its result, and returns the operator."""
    points = jax.tree.map(lambda P: jax.ShapeDtypeStruct(P.shape[1:], P.dtype), (X, Z))
    x, z = jax.tree.map(lambda point: point.shape, points)
    if any(point.dtype.kind in "iu" for point in jax.tree.leaves(points)):
        kernel = functools.partial(without_overflow, kernel)
    try:
        traced, out = Traced.of(kernel, *points)
    except (TypeError, ValueError) as error:
        if x == z:
            raise
        X, Z = jax.tree.map(jnp.shape, (X, Z))
        raise ValueError(
            f"kernel cannot take the points of X, of shape {X}, with those of Z, of shape {Z}. "
            f"Points are rows."
        ) from error
    if getattr(out, "shape", None) != ():
        raise ValueError(
            f"kernel must map two single points, of shapes {x} and {z}, to one number, but it "
            f"returned {getattr(out, 'shape', type(out).__name__)}."
        )
    floats = [point for point in jax.tree.leaves(points) if point.dtype.kind in "fc"]
    dtype = jnp.result_type(out, *(floats or [inputs.real_dtype(None)]))
    return KernelMatrix(traced, X, Z, inputs.float_dtype("kernel", dtype))


@pytree
class KernelMatrix(Pairwise):
    @property
    def cost(self) -> int:
        return 30 + 4 * self.held

    @property
    def held(self) -> int:
        return max(sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(P)) for P in self.sides(0))

    def tile(self, P: Points, Q: Points, axis: int) -> Array:
        def kernel(p: Points, q: Points) -> Array:
            by_terms = functools.partial(self.function, evaluate=termwise.evaluate)
            return with_finite_slopes(by_terms, *((q, p) if axis else (p, q)))

        pairs = jax.vmap(jax.vmap(kernel, (None, -1)), (-1, None))
        return pairs(*jax.tree.map(points_last, (P, Q))).astype(self.dtype)

    def paired(self, P: Points, Q: Points) -> Array:
        kernel = functools.partial(with_finite_slopes, self.function)
        return jax.vmap(kernel)(P, Q).astype(self.dtype)


@entry_point
def distance_kernel(
    f: Callable[[Array], Array], X: ArrayLike, Z: ArrayLike | None = None
) -> Operator:
    """Builds the kernel matrix with entries `f(‖X[i] − Z[j]‖²)`, as an operator.

    Use it for a stationary, isotropic kernel, such as a Gaussian or Matérn kernel. It is faster
    than `kernel_operator`, which takes any function of two points.

    The operator stores only the points, and each product evaluates `f` again in tiles. An iterative
    solver may form a moderately sized matrix once, but never more than 2²⁸ entries. Squared
    distances have a small relative error however far the points lie from the origin, and equal
    points give exactly `f(0)`.

    Gradients reach the points, and whatever `f` closes over. At equal points they are the gradients
    of the constant `f(0)`, even if `f` takes a square root, as a Matérn kernel does. With such a
    root, a second derivative in the points omits the term of any two distinct points that coincide.
    A smooth `f` keeps that term, and derivatives in hyperparameters are exact to any order. A
    derivative that is truly infinite at equal points comes out finite.

    Args:
        f: an elementwise JAX function of the squared distance.
        X: the points of the rows, along the first axis, such as an (n, d) array. Each point may be
            a number or an array. For a separate length scale in each coordinate, pass
            `X / lengths`.
        Z: the points of the columns. The default is `X`, and a product then uses the symmetry to
            evaluate only half of the entries.

    Returns:
        An operator of shape (len(X), len(Z)).

    Example:
        >>> K = js.distance_kernel(lambda r2: 2.0 ** -jnp.sqrt(r2), jnp.arange(3.0))
        >>> (K @ jnp.ones(3)).tolist()
        [1.75, 2.0, 1.75]
    """
    X, Z = inputs.coordinates(X, Z)
    advice = (
        " It gets the squared distance, so divide the points by any length scales. For a function "
        "of two points, use js.kernel_operator."
    )
    checked = Elementwise.of(f, jax.tree.leaves(X)[0].dtype, advice=advice, widens=True)
    return DistanceKernel(checked.traced, X, Z, inputs.float_dtype("f", checked.dtype))


@pytree
class DistanceKernel(Pairwise):
    @property
    def cost(self) -> int:
        return 24 + sum(x.shape[1] for x in jax.tree.leaves(self.X))

    def tile(self, P: Points, Q: Points, axis: int) -> Array:
        distances = split_distances if isinstance(P, inputs.Split) else squared_distances
        return self._entries(distances(P, Q))

    def paired(self, P: Points, Q: Points) -> Array:
        parts = jax.tree.leaves(jax.tree.map(jnp.subtract, P, Q))
        return self._entries(square(functools.reduce(jnp.add, parts)).sum(1))

    def _entries(self, D: Array) -> Array:
        f: Any = functools.partial(with_finite_slopes, self.function)
        for _ in D.shape:
            f = jax.vmap(f)
        return f(D).astype(self.dtype)  # type: ignore[no-any-return]
