"""How an eager call on dense data is run: with no copy, and with little compiling."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jsketch import inputs
from jsketch.kernels.runtime.borrowed import borrow, can_borrow, on_kernels
from jsketch.operators.base import Operator
from jsketch.operators.stored import DenseOperator
from jsketch.tracing import in_haste

T = TypeVar("T")


def in_place(fn: Callable[..., T], *args: Any, own_work: int | None = None, **static: Any) -> T:
    """`fn(*args, **static)`, with NumPy data in its operators borrowed, or else copied only once.

    `own_work` is the size of the arrays that XLA's own code would loop over. If that is little
    beside the data, which the kernels read, then optimising that code would never pay.
    """
    large = [A for A in args if isinstance(A, DenseOperator) and A.data.size > 2**16]
    if not large or not inputs.is_eager(args):
        return fn(*args, **static)
    # The kernels take real data, and mix no dtypes.
    dtypes = {x.dtype for x in args if isinstance(x, Operator) or _is_float_array(x)}
    suits = len(dtypes) == 1 and large[0].dtype.kind == "f" and on_kernels()
    hasty = suits and own_work is not None and large[0].data.size > max(2**21, 32 * own_work)
    with in_haste(hasty):
        result = fn(*(_lent(x, suits) if any(x is A for A in large) else x for x in args), **static)
    on_host = any(isinstance(A.data, np.ndarray) for A in large)
    return jax.block_until_ready(result) if on_host else result


def _is_float_array(x: Any) -> bool:
    return (
        isinstance(x, jax.Array | np.ndarray)
        and not inputs.is_typed_key(x)
        and x.dtype.kind in "fc"
    )


def _lent(A: DenseOperator, suits: bool) -> Operator:
    data: Any = A.data
    if not (suits and can_borrow(data)):
        return DenseOperator(jax.device_put(data)) if isinstance(data, np.ndarray) else A
    return (
        DenseOperator(borrow(data)) if data.flags.c_contiguous else DenseOperator(borrow(data.T)).H
    )


def host_view(A: Operator) -> np.ndarray | None:
    """Concrete dense data as a NumPy array, if the work is on one CPU and that takes no copy."""
    if isinstance(A, DenseOperator) and jax.default_backend() == "cpu" and jax.device_count() == 1:
        return np.asarray(A.data)
    return None
