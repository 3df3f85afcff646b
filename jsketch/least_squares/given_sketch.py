"""The preconditioner from a sketch that the user gives, and that may be arbitrarily poor.

The stopping tests need A P to be well conditioned, and only a sketch of our own can show that. So
our factor P still gives the rank, the null space and the scales. The user's sketch is then factored
in the basis A P, where its singular values are its distortions of the range of A.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.kernels.products import small
from jsketch.least_squares.normal_equations import is_wide
from jsketch.least_squares.preconditioner import Factor
from jsketch.least_squares.sketching import NNZ
from jsketch.linalg import dot, inner, magnitude
from jsketch.operators import DenseOperator, Operator
from jsketch.sketches import Sketch, sparse_sign
from jsketch.sketches.arguments import given_sketch

_MOST_DISTORTION = 100  # the stopping tests then err by at most its square root


def checked_sketch(sketch: Any, key: Array, t: Any, eps: Any, tall: Operator) -> Sketch | None:
    """The sketch that the arguments `sketch` and `t` of `lstsq` ask for, if any."""
    if sketch is None and t is None:
        return None
    if eps is not None:
        raise ValueError(
            "eps holds only for the sketch that lstsq chooses, so it cannot go with sketch or t. "
            "To solve the problem sketched by S, use lstsq(key, S @ A, S @ b)."
        )
    n, d = tall.shape
    t = None if t is None else inputs.integer("t", t)
    sketch = functools.partial(sparse_sign, nnz=NNZ) if sketch is None else sketch
    S = given_sketch(sketch, key, t, n, default_t=max(64, 6 * d))
    inputs.dense_size("the sketch of A", (S.shape[0], d), "Use a smaller t.")
    return S


def from_sketch(S: Sketch, A: Operator, b: Array, ridge: Array, ours: Factor) -> Factor:
    """`ours`, with the preconditioner and the first solution that S gives."""
    P = ours.inverse
    d = len(P)
    B = (A.H if is_wide(A) else A).sketched(S, 0).astype(P.dtype)
    rhs = B[:, :0] if is_wide(A) else DenseOperator(b).sketched(S, 0)
    B = jnp.vstack([dot(B, P), jnp.sqrt(ridge) * P])
    both = jnp.hstack([B, jnp.pad(rhs, ((0, d), (0, 0)))])
    top = small.r_factor(both / magnitude(B))[:d]
    U, s, V = small.svd(top[:, :d])

    least = s[jnp.maximum(ours.rank, 1) - 1]
    embeds = (s[0] < _MOST_DISTORTION * least) | (ours.rank == 0)
    s = jnp.where(s[0] == 0, 1, jnp.maximum(s, s[0] / _MOST_DISTORTION))
    inverse = dot(P, V / s)
    middle = jnp.sqrt(s[0] * s[jnp.maximum(ours.rank, 1) - 1])
    return ours._replace(
        # Rotating back by V keeps the columns past the rank zero.
        inverse=jnp.where(jnp.arange(d) < ours.rank, dot(inverse * middle, V.conj().T), 0),
        solution=dot(inverse, inner(U, top[:, d:])),
        resolved=ours.resolved & embeds,
        products=ours.products + d,
    )
