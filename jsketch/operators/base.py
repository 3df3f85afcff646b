"""The `Operator` type: what every algorithm may ask of a matrix.

Its sums, multiples and products are operators again, so they are defined with it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import blocks, compiled, entry_point, platform, pytree, static
from jsketch.sketches import Sketch
from jsketch.sketches.application import through_products
from jsketch.types import ArrayLike, Scalar


class Stored(NamedTuple):
    """The layout of a matrix in memory: `data` minus the `shifts`, then perhaps `transposed`."""

    data: Any
    shifts: tuple[Array, ...]
    transposed: bool


class Operator:
    """An (n, m) matrix that is known through its products, and need not be stored.

    Build one with `operator`, `distance_kernel`, `kernel_operator`, `hessian` or `gauss_newton`,
    and pass it to jsketch's solvers and estimators in place of an array. An operator is a pytree
    whose leaves are its data, so it can be an argument of a jitted function.

    `A @ X` and `Y @ A` with an array, and `S @ A` and `A @ S.T` with a sketch, return arrays.
    `A + B`, `A - B`, `-A`, `c * A`, `A / c` and `A @ B`, for operators `A` and `B` and a number
    `c`, return new operators without forming any matrix. One side of a sum may be a dense or sparse
    array. A number cannot be added: for A + c I, use `A.shifted(c)`.

    Example:
        >>> A = js.operator(jnp.cumsum, (2, 2))
        >>> (2 * A.T @ A - jnp.eye(2)).shifted(0.5).todense().tolist()
        [[3.5, 2.0], [2.0, 1.5]]
    """

    __array_ufunc__ = None  # makes NumPy defer to __rmatmul__
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    @property
    def is_dense(self) -> bool:
        """Hook: whether the entries lie in a dense array."""
        return False

    @property
    def stored(self) -> Stored | None:
        """Hook: how a real matrix lies in memory, if a kernel can read it there."""
        return None

    @property
    def is_out_of_core(self) -> bool:
        """Hook: whether a product is a pass over a file, whose cost hardly depends on its width."""
        return False

    @property
    def has_cheap_gram_matrix(self) -> bool:
        """Hook: whether the smaller of AᴴA and AAᴴ costs no more than a few products."""
        return False

    @property
    def entries(self) -> int | None:
        """Hook: about how many stored entries a product reads, or None if that is unknown."""
        return None

    def product_cost(self, width: int = 1) -> int | None:
        """Hook: the multiply-adds that take as long as a product with `width` vectors.

        The cost is None unless rows and the diagonal can be read without products.
        """
        return None

    effort = property(lambda self: self.product_cost())  # the released name

    @property
    def is_hermitian(self) -> bool:
        """Whether the operator is known to equal its conjugate transpose.

        The answer comes from how the operator was built. No entry is checked, so a Hermitian matrix
        may still give False.
        """
        return False

    def matmat(self, X: Array) -> Array:
        """Computes A X. Unlike `A @ X`, it takes only a two-dimensional X, and checks nothing.

        Returns:
            An array of shape (n, p), for `X` of shape (m, p).
        """
        raise NotImplementedError

    def rmatmat(self, Y: Array) -> Array:
        """Computes Aᴴ Y, the product of the conjugate transpose with a two-dimensional Y.

        Returns:
            An array of shape (m, p), for `Y` of shape (n, p).
        """
        raise NotImplementedError

    @property
    def H(self) -> "Operator":
        """The conjugate transpose Aᴴ, as an operator of shape (m, n)."""
        return self if self.is_hermitian else Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose Aᵀ, as an operator of shape (m, n)."""
        return Conjugate(self.H) if self.dtype.kind == "c" else self.H

    @entry_point
    def shifted(self, c: Scalar) -> "Operator":
        """Builds A + c I, for a square operator and a number `c`, which may be traced.

        Returns:
            An operator of the same shape.
        """
        inputs.square("a shifted operator", self.shape)
        return PlusIdentity(self, jnp.asarray(inputs.number("the shift", c, self.dtype)))

    def gram(self, X: Array) -> Array:
        """Computes Aᴴ A X, without forming Aᴴ A.

        Returns:
            An array of the shape of `X`, which is (m, p).
        """
        return self.rmatmat(self.matmat(X))

    def trace_on(self, V: Array) -> Array:
        """Hook: tr(Vᴴ A V)."""
        return (V.conj() * self.matmat(V)).sum()

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        """Hook: returns Aᴴ A if `of_columns`, and otherwise A Aᴴ. It is not differentiable."""
        A = self if of_columns else self.H
        inputs.square_size(A.shape[1])
        return blocks.matrix_of(A.gram, (A.shape[1],) * 2, A.dtype, max(A.shape))

    @entry_point
    def todense(self) -> Array:
        """Forms the whole matrix, which may have at most 2³¹ entries.

        For a matrix-free operator, that takes min(n, m) matrix-vector products.

        Returns:
            An array of shape (n, m).
        """
        inputs.dense_size("the dense operator", self.shape, "Use its products instead.")
        n, m = self.shape
        identity = jnp.eye(min(n, m), dtype=self.dtype)
        return self.matmat(identity) if m <= n else self.rmatmat(identity).conj().T

    def rows(self, index: Array, axis: int = 0) -> Array:
        """Computes the rows `A[index]`, or with `axis=1` the rows `A.T[index]`, as a dense array.

        `index` is a one-dimensional array of integers, whose range is not checked.

        Returns:
            An array of shape (len(index), m), or (len(index), n) with `axis=1`.
        """
        units = blocks.unit_vectors(index, self.shape[axis], self.dtype)
        return self.matmat(units).T if axis else self.rmatmat(units).conj().T

    def band(self, first: Any, count: int, axis: int = 0) -> Array:
        """Hook: returns `count` consecutive `rows`, from position `first`."""
        return self.rows(first + jnp.arange(count, dtype=np.int32), axis)

    @entry_point
    def columns(self, index: ArrayLike) -> Array:
        """Computes the columns `A[:, index]`, for a list of positions from 0 to m − 1.

        For a matrix-free operator, each column takes one matrix-vector product. A position out of
        range raises an error, or gives a column of NaN if `index` is traced.

        Returns:
            An array of shape (n, len(index)).
        """
        return _columns(self, inputs.positions("index", index, self.shape[1]))

    @entry_point
    def diagonal(self) -> Array:
        """Computes the exact diagonal.

        For a matrix-free operator, each entry takes one matrix-vector product. `js.diagonal`
        estimates the diagonal from fewer products.

        Returns:
            An array of shape (min(n, m),).
        """
        return _diagonal(self)

    def own_diagonal(self) -> Array:
        """Hook: computes the diagonal. Subclasses that can read their entries override it."""

        def part(first: Any, count: int) -> Array:
            index = first + jnp.arange(count)
            return self.rows(index, 1)[jnp.arange(count), index]

        width = max(1, min(256, platform.work() // max(self.shape)))
        return blocks.fill(part, jnp.empty(0, self.dtype), 0, min(self.shape), width)

    def sketched(self, S: Sketch, axis: int) -> Array:
        """Computes S A for axis 0, or A Sᵀ for axis 1, where the sketch S has t rows.

        A matrix-free operator is multiplied from whichever side takes fewer products.

        Returns:
            An array of shape (t, m), or (n, t) for axis 1.
        """
        return through_products(S, self, axis)

    def linearized(self) -> "Operator":
        """Hook: returns the same matrix, with the work that its products share done in advance.

        A solver calls it once, before its iteration.
        """
        return self

    def weighted(self, weights: Array, axis: int) -> "Operator | None":
        """Hook: a copy whose stored rows (axis 0) or columns are multiplied by real weights."""
        return None

    def __add__(self, other: Any) -> "Operator":
        return _added(self, other, (1, 1))

    def __sub__(self, other: Any) -> "Operator":
        return _added(self, other, (1, -1))

    def __rsub__(self, other: Any) -> "Operator":
        return _added(self, other, (-1, 1))

    def __mul__(self, c: Any) -> "Operator":
        return _scaled(self, c)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, c: Any) -> "Operator":
        return _scaled(self, c, -1)

    def __neg__(self) -> "Operator":
        return self * -1

    def __matmul__(self, other: Any) -> Any:
        lazy = inputs.is_operator(other)
        return _multiplied(self, other) if lazy else self._product(other, 1)

    def __rmatmul__(self, other: Any) -> Any:
        lazy = inputs.is_operator(other)
        return _multiplied(other, self) if lazy else self._product(other, 0)

    @entry_point
    def _product(self, other: Any, axis: int) -> Array:
        other = other if isinstance(other, Sketch) else inputs.array("the other factor", other)
        if other.ndim > 2 or other.shape[axis - 1] != self.shape[axis]:
            first, second = (self.shape, other.shape) if axis else (other.shape, self.shape)
            raise ValueError(
                f"cannot multiply shapes {first} and {second}. The inner lengths must be equal, "
                f"and the other factor must be a vector or a matrix."
            )
        return _product(self, other, axis=axis)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"


@compiled
def _columns(A: Operator, index: Array) -> Array:
    inside = (index >= 0) & (index < A.shape[1])
    return jnp.where(inside, A.rows(index, 1).T, np.nan)


@compiled
def _diagonal(A: Operator) -> Array:
    return A.own_diagonal()


@compiled
def _product(A: Operator, other: Array | Sketch, *, axis: int) -> Array:
    if isinstance(other, Sketch):
        return A.sketched(other.T if axis else other, axis)
    if other.ndim == 1:
        return _product(A, jnp.expand_dims(other, axis), axis=axis).squeeze(axis)
    return A.matmat(other) if axis else A.rmatmat(other.conj().T).conj().T


@pytree
class Derived(Operator):
    """An operator that wraps `source`, and by default has its shape, dtype and kind of storage."""

    source: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def is_dense(self) -> bool:
        return self.source.is_dense

    @property
    def is_out_of_core(self) -> bool:
        return self.source.is_out_of_core

    @property
    def entries(self) -> int | None:
        return self.source.entries

    def linearized(self) -> Operator:
        return dataclasses.replace(self, source=self.source.linearized())  # type: ignore[type-var]


@pytree
class Adjoint(Derived):
    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[::-1]

    def product_cost(self, width: int = 1) -> int | None:
        return self.source.product_cost(width)

    @property
    def stored(self) -> Stored | None:
        found = self.source.stored
        return found and found._replace(transposed=not found.transposed)

    @property
    def H(self) -> Operator:
        return self.source

    def own_diagonal(self) -> Array:
        return self.source.own_diagonal().conj()

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        return self.source.gram_matrix(of_columns=not of_columns)

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.source.rows(index, 1 - axis).conj()

    def band(self, first: Any, count: int, axis: int = 0) -> Array:
        return self.source.band(first, count, 1 - axis).conj()

    def matmat(self, X: Array) -> Array:
        return self.source.rmatmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.source.matmat(Y)

    @entry_point
    def todense(self) -> Array:
        return self.source.todense().conj().T

    def sketched(self, S: Sketch, axis: int) -> Array:
        return self.source.sketched(S, 1 - axis).conj().T

    def weighted(self, weights: Array, axis: int) -> Operator | None:
        stored = self.source.weighted(weights, 1 - axis)
        return None if stored is None else stored.H


@pytree
class _Pair(Operator):
    """An operator made of two others: the base of `Sum` and `Composition`."""

    left: Operator
    right: Operator
    adjoints: bool = static()  # whether each is the other's adjoint

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return jnp.promote_types(self.left.dtype, self.right.dtype)

    def linearized(self) -> Operator:
        return type(self)(self.left.linearized(), self.right.linearized(), self.adjoints)

    def widened(self, X: Array) -> Array:
        return X.astype(jnp.result_type(X, self.dtype))


@pytree
class Sum(_Pair):
    @property
    def is_hermitian(self) -> bool:
        return self.adjoints or (self.left.is_hermitian and self.right.is_hermitian)

    def product_cost(self, width: int = 1) -> int | None:
        left, right = self.left.product_cost(width), self.right.product_cost(width)
        return left and right and left + right

    def matmat(self, X: Array) -> Array:
        return self.left.matmat(self.widened(X)) + self.right.matmat(self.widened(X))

    def rmatmat(self, Y: Array) -> Array:
        return self.left.rmatmat(self.widened(Y)) + self.right.rmatmat(self.widened(Y))

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.left.rows(index, axis) + self.right.rows(index, axis)

    def own_diagonal(self) -> Array:
        return self.left.own_diagonal() + self.right.own_diagonal()

    def trace_on(self, V: Array) -> Array:
        return self.left.trace_on(self.widened(V)) + self.right.trace_on(self.widened(V))

    @entry_point
    def todense(self) -> Array:
        return self.left.todense() + self.right.todense()


@pytree
class Composition(_Pair):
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
    """An operator made of `source` and a number c: the base of `Multiple` and `PlusIdentity`."""

    c: Array

    @property
    def dtype(self) -> np.dtype:
        return jnp.promote_types(self.source.dtype, self.c.dtype)

    @property
    def is_hermitian(self) -> bool:
        return self.source.is_hermitian and self.c.dtype.kind == "f"

    def product_cost(self, width: int = 1) -> int | None:
        return self.source.product_cost(width)


@pytree
class Multiple(_WithNumber):
    """The operator c A, for a number c."""

    def matmat(self, X: Array) -> Array:
        return self.c * self.source.matmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.c.conj() * self.source.rmatmat(Y)

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.c * self.source.rows(index, axis)

    def own_diagonal(self) -> Array:
        return self.c * self.source.own_diagonal()

    def trace_on(self, V: Array) -> Array:
        return self.c * self.source.trace_on(V)

    @entry_point
    def todense(self) -> Array:
        return self.c * self.source.todense()


@pytree
class PlusIdentity(_WithNumber):
    """A + c I, or A + diag(c) for a vector c."""

    def matmat(self, X: Array) -> Array:
        return self.source.matmat(X) + self.c[..., None] * X

    def rmatmat(self, Y: Array) -> Array:
        return self.source.rmatmat(Y) + self.c.conj()[..., None] * Y

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.source.rows(index, axis) + self._units(index)

    def own_diagonal(self) -> Array:
        return self.source.own_diagonal() + self.c

    @entry_point
    def todense(self) -> Array:
        return self.source.todense() + self._units(jnp.arange(self.shape[0]))

    def _units(self, index: Array) -> Array:
        return jnp.where(index[:, None] == jnp.arange(self.shape[0]), self.c, 0)


@pytree
class Conjugate(Derived):
    @property
    def is_hermitian(self) -> bool:
        return self.source.is_hermitian

    def product_cost(self, width: int = 1) -> int | None:
        return self.source.product_cost(width)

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


@functools.singledispatch
def from_data(data: Any) -> Operator:
    """Returns the operator for checked input. Each kind of storage registers its own class."""
    raise TypeError(f"no operator holds a {type(data).__name__}.")


from_data.register(Operator, lambda A: A)


def _operand(value: Any, name: str = "the other operand") -> Operator:
    """Returns one side of a sum or product as an operator, with NumPy data moved to the device.

    The data is moved once here, so that each product need not move it.
    """
    if inputs.is_operator(value):
        return from_data(inputs.operator(name, value, transient=False))
    data = inputs.short_axes(name, inputs.matrix(name, value))
    return jax.tree.map(jnp.asarray, from_data(inputs.loaded(name, data)))


@entry_point
def _added(A: Operator, other: Any, signs: tuple[int, int]) -> Operator:
    if type(other) is int and other == 0:  # as `sum` begins
        return A if signs[0] > 0 else -A
    if inputs.is_number(other):
        raise TypeError(
            f"cannot add the number {other} to an operator. For A + c I, use A.shifted(c)."
        )
    B = _operand(other)
    if A.shape != B.shape:
        raise ValueError(
            f"cannot add or subtract shapes {A.shape} and {B.shape}. Operators do not broadcast, "
            f"so the shapes must be equal."
        )
    A, B = (X if sign > 0 else -X for X, sign in zip((A, B), signs, strict=True))
    return Sum(A, B, _are_adjoints(A, B))


@entry_point
def _multiplied(first: Any, second: Any) -> Operator:
    A, B = _operand(first), _operand(second)
    if A.shape[1] != B.shape[0]:
        raise ValueError(
            f"cannot multiply shapes {A.shape} and {B.shape}. The inner lengths must be equal."
        )
    return Composition(A, B, _are_adjoints(A, B))


@entry_point
def _scaled(A: Operator, c: Any, power: int = 1) -> Operator:
    if not inputs.is_number(c):
        raise TypeError(
            f"an operator can be scaled only by one number, got {type(c).__name__} of shape "
            f"{getattr(c, 'shape', 'unknown')}. For the matrix product, use @."
        )
    return Multiple(A, jnp.asarray(inputs.number("the factor", c, A.dtype)) ** power)
