"""Compiled functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, overload

import jax
import numpy as np

from jsketch.execution import platform
from jsketch.execution.entry import at_top_level
from jsketch.execution.host import is_eager, snapshot
from jsketch.execution.meshes import with_automatic_axes
from jsketch.execution.programs import Program
from jsketch.execution.rewriting import has_checks

Args = ParamSpec("Args")
T = TypeVar("T")
MOST_PROGRAMS = 256


class Untraceable:
    """A node of a pytree whose use needs concrete arguments, such as the reader of a file."""


@overload
def compiled(fn: Callable[Args, T]) -> Callable[Args, T]: ...
@overload
def compiled(*, in_stages: bool) -> Callable[[Callable[Args, T]], Callable[Args, T]]: ...
def compiled(fn: Any = None, *, in_stages: bool = False) -> Any:
    """Jits `fn`. Positional arguments are data, and keyword-only ones are static.

    Given out-of-core data, `fn` runs in Python instead, one operation at a time.

    Args:
        in_stages: set this if `fn` only joins other compiled functions. An eager call then runs
            `fn` in Python, so a fallback is compiled only when it is needed.
    """
    if fn is None:
        return functools.partial(compiled, in_stages=in_stages)
    jitted = _jit(fn)

    @functools.wraps(fn)
    def call(*args: Any, **static: Any) -> Any:
        leaves = jax.tree_util.tree_leaves(args, _is_marked)
        kinds = set(map(type, leaves))
        # A user's function may shard what it computes, wherever its arguments lie.
        if at_top_level() and Program not in kinds:
            with platform.placed_as(leaves):
                return run(args, static, leaves, kinds)
        return run(args, static, leaves, kinds)

    def run(args: Any, static: dict[str, Any], leaves: list[Any], kinds: set[type]) -> Any:
        traced = any(issubclass(kind, jax.core.Tracer) for kind in kinds)
        untraceable = any(issubclass(kind, Untraceable) for kind in kinds)
        if untraceable or (in_stages and not traced and is_eager()):
            with jax.core.eval_context():
                return fn(*args, **static)
        if any(issubclass(kind, np.ndarray) for kind in kinds):
            # An eager derivative may keep an argument, and use it later outside any entry point.
            args = jax.tree.map(_on_device if traced and is_eager() else snapshot, args)
        if Program in kinds:
            programs = tuple(x for x in leaves if type(x) is Program)
            own = functools.partial(_jit_for(fn, programs, tuple(static.items())), **static)
            checked = at_top_level() and any(has_checks(x.jaxpr) for x in programs)
            return _raising(own, args) if checked else own(*args)
        return jitted(*args, **static)

    return call


def _raising(fn: Callable[..., T], args: Any) -> T:
    """Calls `fn` so that a user's `checkify.check` raises, as it would without our `jit`."""
    from jax.experimental import checkify

    error, result = checkify.checkify(fn)(*args)
    error.throw()
    return result  # type: ignore[no-any-return]


def _on_device(x: Any) -> Any:
    x = snapshot(x)
    return jax.device_put(x) if isinstance(x, np.ndarray) and x.dtype != jax.float0 else x


def _is_marked(node: Any) -> bool:
    return isinstance(node, (Untraceable, Program))


@functools.lru_cache(MOST_PROGRAMS)
def _jit_for(fn: Callable[..., Any], *_: Any) -> Callable[..., Any]:
    """Jits `fn` for given user functions. Their number has no limit, so the cache is bounded."""
    return _jit(fn)


def _jit(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Jits `fn` with explicit mesh axes made automatic, so no algorithm names its shardings."""
    parameters = inspect.signature(fn).parameters.values()

    @functools.wraps(fn)
    def automatic(*args: Any, **static: Any) -> Any:
        return with_automatic_axes(functools.partial(fn, **static), *args)

    names = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    return jax.jit(automatic, static_argnames=names)
