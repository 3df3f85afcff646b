"""The result types of `svd`, `eigh` and the related decompositions."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.display import summarized
from jsketch.execution import entry_point, pytree
from jsketch.linalg import dot, epsilon, reciprocal

ROUNDING = 50  # an error below this many epsilons of the largest value counts as rounding


def rounding_floor(values: Array) -> Array:
    """Returns the size below which one of these values, or an error in one, is only rounding."""
    return ROUNDING * epsilon(values) * abs(values).max(-1, keepdims=True)


def _expand(left: Array, values: Array, coupling: Array, right: Array) -> Array:
    """Returns the dense matrix left · (diag(values) + coupling) · right."""
    advice = "Multiply by the factors one at a time, in place of forming the dense matrix."
    inputs.dense_size("the product of the factors", (left.shape[-2], right.shape[-1]), advice)
    return dot(left * values[..., None, :] + dot(left, coupling), right)


@summarized
class _Unpacks:
    """A base class for results that unpack and index like a tuple of their factors."""

    def __iter__(self) -> Iterator[Array]:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


@pytree
class LowRank(_Unpacks):
    """A rank-k factorisation U diag(s) Vh of an (n, m) matrix, which unpacks as `U, s, Vh`.

    In a batch of results, each array has the batch axes in front of the shape given here.

    Attributes:
        U: the left singular vectors, as the orthonormal columns of an (n, k) array.
        s: the singular values in descending order, of shape (k,).
        Vh: the right singular vectors, conjugated, as the orthonormal rows of a (k, m) array. Signs
            are fixed so that the entry of largest magnitude in each row is real and positive.
        coupling: a (k, k) array of zeros that matters only to derivatives. Where singular values
            repeat, the derivatives of `U`, `s` and `Vh` cannot express a change that splits them.
            The derivative of `coupling` carries that change, so that `todense` has an exact one.
    """

    U: Array
    s: Array
    Vh: Array
    coupling: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.U, self.s, self.Vh))

    @entry_point
    def todense(self) -> Array:
        """Multiplies the factors out, to the dense matrix U diag(s) Vh.

        Under `grad`, prefer this method to `(U * s) @ Vh`, whose derivative is wrong where singular
        values repeat. A result of more than 2³¹ entries is refused.

        Returns:
            An array of shape (n, m).
        """
        return _expand(self.U, self.s, self.coupling, self.Vh)

    @entry_point
    def pinv(self) -> Array:
        """Computes the pseudo-inverse of U diag(s) Vh, as a dense matrix.

        Singular values up to 50 machine epsilons of the largest count as zero. A result of more
        than 2³¹ entries is refused.

        Returns:
            An array of shape (m, n).
        """
        inverse = reciprocal(self.s, rounding_floor(self.s))
        coupling = -inverse[..., :, None] * self.coupling * inverse[..., None, :]
        return _expand(self.Vh.conj().mT, inverse, coupling, self.U.conj().mT)


@pytree
class SVD(LowRank):
    """The result of `svd` or `power_iteration`: a `LowRank` with measures of its accuracy.

    It unpacks as `U, s, Vh`.

    Attributes:
        residuals: for each triplet (u, s, v), the norm of the stacked vector
            (A v − s u, Aᴴ u − s v), measured by products with A or with AᴴA. The shape is (k,). A
            true singular value lies within that distance of s.
        converged: a boolean, true if every singular value is within the tolerance `tol`.
    """

    residuals: Array
    converged: Array

    @property
    @entry_point
    def residual(self) -> Array:
        """The largest of the `residuals`, divided by the largest singular value."""
        return self.residuals.max(-1) * reciprocal(self.s[..., 0])


@pytree
class Eigenpairs(_Unpacks):
    """k eigenvalues and eigenvectors of an (n, n) Hermitian matrix, which unpack as `w, V`.

    In a batch of results, each array has the batch axes in front of the shape given here.

    Attributes:
        w: the eigenvalues, of shape (k,). The wanted end of the spectrum comes first, which by
            default is the largest magnitude.
        V: the eigenvectors, as the orthonormal columns of an (n, k) array. Signs are fixed so that
            the entry of largest magnitude in each column is real and positive.
        coupling: a (k, k) array of zeros that matters only to derivatives. Where eigenvalues
            repeat, the derivatives of `w` and `V` cannot express a change that splits them. The
            derivative of `coupling` carries that change, so that `todense` has an exact one.
    """

    w: Array
    V: Array
    coupling: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.w, self.V))

    @entry_point
    def todense(self) -> Array:
        """Multiplies the factors out, to the dense matrix V diag(w) Vᴴ.

        Under `grad`, prefer this method to multiplying `V` and `w` yourself, which gives a wrong
        derivative where eigenvalues repeat. A result of more than 2³¹ entries is refused.

        Returns:
            An array of shape (n, n).
        """
        return _expand(self.V, self.w, self.coupling, self.V.conj().mT)


@pytree
class Eigh(Eigenpairs):
    """The result of `eigh`: `Eigenpairs` with measures of their accuracy. It unpacks as `w, V`.

    Attributes:
        residuals: for each eigenpair (w, v), the norm of A v − w v, from fresh products with A. The
            shape is (k,). A true eigenvalue lies within that distance of w.
        converged: a boolean, true if every eigenvalue is within the tolerance `tol`.
    """

    residuals: Array
    converged: Array

    @property
    @entry_point
    def residual(self) -> Array:
        """The largest of the `residuals`, divided by the largest magnitude in `w`."""
        return self.residuals.max(-1) * reciprocal(jnp.abs(self.w).max(-1))
