"""Sketches both factors of a product, and can keep a dominant subspace exact (deflation)."""

import jax.numpy as jnp
from jax import Array

from jsketch.execution import compiled, platform
from jsketch.linalg import dot, magnitude, norm, reciprocal
from jsketch.operators import Operator
from jsketch.sketches import Sketch, sparse_sign, subkey
from jsketch.sketches.application import apply
from jsketch.sketches.dense import Independent
from jsketch.spectral.svd import exact_svd


def dominant_subspace(key: Array, X: Operator, Y: Operator, *, k: int) -> Array | None:
    """Returns a (d, k) basis near the top right singular vectors of X and Yᴴ, or None if k is 0."""
    return _dominant_subspace(subkey(key, 0), X, Y, k=k) if k else None


@compiled
def _dominant_subspace(key: Array, X: Operator, Y: Operator, *, k: int) -> Array:
    """Finds the basis from a small pilot sketch of each factor and one product with the factor."""
    d = X.shape[1]
    pilot = sparse_sign(key, 2 * k + 16, d)

    def reach(A: Operator) -> Array:
        sketched = A.sketched(pilot, 1)
        image = A.rmatmat(exact_svd(sketched, min(k + 8, *sketched.shape)).U)
        image = image / magnitude(image)
        return image * reciprocal(norm(image))  # the error is relative to each factor's norm

    both = jnp.hstack([reach(X), reach(Y.H)])
    return exact_svd(jnp.pad(both, ((0, 0), (0, max(0, k - both.shape[1])))), k).U


def _sketched(S: Sketch, X: Operator, Y: Operator) -> tuple[Array, Array]:
    """Returns X Sᵀ and S Y.

    Generating the entries of a dense sketch costs more than multiplying narrow factors by them, so
    such factors are stacked and sketched in one pass.
    """
    n, d = X.shape
    m = Y.shape[1]
    dense = X.is_dense and Y.is_dense
    narrow = n + m <= S.shape[0] and (n + m) * d <= platform.work()
    if isinstance(S, Independent) and dense and narrow and X.dtype == Y.dtype:
        both = apply(S, jnp.hstack([X.todense().T, Y.todense()]), axis=0)
        return both[:, :n].T, both[:, n:]
    return X.sketched(S, 1), Y.sketched(S, 0)


def factors(S: Sketch, X: Operator, Y: Operator, Q: Array | None) -> tuple[Array, Array]:
    """Returns the two small factors whose product estimates XY.

    They are X Sᵀ and S Y. With a basis Q to deflate, they are [XQ, X(I − QQᴴ)Sᵀ] and [QᴴY; S(I −
    QQᴴ)Y].
    """
    left, right = _sketched(S, X, Y)
    if Q is None:
        return left, right
    XQ = X.matmat(Q)
    QY = Y.rmatmat(Q).conj().T
    SQ = apply(S, Q, axis=0)
    return jnp.hstack([XQ, left - dot(XQ, SQ.conj().T)]), jnp.vstack([QY, right - dot(SQ, QY)])
