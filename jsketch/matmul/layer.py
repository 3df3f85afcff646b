"""A linear layer that keeps a sketch of its input for the backward pass."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jsketch import inputs
from jsketch.execution import compiled, derivative_rule, entry_point, placed_like
from jsketch.operators import as_operator
from jsketch.sketches import Sketch, SketchMaker, build, sparse_sign
from jsketch.sketches.application import apply
from jsketch.types import ArrayLike, MatrixLike, PrecisionLike


@entry_point
def sketched_dot(
    key: Array,
    x: MatrixLike,
    w: ArrayLike,
    *,
    t: int,
    sketch: SketchMaker | None = None,
    precision: PrecisionLike = None,
) -> Array:
    """Computes `x @ w` exactly, but saves only a t-row sketch of `x` for the backward pass.

    Use it in a linear layer to cut the memory that activations take, when `x` has far more rows
    than the gradient needs. The gradient with respect to `x` is exact. The gradient with respect to
    `w` is the unbiased estimate (S x)ᴴ(S g), where S is the sketch and g is the gradient with
    respect to the result. Its noise is about as large as with a batch of t rows.

    Forward mode uses the transpose of the same linear map. So a tangent is exact for a change of
    `x`, and unbiased but very noisy for a change of `w`.

    Args:
        key: a PRNG key. Use a new key at each step and for each layer, or the error repeats.
        x: the layer's input, of shape (..., d). All leading axes together count as the rows to
            sketch. A sparse matrix or an operator is not sketched, and then both gradients are
            exact.
        w: the weights, of shape (d, m) or (d,).
        t: the number of rows to save. If `x` has no more than t rows, both gradients are exact.
        sketch: the family of the sketch, as a function `(key, t, d) -> Sketch`. The default is
            `sparse_sign`.
        precision: the precision of the products, given as for `jnp.matmul`. None is JAX's own
            default, which `x @ w` also uses.

    Returns:
        An array of shape (..., m), or (...) for a vector `w`.

    Example:
        >>> x, w = jnp.ones((4, 128, 64)), jnp.ones((64, 10))
        >>> y, backward = jax.vjp(lambda w: js.sketched_dot(key, x, w, t=32), w)
        >>> bool((y == x @ w).all()), max(kept.shape for kept in jax.tree.leaves(backward))
        (True, (32, 64))
    """
    key = inputs.key(key)
    t = inputs.integer("t", t)
    x = as_operator("x", x) if inputs.is_operator(x) else inputs.data("x", x, convert=False, item=2)
    x, w = inputs.layer(x, w)
    S = build(sparse_sign if sketch is None else sketch, key, t, math.prod(x.shape[:-1]) or 1)
    with inputs.at_precision(precision):
        precision = None if precision is None else inputs.product_precision.value
    if not isinstance(x, Array | np.ndarray):
        out = as_operator("x", x.as_row() if isinstance(x, inputs.Sparse) else x) @ w
        return out.reshape(*x.shape[:-1], *w.shape[1:])
    if t >= S.shape[1]:
        return jnp.matmul(x, w, precision=precision)
    return _dot(S, x, w, precision)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _dot(S: Sketch, x: Array, w: Array, precision: Any) -> Array:
    return jnp.matmul(x, w, precision=precision)


@derivative_rule(_dot)
def _dot_jvp(precision: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    S, x, w = primals
    _, dx, dw = tangents
    out = _dot(S, x, w, precision)
    changes = []
    if not isinstance(dx, SymbolicZero):
        changes.append(jnp.matmul(dx, w, precision=precision))
    if not isinstance(dw, SymbolicZero):
        with inputs.product_precision(precision):
            # Without the barrier, XLA may put off the sketch and keep x until the backward pass.
            out, kept = jax.lax.optimization_barrier((out, _kept(S, x)))
            changes.append(placed_like(_spread(S, kept, dw, out), out))
    return out, functools.reduce(jnp.add, changes) if changes else jnp.zeros_like(out)


@compiled
def _kept(S: Sketch, x: Array) -> Array:
    """Returns S x in the dtype of x, but in bfloat16 for float16, where the sums could overflow."""
    kept = apply(S, x.reshape(-1, x.shape[-1]), axis=0)
    return kept.astype(jnp.bfloat16 if x.dtype == np.float16 else x.dtype)


@compiled
def _spread(S: Sketch, kept: Array, dw: Array, like: Array) -> Array:
    """Returns Sᵀ (S x) dw, where `kept` is S x. The backward pass needs only `kept` and the key."""
    dtype = inputs.float_dtype("x", like.dtype)
    precision = inputs.product_precision.value
    small = jax.lax.dot(kept, dw, precision=precision, preferred_element_type=dtype)
    return apply(S.T, small, axis=0).astype(like.dtype).reshape(like.shape)
