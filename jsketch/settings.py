"""Keeps JAX's debugging settings from changing what the library does."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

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
_current = operator.attrgetter(*_NEEDED)
_HARMLESS = {  # a transfer guard is None until it is set
    tuple(guard if "guard" in name else value for name, (_, value) in _NEEDED.items())
    for guard in (None, "allow")
}


def isolated(fn: Callable[Args, T]) -> Callable[Args, T]:
    """Runs `fn` under JAX's default settings, and restores the caller's afterwards.

    It belongs on whatever is entered from outside: public functions, and the derivative and
    lowering rules that JAX calls later.
    """

    @functools.wraps(fn)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> T:
        if _current(jax.config) in _HARMLESS:
            return fn(*args, **kwargs)
        with contextlib.ExitStack() as stack:
            for setter, value in _NEEDED.values():
                stack.enter_context(setter(value))
            return fn(*args, **kwargs)

    return call
