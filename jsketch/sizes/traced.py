"""Helpers that let one size formula serve both concrete values and traced values."""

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
    """Returns `jax.numpy` if any value is traced, and else NumPy, whose doubles hold any size."""
    return jnp if has_tracer(values) else np


def measured(name: str, summary: T) -> T:
    """Checks that a summary of the matrix `name` is finite, and returns it as NumPy doubles.

    A traced summary is returned unchanged.
    """
    if has_tracer(summary):
        return summary
    summary = jax.device_get(summary)
    inputs.require_finite(name, summary)
    return jax.tree.map(lambda x: np.asarray(x, np.float64), summary)  # type: ignore[no-any-return]


def whole(size: Any) -> Any:
    """Rounds a size up to an integer. A traced size is an int32, which is 2³¹ − 1 for NaN."""
    if not has_tracer(size):
        return math.ceil(size)
    return jnp.where(size < 2.0**31, jnp.ceil(size).astype(np.int32), inputs.MAX_ROWS)


def ladder(top: int, fixed_cost: float, ratio: float) -> list[int]:
    """Returns the ascending static sizes (rungs), up to `top`, to which a traced size rounds up.

    The work at size t costs `fixed_cost` + t. From 64 rows on, rounding t up to the next rung
    multiplies that cost by at most `ratio`.
    """
    rungs = [top]
    while (lower := max((rungs[-1] + fixed_cost) / ratio - fixed_cost, rungs[-1] / 8)) >= 64:
        rungs.append(min(rungs[-1] - 16, -(-int(lower) // 16) * 16))
    return rungs[::-1]


def on_rung(fn: Callable[[int], T], t: Any, rungs: Sequence[int]) -> T:
    """Returns `fn(rows)` for the smallest of `rungs` that is at least t, or for the largest."""
    index = (t > np.array(rungs[:-1], np.int32)).sum()
    return switch(index, [lambda rows=rows: fn(rows) for rows in rungs])  # type: ignore[misc]


def doubled(key: Array, t: Any, refused: Callable[[Array, Any], Any], draw: int) -> tuple[Any, Any]:
    """Doubles t, with a new key each time, until `refused(key, t)` is false. Returns both.

    `refused` must be false from some size below 2³¹ on. Each new key is `subkey(key, draw)`.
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
