"""Sizes that may be traced. One formula serves a size on the host and one inside a program."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import has_tracer, is_eager, itemwise, switch, while_loop
from jsketch.sketches import subkey

T = TypeVar("T")


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is traced. Otherwise NumPy, whose doubles hold any size."""
    return jnp if has_tracer(values) else np


def measured(name: str, summary: T) -> T:
    """What was computed from the matrix `name`, as doubles on the host unless it is traced."""
    if has_tracer(summary):
        return summary
    summary = jax.device_get(summary)
    inputs.require_finite(name, summary)
    return jax.tree.map(lambda x: np.asarray(x, np.float64), summary)  # type: ignore[no-any-return]


def whole(size: Any) -> Any:
    """The size rounded up: a Python integer, or an int32 that is its largest value for NaN."""
    if not has_tracer(size):
        return math.ceil(size)
    return jnp.where(size < 2.0**31, jnp.ceil(size).astype(np.int32), inputs.MAX_ROWS)


def ladder(top: int, fixed_cost: float, ratio: float) -> list[int]:
    """Static sizes up to `top`, for work that costs `fixed_cost` + t at a size t.

    Rounding t up to the next of them multiplies that cost by at most `ratio`, from 64 rows on.
    """
    rungs = [top]
    while (lower := max((rungs[-1] + fixed_cost) / ratio - fixed_cost, rungs[-1] / 8)) >= 64:
        rungs.append(min(rungs[-1] - 16, -(-int(lower) // 16) * 16))
    return rungs[::-1]


def on_rung(fn: Callable[[int], T], t: Any, rungs: Sequence[int]) -> T:
    """`fn(rows)` for the first rung with at least t rows, or else for the last."""
    index = (t > np.array(rungs[:-1], np.int32)).sum()
    return switch(index, [lambda rows=rows: fn(rows) for rows in rungs])  # type: ignore[misc]


def doubled(key: Array, t: Any, refused: Callable[[Array, Any], Any], draw: int) -> tuple[Any, Any]:
    """The first key and size that are not `refused`. Each try doubles the size, with a new key.

    `refused` must be false from some size below 2³¹ on. The new key is the old one's subkey `draw`.
    """
    if is_eager((key, t)):
        while refused(key, t):
            key, t = subkey(key, draw), 2 * t
        return key, t

    def again(last: tuple[Array, Array]) -> tuple[Array, Array]:
        words = inputs.key_words(subkey(last[0], draw))
        if inputs.is_typed_key(key):
            words = words[: len(jax.random.key_data(key))]
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key)), twice(last[1])
        return words[: len(key)], twice(last[1])

    def twice(t: Array) -> Array:
        return t + jnp.minimum(t, inputs.MAX_ROWS - t)

    return itemwise((key, t), lambda: while_loop(lambda last: refused(*last), again, (key, t)))
