"""Sums, multiples, products and shifts of operators, which form nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.operators.base import Adjoint, Derived, Operator
from jsketch.operators.convert import as_operator
from jsketch.settings import isolated
from jsketch.tracing import pytree, static


@pytree
class _Pair(Operator):
    left: Operator
    right: Operator
    adjoints: bool = static()  # whether each is the other's adjoint

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return jnp.promote_types(self.left.dtype, self.right.dtype)

    def widened(self, X: Array) -> Array:
        return X.astype(jnp.result_type(X, self.dtype))


@pytree
class Sum(_Pair):
    @property
    def is_hermitian(self) -> bool:
        return self.adjoints or (self.left.is_hermitian and self.right.is_hermitian)

    @property
    def effort(self) -> int | None:
        return self.left.effort and self.right.effort and self.left.effort + self.right.effort

    def matmat(self, X: Array) -> Array:
        return self.left.matmat(self.widened(X)) + self.right.matmat(self.widened(X))

    def rmatmat(self, Y: Array) -> Array:
        return self.left.rmatmat(self.widened(Y)) + self.right.rmatmat(self.widened(Y))

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.left.rows(index, axis) + self.right.rows(index, axis)

    def own_diagonal(self) -> Array:
        return self.left.own_diagonal() + self.right.own_diagonal()

    @isolated
    def todense(self) -> Array:
        return self.left.todense() + self.right.todense()


@pytree
class Product(_Pair):
    @property
    def is_hermitian(self) -> bool:
        return self.adjoints

    def matmat(self, X: Array) -> Array:
        if self.adjoints:
            return self.right.gram(self.widened(X))
        return self.left.matmat(self.right.matmat(self.widened(X)))

    def rmatmat(self, Y: Array) -> Array:
        if self.adjoints:
            return self.matmat(Y)
        return self.right.rmatmat(self.left.rmatmat(self.widened(Y)))


@pytree
class _WithNumber(Derived):
    c: Array

    @property
    def dtype(self) -> np.dtype:
        return jnp.promote_types(self.source.dtype, self.c.dtype)

    @property
    def is_hermitian(self) -> bool:
        return self.source.is_hermitian and self.c.dtype.kind == "f"

    @property
    def effort(self) -> int | None:
        return self.source.effort


@pytree
class Multiple(_WithNumber):
    """c A."""

    def matmat(self, X: Array) -> Array:
        return self.c * self.source.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.c.conj() * self.source.rmatmat(Y)

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.c * self.source.rows(index, axis)

    def own_diagonal(self) -> Array:
        return self.c * self.source.own_diagonal()

    @isolated
    def todense(self) -> Array:
        return self.c * self.source.todense()


@pytree
class PlusIdentity(_WithNumber):
    """A + c I."""

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X) + self.c * X

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y) + self.c.conj() * Y

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.source.rows(index, axis) + self._units(index)

    def own_diagonal(self) -> Array:
        return self.source.own_diagonal() + self.c

    @isolated
    def todense(self) -> Array:
        return self.source.todense() + self._units(jnp.arange(self.shape[0]))

    def _units(self, index: Array) -> Array:
        return jnp.where(index[:, None] == jnp.arange(self.shape[0]), self.c, 0)


@pytree
class Conjugate(Derived):
    @property
    def is_hermitian(self) -> bool:
        return self.source.is_hermitian

    @property
    def effort(self) -> int | None:
        return self.source.effort

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X.conj()).conj()

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y.conj()).conj()

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.source.rows(index, axis).conj()

    def own_diagonal(self) -> Array:
        return self.source.own_diagonal().conj()


def _are_adjoints(A: Operator, B: Operator) -> bool:
    if A is B:
        return A.is_hermitian
    return any(isinstance(P, Adjoint) and P.source is Q for P, Q in ((A, B), (B, A)))


def _operand(value: Any) -> Operator:
    """NumPy data is moved to the device now, and not at each product."""
    if isinstance(value, Operator):
        return value
    return jax.tree.map(jnp.asarray, as_operator("the other operand", value))


@isolated
def added(A: Operator, other: Any, signs: tuple[int, int]) -> Operator:
    if type(other) is int and other == 0:  # as `sum` begins
        return A if signs[0] > 0 else -A
    if inputs.is_number(other):
        raise TypeError(
            f"cannot add the number {other} to an operator. For A + c I, use A.shifted(c)."
        )
    B = _operand(other)
    if A.shape != B.shape:
        raise ValueError(f"cannot add or subtract shapes {A.shape} and {B.shape}.")
    A, B = (X if sign > 0 else -X for X, sign in zip((A, B), signs, strict=True))
    return Sum(A, B, _are_adjoints(A, B))


@isolated
def multiplied(first: Any, second: Any) -> Operator:
    A, B = _operand(first), _operand(second)
    if A.shape[1] != B.shape[0]:
        raise ValueError(f"cannot multiply shapes {A.shape} and {B.shape}.")
    return Product(A, B, _are_adjoints(A, B))


@isolated
def scaled(A: Operator, c: Any, power: int = 1) -> Operator:
    if not inputs.is_number(c):
        raise TypeError(
            f"an operator can be scaled only by one number, got {type(c).__name__} of shape "
            f"{getattr(c, 'shape', 'unknown')}. For the matrix product, use @."
        )
    return Multiple(A, jnp.asarray(inputs.number("the factor", c, A.dtype)) ** power)


@isolated
def shifted(A: Operator, c: Any) -> Operator:
    inputs.square("a shifted operator", A.shape)
    return PlusIdentity(A, jnp.asarray(inputs.number("the shift", c, A.dtype)))
