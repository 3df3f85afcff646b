"""Random probes of a Hermitian matrix: its scale, a test of its symmetry, and standard errors."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import stop_gradient
from jsketch.kernels.products import small
from jsketch.linalg import epsilon, inner, magnitude, norm, square, unit_columns
from jsketch.operators import DenseOperator, Operator
from jsketch.operators.derived import Scaled
from jsketch.sketches import normal

# Draws of a key. Those from zero up belong to the rounds of a preconditioner.
CHECK, PROBES, MIXING, LEVEL = range(2**31, 2**31 + 4)


def unit_scale(key: Array, A: Operator, *, check: bool = True) -> Array:
    """Returns a power of two near the longest row's length, or with `check` NaN unless A = Aᴴ.

    Rows are judged at their own scale, so that one large entry hides nothing in the others.
    """
    check = check and not A.is_hermitian
    by_rows = A.product_cost() is not None
    A = stop_gradient(A)
    Z = normal(key, (A.shape[0], 4), A.dtype, CHECK)
    image = A.matmat(Z if check and by_rows else Z[:, :2])
    size = magnitude(image)
    if not check:
        return size
    agree = _rows_agree if by_rows else _forms_agree
    return jnp.where(agree(Scaled(A, size), Z, image / size), size, np.nan)


def _rows_agree(A: Operator, Z: Array, image: Array) -> Array:
    """Whether each row of A − Aᴴ is small beside A's off-diagonal row, or is only rounding."""
    diagonal = A.own_diagonal()[:, None] * Z
    allowed = 4e-3 * _lengths(image - diagonal) + 3e-5 * _lengths(diagonal) + 8 * epsilon(Z)
    return (_lengths(image - A.rmatmat(Z)) <= allowed).all()


def is_hermitian(M: Array) -> Array:
    """Whether M passes the test of `_rows_agree`. It reads the entries, and needs Mᵢᵢ > 0."""
    entries, differences = small.asymmetry(M).real
    return (differences <= 4e-3**2 * abs(entries) + 3e-5**2).all()


def _forms_agree(A: Operator, Z: Array, image: Array) -> Array:
    """Whether D A D is Hermitian on random vectors, for a D that cuts down the long rows.

    It needs no product with Aᴴ, which a matrix-free A may lack.
    """
    lengths = jnp.maximum(_lengths(image), 1e3 * epsilon(Z))
    D = jnp.maximum(lengths, jnp.exp(jnp.log(lengths).mean()))[:, None] ** -0.5
    image = D * A.matmat(D * Z)
    G = inner(Z, image)
    return abs(G - G.conj().T).max() <= 1e-3 * norm(image)


def _lengths(rows: Array) -> Array:
    return jnp.sqrt(square(rows).sum(1))


def formed(key: Array, A: Operator) -> Array:
    """Returns A as a dense matrix, or NaN if it is not Hermitian."""
    M = A.todense()
    return M if A.is_hermitian else M + 0 * unit_scale(key, DenseOperator(M))


def directions(key: Array, A: Operator, count: int) -> Array:
    """Returns uniform unit vectors. Unlike random signs, they are orthogonal to no eigenvector."""
    return unit_columns(normal(key, (A.shape[0], count), A.dtype, PROBES))


def standard_error(samples: Array) -> Array:
    """Returns the standard error of the mean of independent quadratic forms.

    The factor makes two standard errors cover the truth nine times in ten, even for χ²₁, the most
    skewed such form.
    """
    m = len(samples) - 1
    spread = norm(samples - samples.mean())
    return spread * (1 + 3.4 / m + 7.5 / m**2) / (m * (m + 1)) ** 0.5 if m else spread + np.inf
