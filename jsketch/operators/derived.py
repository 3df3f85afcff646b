"""Operators made from other operators, without forming them."""

from typing import Any

from jax import Array, lax

from jsketch import linalg
from jsketch.execution import cond, platform, pytree, stop_gradient
from jsketch.operators.base import Derived, Operator
from jsketch.sketches import Sketch, normal


@pytree
class Scaled(Derived):
    """The operator A / scale, for a number `scale`."""

    scale: Array

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X) / self.scale

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y) / self.scale

    def gram(self, X: Array) -> Array:
        inverse = 1 / self.scale  # under `vmap`, XLA would divide each entry
        return self.source.gram(X * inverse) * inverse

    def todense(self) -> Array:
        return self.source.todense() / self.scale

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.source.rows(index, axis) / self.scale

    def own_diagonal(self) -> Array:
        return self.source.own_diagonal() / self.scale

    def sketched(self, S: Sketch, axis: int) -> Array:
        return self.source.sketched(S, axis) / self.scale

    def weighted(self, weights: Array, axis: int) -> Operator | None:
        stored = self.source.weighted(weights, axis)
        return None if stored is None else Scaled(stored, self.scale)


@pytree
class Weighted(Derived):
    """diag(weights) A, for real weights."""

    weights: Array

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X) * self.weights[:, None]

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y * self.weights[:, None])

    def gram(self, X: Array) -> Array:
        if not platform.is_cpu():
            return Operator.gram(self, X)
        unweighted = (self.weights == 1).all()  # then the source may do it in one pass
        return cond(unweighted, lambda: self.source.gram(X), lambda: Operator.gram(self, X))

    def sketched(self, S: Sketch, axis: int) -> Array:
        stored = self.source.weighted(self.weights, 0)
        return super().sketched(S, axis) if stored is None else stored.sketched(S, axis)

    def band(self, first: Any, count: int, axis: int = 0) -> Array:
        assert axis == 0
        weights = lax.dynamic_slice_in_dim(self.weights, first, count)
        return self.source.band(first, count) * weights[:, None]

    def todense(self) -> Array:
        return self.source.todense() * self.weights[:, None]


@pytree
class Combined(Derived):
    """The operator A M, for a small dense M."""

    M: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.M.shape[1]

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(linalg.dot(self.M, X))

    def rmatmat(self, Y: Array) -> Array:
        return linalg.inner(self.M, self.source.rmatmat(Y))


@pytree
class Deflated(Derived):
    """A (I − V Vᴴ), where the columns of V are orthonormal or zero."""

    V: Array

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(linalg.project_out(self.V, X))

    def rmatmat(self, Y: Array) -> Array:
        return linalg.project_out(self.V, self.source.rmatmat(Y))

    def gram(self, X: Array) -> Array:
        return linalg.project_out(self.V, self.source.gram(linalg.project_out(self.V, X)))


def probed_size(key: Array, A: Operator) -> Array:
    """Returns about the length of the longest row of A, from one product, with no gradient."""
    return abs(stop_gradient(A).matmat(normal(key, (A.shape[1], 1), A.dtype))).max()


def normalized(key: Array, A: Operator) -> Scaled:
    """Returns A scaled to entries of order one, so that its square cannot overflow."""
    return Scaled(A, linalg.magnitude(probed_size(key, A)))
