"""How results print."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_SHOWN = 4  # leading entries of a vector


def summary(result: Any, **replaced: Any) -> str:
    """Returns a repr with a line for each field: a number, a vector's first values, or a shape."""
    names = getattr(result, "_fields", None) or [f.name for f in dataclasses.fields(result)]
    fields = {name: getattr(result, name) for name in names if name != "coupling"} | replaced
    lines = "".join(f"  {name}={_brief(x)},\n" for name, x in fields.items() if x is not None)
    return f"{type(result).__name__}(\n{lines})"


def summarized(cls: type[T]) -> type[T]:
    """Makes `summary` the repr of a result class."""
    setattr(cls, "__repr__", summary)  # noqa: B010
    return cls


def is_readable(x: Any) -> bool:
    """Whether `x` is an array whose values this process can see."""
    if isinstance(x, jax.Array):
        return not isinstance(x, jax.core.Tracer) and not x.is_deleted() and x.is_fully_addressable
    return isinstance(x, np.ndarray | np.generic)


def _brief(x: Any) -> str:
    if isinstance(x, dict):
        return "{" + ", ".join(f"{name!r}: {_brief(item)}" for name, item in x.items()) + "}"
    if not hasattr(x, "dtype"):
        return repr(x)
    kind = f"{x.dtype}{list(x.shape)}"
    if x.ndim > 1 or not is_readable(x):
        return kind
    entries = np.asarray(x).ravel()[:_SHOWN].tolist()
    text = ", ".join(str(e) if isinstance(e, int) else f"{e:.5g}" for e in entries)
    return f"{kind} [{text}{', ...' * (x.size > _SHOWN)}]" if x.ndim else text
