"""Makes a sketch of a matrix that the user holds."""

import jax
import jax.numpy as jnp

from jsketch import inputs
from jsketch.execution import entry_point
from jsketch.inputs.sparse import from_sparse
from jsketch.sketches.base import Sketch, stored
from jsketch.types import ArrayLike


@entry_point
def as_sketch(M: ArrayLike) -> Sketch:
    """Wraps a real matrix of your own as a `Sketch`, to use wherever a built-in sketch goes.

    The sketch holds a copy of `M`, and a sparse matrix stays sparse. `M` is not rescaled, so
    estimates made with the sketch are unbiased only if E[MᵀM] = I. `S.values` gives the stored
    entries and `S.with_values` replaces them, so that they can be trained. The dtype of `S @ A`
    follows the dtype of `A`, not of `M`.

    Args:
        M: a real (t, d) matrix, dense or sparse, which may be traced. If `M` is already a `Sketch`,
            it is returned unchanged.

    Returns:
        A `Sketch` of shape (t, d). Its `values` have shape (t, d) if `M` is dense. If `M` is
        sparse, they are a vector with one number for each stored entry.

    Example:
        >>> S = js.as_sketch([[1.0, 1.0, 0.0], [0.0, 0.0, -1.0]])
        >>> (S @ jnp.array([1.0, 2.0, 3.0])).tolist()
        [3.0, -3.0]
    """
    if isinstance(M, Sketch):
        return M
    # `inputs.matrix` would pad the entries, by an amount that depends on earlier calls.
    matrix = inputs.short_axes("M", inputs.matrix("M", from_sparse("M", M) or M))
    inputs.require_real("M", matrix)
    return stored(jax.tree.map(lambda x: jnp.asarray(inputs.loaded("M", x)), matrix))
