"""What every algorithm may ask of a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.kernels.runtime import blocks
from jsketch.settings import isolated
from jsketch.sketches import Sketch
from jsketch.sketches.application import through_products
from jsketch.tracing import compiled, pytree


class Operator:
    """A matrix known through its products. It is a pytree whose leaves are its data.

    `A @ X`, `Y @ A`, `S @ A` and `A @ S.T` work as for an array. `A + B`, `A - B`, `-A`, `c * A`,
    `A / c` and `A @ B` of two operators give an operator, and form nothing. One side of a sum may
    be an array, dense or sparse.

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
    def entries(self) -> int | None:
        """Hook: how many stored entries a product reads, or None if its cost is unknown."""
        return None

    @property
    def effort(self) -> int | None:
        """Hook: the multiply-adds that take as long as a product with one vector.

        It is None unless rows and the diagonal can be read without products.
        """
        return None

    @property
    def is_hermitian(self) -> bool:
        """Whether it is known, from how it was built, to be its own conjugate transpose."""
        return False

    def matmat(self, X: Array) -> Array:
        """A X, for a matrix X."""
        raise NotImplementedError

    def rmatmat(self, Y: Array) -> Array:
        """Aᴴ Y, for a matrix Y."""
        raise NotImplementedError

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return self if self.is_hermitian else Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return _algebra().Conjugate(self.H) if self.dtype.kind == "c" else self.H

    def shifted(self, c: Any) -> "Operator":
        """A + c I, for a number `c`, which may be traced."""
        return _algebra().shifted(self, c)

    def gram(self, X: Array) -> Array:
        """Aᴴ A X."""
        return self.rmatmat(self.matmat(X))

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        """Hook: Aᴴ A, or else A Aᴴ. It is not differentiable."""
        A, like = self if of_columns else self.H, jnp.empty((self.shape[of_columns], 0), self.dtype)

        def columns(first: Any, count: int) -> Array:
            return A.gram(jax.nn.one_hot(first + jnp.arange(count), len(like), dtype=A.dtype).T)

        return blocks.fill(columns, like, 1, len(like), max(8, blocks.WORK // max(A.shape)))

    @isolated
    def todense(self) -> Array:
        """The matrix, from one product for each entry of its shorter side."""
        inputs.dense_size("the dense operator", self.shape, "Use its products instead.")
        n, m = self.shape
        identity = jnp.eye(min(n, m), dtype=self.dtype)
        return self.matmat(identity) if m <= n else self.rmatmat(identity).conj().T

    def rows(self, index: Array, axis: int = 0) -> Array:
        """The rows at these positions, dense. With `axis=1`, those of the transpose."""
        units = jax.nn.one_hot(index, self.shape[axis], dtype=self.dtype).T
        return self.matmat(units).T if axis else self.rmatmat(units).conj().T

    @isolated
    def columns(self, index: Any) -> Array:
        """`A[:, index]`, for a list of positions. Of a matrix-free A, each takes a product."""
        return _columns(self, inputs.positions("index", index, self.shape[1]))

    @isolated
    def diagonal(self) -> Array:
        """The exact diagonal. Of a matrix-free A, each entry takes a product."""
        return _diagonal(self)

    def own_diagonal(self) -> Array:
        """Hook: the diagonal."""

        def part(first: Any, count: int) -> Array:
            index = first + jnp.arange(count)
            return self.rows(index, 1)[jnp.arange(count), index]

        width = max(1, min(256, blocks.WORK // max(self.shape)))
        return blocks.fill(part, jnp.empty(0, self.dtype), 0, min(self.shape), width)

    def sketched(self, S: Sketch, axis: int) -> Array:
        """S A for axis 0 and A Sᵀ for axis 1, in as few products as either order allows."""
        return through_products(S, self, axis)

    def __add__(self, other: Any) -> "Operator":
        return _algebra().added(self, other, (1, 1))

    def __sub__(self, other: Any) -> "Operator":
        return _algebra().added(self, other, (1, -1))

    def __rsub__(self, other: Any) -> "Operator":
        return _algebra().added(self, other, (-1, 1))

    def __mul__(self, c: Any) -> "Operator":
        return _algebra().scaled(self, c)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, c: Any) -> "Operator":
        return _algebra().scaled(self, c, -1)

    def __neg__(self) -> "Operator":
        return self * -1

    def __matmul__(self, other: Any) -> Any:
        lazy = inputs.is_operator(other)
        return _algebra().multiplied(self, other) if lazy else self._product(other, 1)

    def __rmatmul__(self, other: Any) -> Any:
        lazy = inputs.is_operator(other)
        return _algebra().multiplied(other, self) if lazy else self._product(other, 0)

    @isolated
    def _product(self, other: Any, axis: int) -> Array:
        other = other if isinstance(other, Sketch) else inputs.array("the other factor", other)
        if other.ndim > 2 or other.shape[axis - 1] != self.shape[axis]:
            first, second = (self.shape, other.shape) if axis else (other.shape, self.shape)
            raise ValueError(f"cannot multiply shapes {first} and {second}.")
        return _product(self, other, axis=axis)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"


def _algebra() -> Any:
    """Imported late, since its classes derive from `Operator`."""
    from jsketch.operators import algebra

    return algebra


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
    def entries(self) -> int | None:
        return self.source.entries


@pytree
class Adjoint(Derived):
    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[::-1]

    @property
    def effort(self) -> int | None:
        return self.source.effort

    @property
    def H(self) -> Operator:
        return self.source

    def own_diagonal(self) -> Array:
        return self.source.own_diagonal().conj()

    def gram_matrix(self, *, of_columns: bool = True) -> Array:
        return self.source.gram_matrix(of_columns=not of_columns)

    def rows(self, index: Array, axis: int = 0) -> Array:
        return self.source.rows(index, 1 - axis).conj()

    def matmat(self, X: Array) -> Array:
        return self.source.rmatmat(X)

    def rmatmat(self, Y: Array) -> Array:
        return self.source.matmat(Y)

    @isolated
    def todense(self) -> Array:
        return self.source.todense().conj().T

    def sketched(self, S: Sketch, axis: int) -> Array:
        return self.source.sketched(S, 1 - axis).conj().T
