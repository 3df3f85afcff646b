"""The `precision=` and `dtype=` arguments."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import has_tracer

FULL = lax.Precision.HIGHEST
_HALF_ROUNDING = 2.0**-7  # of bfloat16, the coarsest type that a device rounds products to
_MARGIN = 4  # an error bound must be this many roundings wide for them not to matter

# The precision of a sketch's products, for code traced inside `with product_precision(...)`.
product_precision = jax.make_user_context(FULL)


@functools.cache
def _canonical(value: Any) -> Any:
    """Returns the single precision that `lax.dot` makes of this `precision=` argument."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32)
    (product,) = jax.make_jaxpr(functools.partial(lax.dot, precision=value))(matrix, matrix).eqns
    found = product.params["precision"]
    # Which operand is which differs from step to step, so a pair stands for its higher half.
    return max(found, key=lambda p: p.value) if isinstance(found, tuple) else found


def at_precision(value: Any, eps: Any = None) -> contextlib.AbstractContextManager[Any]:
    """Returns a context in which a sketch's products use the precision `value`.

    Full precision is used instead if `eps` is traced, or so small that rounding could exceed it.
    """
    if value is None:
        return contextlib.nullcontext()
    try:
        precision = _canonical(tuple(value) if isinstance(value, list) else value)
    except (TypeError, ValueError):
        raise ValueError(
            f"precision must be None, 'default', 'high', 'highest' or another value that "
            f"jax.lax.dot takes; got {value!r}."
        ) from None
    may_be_small = has_tracer(eps) or (eps and eps < _MARGIN * _HALF_ROUNDING)
    return product_precision(FULL if may_be_small else precision)


def result_dtype(dtype: Any) -> np.dtype | None:
    """Checks the `dtype=` argument for a result, which may be None."""
    if dtype is None:
        return None
    try:
        inexact = jnp.issubdtype(dtype := np.dtype(dtype), jnp.inexact)
    except TypeError:
        inexact = False
    if not inexact:
        raise TypeError(f"dtype must be a floating-point or complex type, got {dtype}.")
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def reachable_in(dtype: np.dtype | None, eps: Any) -> Any:
    """Returns `eps`, after checking that a result in `dtype` can be that accurate.

    An `eps` that is too small raises an error if it is concrete, and becomes NaN if it is traced.
    """
    if dtype is None or eps is None:
        return eps
    least = _MARGIN * float(jnp.finfo(dtype).eps)
    if has_tracer(eps):
        return jnp.where(eps < least, np.nan, eps)
    if eps < least:
        raise ValueError(
            f"dtype {dtype} rounds too coarsely for eps={eps}. Use a wider dtype, or an eps of at "
            f"least {least:.2g}."
        )
    return eps


def for_result(name: str, A: Any, dtype: np.dtype | None) -> Any:
    """Checks that the result's `dtype` suits A, and returns A.

    An array is widened to double precision if `dtype` is double. An operator is left unchanged.
    """
    if dtype is None:
        return A
    if A.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(
            f"dtype must be complex, since {name} is complex; got {dtype}. Pass a complex dtype, "
            f"or leave dtype out."
        )
    if jnp.finfo(dtype).bits < 64 or not hasattr(A, "astype"):
        return A
    wide = np.dtype(np.complex128 if A.dtype.kind == "c" else np.float64)
    return A if A.dtype == wide else A.astype(wide)


def as_result(x: Array, dtype: np.dtype | None) -> Array:
    return x if dtype is None else x.astype(dtype)
