"""Batches of dense matrices, and of results fitted to them. Each leading axis becomes a `vmap`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import snapshot
from jsketch.inputs.arrays import array, data, is_operator, leaf
from jsketch.inputs.sparse import Sparse

Args = ParamSpec("Args")
T = TypeVar("T")
_CARRIED = ("b", "shift", "start", "preconditioner")  # arguments that differ between items
_SIZED_BY_DATA = ("error", "variance")


def batched(fn: Callable[Args, T]) -> Callable[Args, T]:
    """Lets the argument `A` of a public function be a dense array of shape (..., n, m)."""
    signature = inspect.signature(fn)
    position = list(signature.parameters).index("A")

    @functools.wraps(fn)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> T:
        stack = _stack(args[position] if len(args) > position else kwargs.get("A"))
        if stack is None:
            return fn(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        uncapped = "max_k" in signature.parameters and given.get("max_k") is None
        for name in _SIZED_BY_DATA:
            if uncapped and given.get(name) is not None:
                raise ValueError(
                    f"{name}= could give each matrix of a batch a different rank, and A is a batch "
                    f"of shape {stack.shape}. Give max_k too, so that all the results have one "
                    f"shape. Or give k instead, or loop over the batch."
                )
        own = {name: _carried(name, given.get(name), stack.shape) for name in _CARRIED}
        own = {name: x for name, x in own.items() if x is not None} | {"A": stack}
        return _over(stack.ndim - 2, lambda own: fn(**given | own))(own)  # type: ignore[call-arg,no-any-return]

    return call


def _over(axes: int, fn: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps `fn` in one `vmap` for each of `axes` leading axes."""
    return _over(axes - 1, jax.vmap(fn)) if axes else fn


def _stack(A: Any) -> Array | None:
    """Returns A as an array if it is dense and has batch axes, or None. Half precision is kept."""
    if not isinstance(A, list | tuple) and len(getattr(A, "shape", ())) <= 2:
        return None
    A = data("A", A, convert=False, item=2)
    if isinstance(A, Sparse) or A.ndim <= 2:
        return None
    is_float = jnp.issubdtype(A.dtype, jnp.floating)
    return snapshot(leaf("A", A)) if is_float else array("A", A, item=2)


def _carried(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Checks an argument that may differ between items. Returns None if all the items share it."""
    batch = shape[:-2]
    if value is None or (name == "shift" and leaf(name, value).ndim == 0):
        return None
    if name == "preconditioner" and len(getattr(value, "shape", ())) <= 2:
        return None
    wanted = ", ".join(map(str, batch))
    if name == "preconditioner" and is_operator(value):
        if value.shape != shape:
            raise ValueError(
                f"{name} must be one operator, or a batch of the shape {shape}, to match A; got "
                f"shape {value.shape}."
            )
        return value
    if hasattr(value, "coupling"):
        if (found := value.coupling.shape[:-2]) != batch:
            raise ValueError(
                f"{name} must be a batch of results of shape {batch}, to match A of shape {shape}; "
                f"got a batch of shape {found}."
            )
        return value
    value = value.x if hasattr(value, "residual_norm") else value
    value = leaf(name, value) if 0 in batch else array(name, value)
    n = shape[-1] if name == "start" else shape[-2]
    if value.shape[: len(batch) + 1] != (*batch, n) or value.ndim > len(shape) - (name == "shift"):
        other = "be one number" if name == "shift" else f"({wanted}, {n}, p)"
        raise ValueError(
            f"{name} must have shape ({wanted}, {n}) or {other}, to match A of shape {shape}; got "
            f"{value.shape}. To share one {name} across the batch, expand it with "
            f"jnp.broadcast_to, or map over A alone with jax.vmap."
        )
    return value


def for_each_fit(
    fn: Callable[[Any, Any], Array], fit: Any, batch: tuple[int, ...], name: str, points: Any
) -> Array:
    """Maps `fn(fit, points)` over a batch of fits. Points with no batch axes go to every fit."""
    points = points if is_operator(points) else data(name, points, item=1)
    if len(points.shape) <= 2:
        return _over(len(batch), lambda fit: fn(fit, points))(fit)  # type: ignore[no-any-return]
    if points.shape[:-2][: len(batch)] != batch:
        wanted = ", ".join(map(str, batch))
        raise ValueError(
            f"{name} must have shape ({wanted}, points, length) to match a batch of fits of shape "
            f"{batch}, or no batch axes; got {points.shape}."
        )
    return _over(len(batch), fn)(fit, array(name, points, item=1))  # type: ignore[no-any-return]
