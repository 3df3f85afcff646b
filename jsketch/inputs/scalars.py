"""Checks for arguments that are sizes, tolerances and options."""

import inspect
import math
import operator
from collections.abc import Sequence
from numbers import Number
from typing import Any, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import stop_gradient

T = TypeVar("T")
MAX_COLUMNS = 2**40
MAX_ROWS = 2**31 - 1
_MAX_DENSE = 2**31
_LIMIT_NAMES = {MAX_COLUMNS: "2**40", MAX_ROWS: "2**31 - 1"}

# Inside `with padded_to(rows)`, t may be traced, and sketches get that many rows.
padded_to = jax.make_user_context(None)


def _require_static(name: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be known when compiling, got a traced value. Close over a Python value, "
            f"or list the argument in static_argnames of jax.jit."
        )


def _ndim(value: Any) -> int | None:
    """Returns `np.ndim(value)`, or None for an unknown object, which NumPy might index forever."""
    known = isinstance(value, Sequence | Number) or hasattr(value, "__array__")
    return np.ndim(value) if known else None


def _require_integer(name: str, value: Any) -> None:
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(
            f"{name} must be one integer, got a traced {jax.typeof(value)}. Pass a scalar with an "
            f"integer dtype."
        )


def integer(name: str, value: Any, *, least: int = 1, most: Any = MAX_ROWS) -> int:
    """Checks that `value` is a static integer in `[least, most]`, and returns a Python int."""
    if type(value) is not int:
        _require_static(name, value)
        try:
            if isinstance(value, bool | np.bool_):
                raise TypeError
            value = operator.index(value)
        except TypeError:
            raise TypeError(f"{name} must be an integer, got {value!r}. Pass an int.") from None
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    if value > most:
        raise ValueError(f"{name} is {value}, past the limit of {_LIMIT_NAMES.get(most, most)}.")
    return value


def length(name: str, value: Any) -> int:
    """Checks the length of an axis that a sketch reduces, which may be up to 2**40."""
    return integer(name, value, most=MAX_COLUMNS)


def sketch_rows(t: Any) -> tuple[int, Array | None]:
    """Checks `t`. Returns the rows to allocate, and the traced number of rows in use, or None."""
    if isinstance(t, Array) and padded_to.value is not None:
        _require_integer("t", t)
        return padded_to.value, t  # type: ignore[return-value]
    return integer("t", t), None


def position(name: str, value: Array) -> Array:
    """Checks a traced column number, and returns it as two 32-bit words, low word first."""
    _require_integer(name, value)
    high = value >> 32 if value.dtype.itemsize > 4 else value & 0
    return jnp.stack([value, high]).astype(np.uint32)


def rank(k: Any, shape: tuple[int, ...], name: str = "k") -> int:
    k = integer(name, k)
    if k > min(shape):
        raise ValueError(
            f"{name} must be at most {min(shape)} for shape {shape}, got {k}. A rank cannot exceed "
            f"the shorter side of the matrix."
        )
    return k


def sizes(ts: Any) -> np.ndarray:
    """Checks that `ts` is a non-empty list of sketch sizes, and returns an int32 array."""
    _require_static("ts", ts)
    if _ndim(ts) != 1 or not len(ts):
        raise ValueError(f"ts must be a non-empty list of sizes, got {ts!r}.")
    return np.array([integer("each of ts", t) for t in np.asarray(ts).tolist()], np.int32)


def numbers(name: str, values: Any) -> list[Any]:
    """Checks that `values` is a non-empty list of real numbers, and returns Python numbers."""
    for value in jax.tree.leaves(values):
        _require_static(name, value)
    if _ndim(values) != 1 or not len(values) or np.asarray(values).dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a non-empty list of real numbers, got {values!r}.")
    return [np.asarray(value).item() for value in values]


def size_or_error(t: Any, eps: Any, delta: Any) -> tuple[Any, float]:
    """Checks that exactly one of `t` and `eps` is given, and returns `eps` and `delta`."""
    if (t is None) == (eps is None):
        raise ValueError(
            f"give exactly one of t and eps; got t={t} and eps={eps}. Give t to fix the sketch "
            f"size, or eps to let jsketch choose a size that meets that error."
        )
    return None if eps is None else traced_fraction("eps", eps), fraction("delta", delta)


def shape(value: Any) -> tuple[int, int]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"shape must be a pair (rows, columns), got {value!r}.")
    return integer("each entry of shape", value[0]), integer("each entry of shape", value[1])


def inner_length(x: tuple[int, ...], y: tuple[int, ...]) -> int:
    """Checks that shapes `x` and `y` can be multiplied, and returns their shared length."""
    if x[-1] != y[0]:
        raise ValueError(
            f"X has shape {x} and Y has shape {y}, but X needs as many columns as Y has rows."
        )
    return y[0]


def square(name: str, shape: tuple[int, int]) -> int:
    """Checks that `shape` is square, and returns the order of the matrix."""
    if shape[0] != shape[1]:
        raise ValueError(f"{name} must be square, got shape {shape}.")
    return shape[0]


def axis(value: Any, shape: tuple[int, ...]) -> int:
    """Checks an axis of an array of this shape, and returns it as a non-negative number."""
    value = integer("axis", value, least=-MAX_ROWS)
    if not -len(shape) <= value < len(shape):
        raise ValueError(
            f"axis {value} does not exist in an array of shape {shape}. Give an axis from "
            f"{-len(shape)} to {len(shape) - 1}."
        )
    return value % len(shape)


def fraction(name: str, value: Any) -> float:
    """Checks that `value` is static and strictly between 0 and 1, and returns a Python float."""
    if type(value) is not float:
        _require_static(name, value)
        if _ndim(value) != 0 or np.asarray(value).dtype.kind not in "fiu":
            raise TypeError(f"{name} must be a number between 0 and 1, got {value!r}.")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}.")
    return float(value)


def traced_fraction(name: str, value: Any) -> Any:
    """Checks a number strictly between 0 and 1 that may be traced, and drops its derivative.

    A traced value outside (0, 1) cannot raise, so it becomes NaN.
    """
    value = stop_gradient(value)
    if not isinstance(value, jax.core.Tracer):
        return fraction(name, value)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"{name} must be one number between 0 and 1, got a traced {jax.typeof(value)}. Pass a "
            f"floating-point scalar, or map over several with jax.vmap."
        )
    value = value.astype(jnp.promote_types(value.dtype, np.float32))
    return jnp.where((value > 0) & (value < 1), value, np.nan)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {type(value).__name__}.")


def can_take(fn: Any, count: int) -> bool:
    """Whether `fn` accepts `count` positional arguments, as far as its signature shows."""
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):
        return callable(fn)
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def optimizer(name: str, value: Any) -> Any:
    if not (hasattr(value, "init") and hasattr(value, "update")):
        raise TypeError(
            f"{name} must be an optax optimizer such as optax.adam(1e-2), got {value!r}."
        )
    return value


def choice(name: str, value: T, literal: Any) -> T:
    """Checks that `value` is one of the strings of the `Literal` type `literal`, and returns it."""
    choices = get_args(literal)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def dense_size(what: str, shape: tuple[int, ...], advice: str) -> None:
    """Refuses a dense result that is too large to be what the caller meant."""
    if math.prod(shape) > _MAX_DENSE:
        raise ValueError(
            f"{what} would have shape {shape}, past the limit of 2**31 entries. {advice}"
        )


def square_size(n: int) -> None:
    """Refuses a dense n × n matrix, such as a Gram matrix or a triangular factor, if too large."""
    dense_size("this method's dense matrix", (n, n), "Use an iterative method, or a lower rank.")
