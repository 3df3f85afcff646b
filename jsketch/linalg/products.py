"""Dense products at full precision."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jsketch.kernels.products import tall

Map = Callable[[Array], Array]


def dot(A: Array, B: Array) -> Array:
    """Returns A B at full precision, which GPUs and TPUs must be asked for."""
    return tall.product(A, B) if A.ndim == B.ndim == 2 else jnp.matmul(A, B, precision="highest")


def inner(A: Array, B: Array) -> Array:
    """Returns Aᴴ B, for matrices A and B."""
    return tall.adjoint_product(A, B)


def column_dots(A: Array, B: Array) -> Array:
    """Returns the real part of the inner product of each column of A with that column of B.

    One long column goes through `inner`, because XLA is slow to sum it.
    """
    lone = A.shape[1] == 1 and len(A) > 2**14
    return (inner(A, B)[0] if lone else (A.conj() * B).sum(0)).real


def gram(A: Array) -> Array:
    """Returns Aᴴ A. Use it only where no derivative is needed."""
    return tall.gram_matrix(A) if A.shape[1] > 16 else inner(A, A)


def project_out(Q: Array, Y: Array) -> Array:
    """Returns (I − Q Qᴴ) Y, the part of Y outside the span of the orthonormal Q."""
    return Y - dot(Q, inner(Q, Y))
