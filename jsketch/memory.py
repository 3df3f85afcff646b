"""The user's limit on work buffers."""

import contextlib
from typing import Any

from jsketch import inputs
from jsketch.execution import platform


def work_limit(entries: int) -> contextlib.AbstractContextManager[Any]:
    """Returns a context manager that lowers the size of jsketch's work buffers, to save memory.

    The limit applies to the calls that are made or traced inside the `with` block. jsketch
    processes a long axis in blocks of about one buffer, and all the items of a `vmap` share that
    buffer. The default size is 2²⁸ entries on a GPU, 2²⁴ on a TPU and 2²² on a CPU. A smaller
    buffer means more blocks, and so more time. The limit changes no sketch's matrix, and changes
    results only by rounding.

    Args:
        entries: the most array elements (not bytes) in one buffer, from 4096 to 2³¹ − 1. A call
            holds several buffers at once.

    Returns:
        A context manager.

    Example:
        >>> with js.work_limit(2**16):
        ...     (js.gaussian(key, 100, 10_000) @ jnp.ones(10_000)).shape
        (100,)
    """
    return platform.changed(limit=inputs.integer("entries", entries, least=4096))
