"""A branch that each item of a `vmap` takes for itself, and the derivatives of such control flow.

The tangent of `unless` or `itemwise` wraps the same control flow around the tangent of the inner
computation. The transpose does likewise. Both recompute the forward values that they need.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.interpreters import ad

from jsketch.execution import platform
from jsketch.execution.batching import (
    Vmaps,
    itemwise,
    pending_primitive,
    split_operands,
    under_vmaps,
    unless,
    where_pending,
)
from jsketch.execution.control import cond
from jsketch.execution.entry import entry_point
from jsketch.execution.host import has_tracer

T = TypeVar("T")


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """Returns `branches[index]()`. Even under `vmap`, only the branches taken cost time.

    A derivative runs the chosen branch again, so that nothing is stored for the other branches.
    """
    if not has_tracer(index) or len(branches) == 1:
        return branches[0 if len(branches) == 1 else int(index)]()
    branches = [jax.checkpoint(branch, prevent_cse=False) for branch in branches]

    def among(first: int, last: int) -> T:
        if first == last:
            return branches[first]()
        middle = (first + last) // 2
        return cond(index <= middle, lambda: among(first, middle), lambda: among(middle + 1, last))

    if platform.is_cpu():
        return itemwise(index, lambda: among(0, len(branches) - 1))
    # An accelerator takes several items at once, so it gathers those of each branch in turn.
    result = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(branches[0]))
    for place, branch in enumerate(branches):
        result = unless(index != place, result, branch)
    return result  # type: ignore[no-any-return]


def _with(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    given = dict(zip(places, new, strict=True))
    return [given.get(place, value) for place, value in enumerate(values)]


def _floats(jaxpr: ClosedJaxpr) -> list[int]:
    """Returns the indices of the jaxpr's floating-point results, which have derivatives."""
    return [i for i, t in enumerate(jaxpr.out_avals) if jnp.issubdtype(t.dtype, np.inexact)]


def _as_function_of(jaxpr: ClosedJaxpr, arguments: list[Any], places: list[int]) -> Any:
    """Returns a function from the arguments at `places` to the jaxpr's floating-point results."""

    def run(*values: Array) -> list[Array]:
        results = jax.core.eval_jaxpr(jaxpr.jaxpr, (), *_with(arguments, places, values))
        return [results[i] for i in _floats(jaxpr)]

    return run


def _item_data(arguments: list[Any], is_item_data: tuple[bool, ...]) -> list[Array]:
    return [
        x for x, is_data in zip(arguments, is_item_data, strict=True) if is_data and x is not None
    ]


@entry_point
def _jvp(primals: Any, tangents: Any, *, jaxpr: ClosedJaxpr, vmaps: Vmaps, **params: Any) -> Any:
    results = pending_primitive.bind(*primals, jaxpr=jaxpr, vmaps=vmaps, **params)
    given, arguments = split_operands(primals, jaxpr)
    given_changes, changes = split_operands(tangents, jaxpr)
    floats = _floats(jaxpr)
    moving = [i for i, change in enumerate(changes) if type(change) is not ad.Zero]
    old = [ad.instantiate_zeros(given_changes[1 + i]) for i in floats] if given else []

    def item(given: list[Array], *operands: Array) -> list[Array]:
        arguments, changes = list(operands[: -len(moving) or None]), operands[len(jaxpr.in_avals) :]
        run = _as_function_of(jaxpr, arguments, moving)
        values = tuple(arguments[i] for i in moving)
        return where_pending(
            given[0] if given else None,
            given[1:],
            lambda: jax.jvp(run, values, changes)[1],
            _item_data(arguments, params["is_item_data"]),
        )

    axes = tuple((True, *mapped, *(mapped[i] for i in moving)) for mapped in vmaps)
    with platform.settings(params["settings"]):
        found = under_vmaps(item, axes)(given[:1] + old, *arguments, *(changes[i] for i in moving))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, _with(zeros, floats, found)


@entry_point
def _transpose(
    cotangents: Any, *operands: Any, jaxpr: ClosedJaxpr, vmaps: Vmaps, **params: Any
) -> list[Any]:
    given, arguments = split_operands(operands, jaxpr)
    linear = [i for i, x in enumerate(arguments) if ad.is_undefined_primal(x)]
    types = [jaxpr.in_avals[i] for i in linear]

    def item(pending: list[Array], cotangents: list[Array], *known: Any) -> Any:
        run = _as_function_of(jaxpr, list(known), linear)
        pulled = functools.partial(
            where_pending,
            fn=lambda: jax.linear_transpose(run, *types)(cotangents),
            data=_item_data(list(known), params["is_item_data"]),
        )
        if not pending:
            return [], pulled(None, None)
        kept = [jnp.where(pending[0], 0, x) for x in cotangents]
        return kept, pulled(pending[0], tuple(jnp.zeros(t.shape, t.dtype) for t in types))

    known = _with(arguments, linear, [None] * len(linear))
    cotangents = [ad.instantiate_zeros(cotangents[i]) for i in _floats(jaxpr)]
    with platform.settings(params["settings"]):
        each = under_vmaps(item, tuple((True, True, *mapped) for mapped in vmaps))
        kept, found = each(given[:1], cotangents, *known)
    # An argument that the items of one vmap share gets the sum of their cotangents.
    shared = [tuple(axis for axis, mapped in enumerate(vmaps) if not mapped[i]) for i in linear]
    found = [x.sum(axes) for x, axes in zip(found, shared, strict=True)]
    old = [x if ad.is_undefined_primal(y) else None for x, y in zip(kept, given[1:], strict=True)]
    return [None] * bool(given) + old + _with([None] * len(arguments), linear, found)


ad.primitive_jvps[pending_primitive] = _jvp
ad.primitive_transposes[pending_primitive] = _transpose
