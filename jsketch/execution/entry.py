"""Entry points: the JAX settings that a call runs under, and the cleanups when it returns."""

import contextlib
import contextvars
import functools
import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import find_top_trace

Args = ParamSpec("Args")
T = TypeVar("T")

# The algorithms broadcast, mix real with complex, take NumPy input, and let a factorisation
# fail with NaN before they fall back on another. Each setting, and the value that allows that:
_NEEDED: dict[str, tuple[Any, Any]] = {
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow"),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow"),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow"),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, "allow"),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_disable_jit": (jax.disable_jit, False),
}
_NOT_THE_CALLER = "jsketch", "jax", "sklearn", "contextlib"
_current = operator.attrgetter(*_NEEDED)
_HARMLESS = {  # a transfer guard is None until it is set
    tuple(guard if "guard" in name else value for name, (_, value) in _NEEDED.items())
    for guard in (None, "allow")
}


_cleanups: contextvars.ContextVar[list[Callable[[], None]]] = contextvars.ContextVar("cleanups")
with jax.core.eval_context():
    _NO_TRANSFORMATION = find_top_trace(())


def entry_point(fn: Callable[Args, T]) -> Callable[Args, T]:
    """Marks a function that is called from outside: a public one, or a rule that JAX calls later.

    The function runs under JAX's default settings. If it reads the caller's memory with no copy, it
    waits for its result, and that access ends whether the function returns or raises.
    """

    @functools.wraps(fn)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> T:
        if _current(jax.config) not in _HARMLESS:
            with contextlib.ExitStack() as stack:
                for setter, value in _NEEDED.values():
                    stack.enter_context(setter(value))
                return call(*args, **kwargs)
        if jax.debug_key_reuse.value and at_top_level():  # else JAX checks the caller's program
            with jax.debug_key_reuse(False):
                return call(*args, **kwargs)
        cleanups: list[Callable[[], None]] = []
        outer = _cleanups.set(cleanups)
        try:
            result = fn(*args, **kwargs)
            return jax.block_until_ready(result) if cleanups else result
        finally:
            _cleanups.reset(outer)
            if cleanups:
                with contextlib.ExitStack() as stack:  # ends them all, even if one raises
                    for end in cleanups:
                        stack.callback(end)

    return call


def derivative_rule(function: jax.custom_jvp) -> Callable[[Callable[..., Any]], Any]:
    """Registers a JVP rule. The tangent of a constant argument arrives as a `SymbolicZero`.

    An array of zeros would turn to NaN in a function whose slope is infinite there, such as a
    distance at two equal points.
    """
    return lambda rule: function.defjvp(entry_point(rule), symbolic_zeros=True)


def warn(message: str, category: type[Warning]) -> None:
    """Issues a warning that points at the user's line, however deep in jsketch and JAX it arose."""
    level = 1
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, level)


def at_top_level() -> bool:
    """Whether no `jit`, `vmap` or `grad` encloses this code, so that nothing will run it later."""
    return find_top_trace(()) is _NO_TRANSFORMATION


def ends_with_call() -> bool:
    """Whether work that starts now will be over when the enclosing entry point returns."""
    return _cleanups.get(None) is not None and at_top_level()


def on_exit(end: Callable[[], None]) -> None:
    """Has the enclosing entry point wait for its result, and then call `end`."""
    _cleanups.get().append(end)
