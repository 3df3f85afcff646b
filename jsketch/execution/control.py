"""Control flow that works alike on one device, on any mesh and in `shard_map`.

Outside any transformation, loops and branches run in Python, so a step may read a file,
and a branch is compiled only if it is taken. `batching.py` has the fallbacks.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch.execution import platform
from jsketch.execution.entry import at_top_level
from jsketch.execution.meshes import vary, varying_axes

T = TypeVar("T")
# Older versions of JAX drop the custom rules inside a scan when they take its second derivative.
SCAN_KEEPS_RULES = jax.__version_info__ >= (0, 12)


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _vary_like(tree: T, like: T) -> T:
    return jax.tree.map(lambda x, y: vary(x, varying_axes(y)), tree, like)


def _settled(step: Callable[[T], T], state: T) -> T:
    """Returns `state` varying over the mesh axes that later states do, as `shard_map` requires."""
    while _in_shard_map():
        before = [varying_axes(x) for x in jax.tree.leaves(state)]
        state = _vary_like(state, jax.eval_shape(step, state))
        if before == [varying_axes(x) for x in jax.tree.leaves(state)]:
            break
    return state


def _selected(which: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(which, x, y), if_true, if_false)


def while_loop(
    keep_going: Callable[[T], Any], step: Callable[[T], T], state: T, *, stride: int = 1
) -> T:
    """Runs `state = step(state)` while `keep_going(state)`, and returns the last state.

    An accelerator waits for the host at each test, so it takes `stride` steps between tests. Steps
    past the end are computed and dropped, so the result is the same.
    """
    if at_top_level():
        while keep_going(state):
            state = step(state)
        return state
    if stride > 1 and not platform.is_cpu():

        def if_going(_: Array, last: T) -> T:
            return _selected(keep_going(last), step(last), last)

        return while_loop(keep_going, lambda last: repeat(stride, if_going, last), state)
    if _in_shard_map():  # devices may stop at different steps, and then the whole state varies
        axes = varying_axes(jax.eval_shape(keep_going, _settled(step, state)))
        state = _settled(step, jax.tree.map(lambda x: vary(x, axes), state))
    return lax.while_loop(keep_going, lambda s: _vary_like(step(s), s), state)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any, **options: Any
) -> tuple[T, Any]:
    state = _settled(lambda s: step(s, jax.tree.map(lambda x: x[0], xs))[0], state)

    def typed(s: T, x: Any) -> tuple[T, Any]:
        new, out = step(s, x)
        return _vary_like(new, s), out

    return lax.scan(typed, state, xs, **options)


def repeat(count: int, step: Callable[[Array, T], T], state: T) -> T:
    """Runs `state = step(i, state)` for `i` in `range(count)`, differentiably in both modes."""
    if count <= 1:
        return step(jnp.int32(0), state) if count else state
    return scan(lambda s, i: (step(i, s), None), state, jnp.arange(count, dtype=jnp.int32))[0]


def cond(
    which: Any, if_true: Callable[[], T], if_false: Callable[[], T], *, cheap: bool = False
) -> T:
    """Runs one branch. An accelerator runs both if they are `cheap` next to a wait for the host."""
    if at_top_level():
        return if_true() if which else if_false()
    if cheap and not platform.is_cpu():
        return _selected(which, if_true(), if_false())
    if not _in_shard_map():
        return lax.cond(which, if_true, if_false)
    shapes = jax.tree.leaves((which, jax.eval_shape(if_true), jax.eval_shape(if_false)))
    axes = frozenset().union(*map(varying_axes, shapes))

    def varied(branch: Callable[[], T]) -> Callable[[], T]:
        return lambda: jax.tree.map(lambda x: vary(x, axes), branch())

    return lax.cond(which, varied(if_true), varied(if_false))
