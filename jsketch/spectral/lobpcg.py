"""The leading eigenvectors of AᴴA by LOBPCG (Knyazev, 2001).

It converges almost as fast as block Krylov while keeping only three blocks. The basis
stays orthonormal as in Duersch et al. (2018), so converged and zero directions are harmless.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.kernels.products import small
from jsketch.linalg import descending_eigh, dot, extend_basis, inner, norm, root, square
from jsketch.operators import Operator
from jsketch.sketches import subkey
from jsketch.tracing import while_loop


class _State(NamedTuple):
    steps: Array
    unfinished: Array
    basis: Array  # the Ritz vectors, then the last step
    image: Array
    residual: Array


def lobpcg(
    key: Array,
    A: Operator,
    start: Array,
    unfinished: Callable[[Array, Array], Array],
    max_steps: Any,
) -> tuple[Array, Array]:
    """Iterates from `start` while `unfinished(singular values, residual norms of AᴴA)`.

    Returns the Ritz vectors, largest value first, and the number of products with AᴴA.
    """
    width = start.shape[1]

    def step(state: _State) -> _State:
        W = extend_basis(subkey(key, state.steps), state.basis, state.residual)
        basis, image = jnp.hstack([state.basis, W]), jnp.hstack([state.image, A.gram(W)])
        H = inner(basis, image)
        # In the first two steps some columns are still zero, and must not be chosen.
        unused = (square(basis).sum(0) < 0.5) * jnp.maximum(
            abs(H).max(), jnp.finfo(H.dtype).tiny ** 0.25
        )
        values, Y = descending_eigh(H - jnp.diag(unused))
        kept, rest = Y[:, :width], Y[:, width:]
        # Of the other Ritz vectors, keep the combinations that the old ones had a part in.
        Y = jnp.hstack([kept, dot(rest, small.qr(rest[:width].conj().T)[0])])
        basis, image, values = dot(basis, Y), dot(image, Y), values[:width]
        residual = image[:, :width] - basis[:, :width] * values
        more = unfinished(root(values), norm(residual, 0))
        return _State(state.steps + 1, more, basis, image, residual)

    zeros = jnp.zeros((len(start), 2 * width), start.dtype)
    state = _State(jnp.int32(0), jnp.bool(True), zeros, zeros, start)
    state = while_loop(lambda s: s.unfinished & (s.steps < max_steps), step, state)
    return state.basis[:, :width], state.steps
