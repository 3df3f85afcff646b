"""Builds operators from functions, losses, arrays and other libraries' operators."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jsketch import inputs
from jsketch.operators.base import Operator
from jsketch.operators.function import FunctionOperator, Traced
from jsketch.operators.stored import DenseOperator, SparseOperator
from jsketch.sketches import Sketch

Matvec = Callable[[Array], Array]


def as_operator(name: str, A: Any) -> Operator:
    """Checks any matrix-like argument, and gives it the `Operator` interface."""
    if isinstance(A, Operator):
        return A
    if hasattr(A, "in_structure"):
        return _from_lineax(A)
    if callable(A) or inputs.is_operator(A):
        raise TypeError(
            f"{name} must be an array or an operator, got {type(A).__name__}. "
            f"Wrap a JAX function with js.operator(matvec, shape)."
        )
    A = inputs.matrix(name, A)
    return SparseOperator(A) if isinstance(A, inputs.Sparse) else DenseOperator(A)


def _sketch_of(S: Sketch, A: Any, axis: int) -> Array:
    A = as_operator("A", A)
    return A @ S.T if inputs.axis(axis, A.shape) else A.__rmatmul__(S)


Sketch.on_operator = _sketch_of


def _from_lineax(A: Any) -> Operator:
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), A.in_structure())
    flat, unravel = ravel_pytree(zeros)
    shape = A.out_size(), A.in_size()
    return operator(lambda x: ravel_pytree(A.mv(unravel(x)))[0], shape, dtype=flat.dtype)


def _trace(
    name: str, fn: Matvec, shape: tuple[int, int], dtype: np.dtype
) -> tuple[Traced, np.dtype]:
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one vector, got {type(fn).__name__}.")
    traced, out = Traced.of(fn, shape[1], dtype)
    if getattr(out, "shape", None) != shape[:1]:
        raise ValueError(
            f"{name} must map shape {shape[1:]} to shape {shape[:1]}, but it returned "
            f"{getattr(out, 'shape', type(out).__name__)}. Check the operator's shape."
        )
    return traced, inputs.float_dtype(name, jnp.result_type(out.dtype, dtype))


def operator(
    matvec: Matvec, shape: tuple[int, int], *, rmatvec: Matvec | None = None, dtype: Any = None
) -> Operator:
    """A matrix given by its product with a vector.

    Gradients flow to whatever the functions close over.

    Args:
        matvec: a linear JAX function from shape `(m,)` to `(n,)`. It is run under `vmap`.
        shape: `(n, m)`.
        rmatvec: the product with the conjugate transpose. It is derived when not given.
        dtype: the dtype of the vectors. The default is that of the arrays that `matvec`
            closes over, or JAX's default float if there are none.

    Example:
        >>> A = js.operator(jnp.cumsum, (3, 3))
        >>> (A.H @ jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """
    n, m = inputs.shape(shape)
    given = inputs.float_dtype("dtype", np.dtype(np.float32 if dtype is None else dtype))
    forward, scalar = _trace("matvec", matvec, (n, m), given)
    if dtype is None and not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in forward.captured):
        scalar = np.promote_types(scalar, inputs.real_dtype(None))
    if scalar != given:
        forward, _ = _trace("matvec", matvec, (n, m), scalar)
    backward = None if rmatvec is None else _trace("rmatvec", rmatvec, (m, n), scalar)[0]
    return FunctionOperator(forward, backward, (n, m), scalar)


def hessian(loss: Callable[[Any], Array], params: Any) -> Operator:
    """The Hessian of `loss` at `params`, as an operator on the flattened pytree.

    A product costs a few gradient evaluations. Vectors are in the order of
    `jax.flatten_util.ravel_pytree(params)`.

    Args:
        loss: a function from a pytree like `params` to a real scalar.
        params: a pytree of real floating-point arrays.

    Example:
        >>> H = js.hessian(lambda p: (p["w"] ** 4).sum(), {"w": jnp.array([1.0, 2.0])})
        >>> (H @ jnp.ones(2)).tolist()
        [12.0, 48.0]
    """
    dtypes = {jnp.result_type(leaf) for leaf in jax.tree.leaves(params)}
    if not dtypes or not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        raise TypeError(
            f"params must hold real floating-point arrays, got dtypes {sorted(map(str, dtypes))}. "
            f"Let loss close over the others."
        )
    flat, unravel = ravel_pytree(params)
    point = inputs.array("params", flat)
    gradient = jax.grad(lambda x: loss(unravel(x.astype(flat.dtype))))

    def product(v: Array) -> Array:
        return jax.jvp(gradient, (point,), (v,))[1]

    return operator(product, (flat.size, flat.size), rmatvec=product, dtype=point.dtype)
