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
    """Exactly `x @ w`, whose backward pass keeps a t-row sketch of `x` in place of `x`.

    The gradient for `x` is exact. That for `w` is the unbiased estimate (S x)ᴴ(S g), where g is
    the gradient for the result. Forward mode gives the transpose of the same linear map, so its
    tangent is exact for a change of `x`, and unbiased but very noisy for a change of `w`.

    Args:
        key: a PRNG key. Use a new one at each step and for each layer.
        x: (..., d). All leading axes together are the rows that are sketched. A sparse matrix or
            an operator is kept as it is, and then both gradients are exact.
        w: (d, m), or (d,).
        t: the number of rows to keep. With as many as `x` has, both gradients are exact.
        sketch: a function `(key, t, d) -> Sketch`. The default is `sparse_sign`.
        precision: as in `jnp.matmul`. None is JAX's own default, as for `x @ w`.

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
    """S x, at the width of x. Its sums could overflow float16."""
    kept = apply(S, x.reshape(-1, x.shape[-1]), axis=0)
    return kept.astype(jnp.bfloat16 if x.dtype == np.float16 else x.dtype)


@compiled
def _spread(S: Sketch, kept: Array, dw: Array, like: Array) -> Array:
    """Sᵀ (S x) dw. Its transpose needs only `kept` and the key."""
    dtype = inputs.float_dtype("x", like.dtype)
    precision = inputs.product_precision.value
    small = jax.lax.dot(kept, dw, precision=precision, preferred_element_type=dtype)
    return apply(S.T, small, axis=0).astype(like.dtype).reshape(like.shape)
