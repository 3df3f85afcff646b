"""Operators made from other operators, without forming them."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch import linalg
from jsketch.operators.base import Derived, Operator
from jsketch.operators.stored import DenseOperator, SparseOperator
from jsketch.sketches import Sketch, normal
from jsketch.tracing import cond, pytree

T = TypeVar("T")


@pytree
class Scaled(Derived):
    """A / scale."""

    scale: Array

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X) / self.scale

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y) / self.scale

    def gram(self, X: Array) -> Array:
        return self.source.gram(X / self.scale) / self.scale

    def todense(self) -> Array:
        return self.source.todense() / self.scale

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.source.rows(index, axis) / self.scale

    def own_diagonal(self) -> Array:
        return self.source.own_diagonal() / self.scale


@pytree
class Weighted(Derived):
    """diag(weights) A, for real weights."""

    weights: Array

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X) * self.weights[:, None]

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y * self.weights[:, None])

    def gram(self, X: Array) -> Array:
        unweighted = (self.weights == 1).all()  # then the source may do it in one pass
        return cond(unweighted, lambda: self.source.gram(X), lambda: Operator.gram(self, X))

    def sketched(self, S: Sketch, axis: int) -> Array:
        for A, side in ((self.source, 0), (self.source.H, 1)):
            if hasattr(A, "sketched_with"):
                weights = jnp.expand_dims(self.weights, 1 - side)
                found = A.sketched_with(weights, S, axis ^ side)
                return found.conj().T if side else found
            if isinstance(A, DenseOperator):
                data: Any = A.todense() * jnp.expand_dims(self.weights, 1 - side)
            elif isinstance(A, SparseOperator):
                weights = self.weights.at[A.data.cols if side else A.data.rows].get(mode="clip")
                data = A.data.with_values(A.data.values * weights)
            else:
                continue
            stored = type(A)(data)
            return (stored.H if side else stored).sketched(S, axis)
        return super().sketched(S, axis)

    def todense(self) -> Array:
        return self.source.todense() * self.weights[:, None]


@pytree
class Combined(Derived):
    """A M, for a small M."""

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
    """About the length of the longest row of A, from one product, held constant."""
    return abs(frozen(A).matmat(normal(key, (A.shape[1], 1), A.dtype))).max()


def normalized(key: Array, A: Operator) -> Scaled:
    """A with entries of order one, so that its square cannot overflow."""
    return Scaled(A, linalg.magnitude(probed_size(key, A)))


def frozen(A: T) -> T:
    """An operator, or any other pytree, held constant under differentiation."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if _is_traced_float(x) else x, A)


def _is_traced_float(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.inexact)
