"""Control flow that keeps the items of a `vmap` apart.

Under `vmap`, JAX runs both sides of a branch for every item, and each step of a loop for all items
until the slowest is done. The primitive here instead runs a computation for just the items that
need it: one after another, or a group at a time if they are tiny or the device is an accelerator.
With several devices, each goes through its own shard of the batch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

from jsketch.execution import platform
from jsketch.execution.control import cond, while_loop
from jsketch.execution.entry import at_top_level, entry_point
from jsketch.execution.host import has_tracer
from jsketch.execution.meshes import vary, varying_axes, wants_devices
from jsketch.execution.rewriting import has_checks

T = TypeVar("T")
# One entry for each enclosing vmap, outermost first: which operands have its leading axis.
Vmaps = tuple[tuple[bool, ...], ...]
_MOST_STEPS = 8  # on an accelerator, should every item need the fallback
_GROUP_ENTRIES = 2**13  # on a CPU, a step on fewer than these costs little but its dispatch


def under_vmaps(fn: Callable[..., T], vmaps: Vmaps, mapper: Any = jax.vmap) -> Callable[..., T]:
    for mapped in reversed(vmaps):
        fn = mapper(fn, tuple(0 if m else None for m in mapped))
    return fn


def unless(
    done: Any, result: T, fallback: Callable[[], T], pad: Callable[[T], T] | None = None
) -> T:
    """Returns `result` if `done`, and otherwise `fallback()`.

    If `done` is traced, both need one structure, so `pad` fills in the parts that either lacks.
    """
    if not has_tracer(done):
        return result if done else fallback()
    pad = pad or (lambda result: result)
    return where_pending(~done, pad(result), lambda: pad(fallback()), ())


def first_success(
    attempts: Sequence[Callable[[T | None], T]],
    succeeded: Callable[[T], Any],
    pad: Callable[[T], T] | None = None,
    before: T | None = None,
) -> T:
    """Returns the result of the first attempt that `succeeded`, or else of the last attempt.

    Each attempt is given the previous attempt's failed result, or None. `pad` is as in `unless`.
    """
    result = attempts[0](before)
    others = attempts[1:]
    if not others:
        return result
    return unless(
        succeeded(result), result, lambda: first_success(others, succeeded, pad, result), pad
    )


def itemwise(data: Any, iterate: Callable[[], T]) -> T:
    """Returns `iterate()`. On CPU, a `vmap` over `data` runs it for one item at a time.

    A `vmap` over anything else works as usual, so that its items share their passes over `data`.
    """
    traced = [x for x in jax.tree.leaves(data) if isinstance(x, jax.core.Tracer)]
    return iterate() if at_top_level() or not traced else where_pending(None, None, iterate, traced)


def where_pending(pending: Array | None, result: Any, fn: Callable[[], T], data: Any) -> T:
    """Returns `fn()` for the `pending` items, or for all if that is None. Others keep `result`."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    structure: Any = jax.tree.structure(shapes)
    types = closed.out_avals
    given = []
    if pending is not None:
        old = [
            jnp.asarray(x, t.dtype)
            for x, t in zip(structure.flatten_up_to(result), types, strict=True)
        ]
        axes = frozenset().union(
            *map(varying_axes, (pending, *old)), *(t.mat.varying for t in types)
        )
        given = [vary(x, axes) for x in (pending, *old)]
    if has_checks(closed):  # `checkify` does not look inside our primitives
        run = jaxpr_as_fun(closed)
        return structure.unflatten(cond(given[0], run, lambda: given[1:]) if given else run())
    jaxpr = closed.jaxpr
    opened = jaxpr.replace(
        constvars=[], invars=list(jaxpr.constvars), debug_info=jaxpr.debug_info.with_unknown_names()
    )
    own = {id(x) for x in data}
    found = pending_primitive.bind(
        *given,
        *closed.consts,
        jaxpr=ClosedJaxpr(opened, ()),
        is_item_data=tuple(id(x) in own for x in closed.consts),
        vmaps=(),
        devices=None,
        settings=platform.caller_settings(),
    )
    return structure.unflatten(found)


def split_operands(operands: Sequence[Any], jaxpr: ClosedJaxpr) -> tuple[list[Any], list[Any]]:
    """Splits operands into the flags and results so far, if any, and the jaxpr's arguments."""
    count = len(operands) - len(jaxpr.in_avals)
    return list(operands[:count]), list(operands[count:])


def batch_shape(arguments: Sequence[Any], vmaps: Vmaps) -> tuple[int, ...]:
    return tuple(
        arguments[at := mapped.index(True)].shape[sum(outer[at] for outer in vmaps[:depth])]
        for depth, mapped in enumerate(vmaps)
    )


def _types(*operands: Any, jaxpr: ClosedJaxpr, vmaps: Vmaps, **_: Any) -> tuple[Any, Any]:
    given, arguments = split_operands(operands, jaxpr)
    batch = () if given else batch_shape(arguments, vmaps)
    types = [
        t.update(
            shape=(*batch, *t.shape),
            weak_type=False,
            sharding=t.sharding.update(spec=PartitionSpec()),
        )
        for t in given[1:] or jaxpr.out_avals
    ]
    return types, jaxpr.effects


@entry_point
def _batch(
    batch: Any, operands: Any, axes: Any, *, jaxpr: ClosedJaxpr, vmaps: Vmaps, **params: Any
) -> tuple[Any, Any]:
    count = len(jaxpr.out_avals)
    if all(axis is None for axis in axes):
        return pending_primitive.bind(*operands, jaxpr=jaxpr, vmaps=vmaps, **params), [None] * count
    is_item_data = params["is_item_data"]
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    given, arguments = split_operands(moved, jaxpr)
    stacked, mapped = split_operands([axis is not None for axis in axes], jaxpr)
    separately = vmaps or any(stacked[:1]) or any(np.logical_and(mapped, is_item_data))
    given = [
        x if has_axis or not (at or separately) else lax.broadcast(x, (batch.size,))
        for at, (x, has_axis) in enumerate(zip(given, stacked, strict=True))
    ]
    if separately:
        vmaps = tuple(mapped), *vmaps
        params["devices"] = None if platform.on_one_device() else wants_devices()  # for its kernels
        found = pending_primitive.bind(*given, *arguments, jaxpr=jaxpr, vmaps=vmaps, **params)
    else:
        data = [x for x, is_data in zip(arguments, is_item_data, strict=True) if is_data]
        together = functools.partial(_all_items, jaxpr, (tuple(mapped),), (batch.size,), arguments)
        found = where_pending(given[0] if given else None, given[1:], together, data)
    return found, [0] * count


def _all_items(
    jaxpr: ClosedJaxpr, vmaps: Vmaps, batch: tuple[int, ...], arguments: list[Array]
) -> list[Array]:
    def one(_: Array, *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr.jaxpr, (), *arguments)

    return under_vmaps(one, tuple((True, *m) for m in vmaps))(jnp.empty(batch), *arguments)


def _group_size(jaxpr: ClosedJaxpr, count: int) -> int:
    """Returns how many of a device's `count` items a fallback takes in one step."""
    if not platform.is_cpu():
        return -(-count // _MOST_STEPS)
    entries = sum(x.size for x in (*jaxpr.in_avals, *jaxpr.out_avals) if hasattr(x, "size"))
    size = min(count // _MOST_STEPS, _GROUP_ENTRIES // max(1, entries))
    return size if size >= 16 else 1


@entry_point
def _run(*operands: Array, jaxpr: ClosedJaxpr, vmaps: Vmaps, **_: Any) -> Any:
    on_cpu = platform.is_cpu()
    given, arguments = split_operands(operands, jaxpr)
    batch = given[0].shape if given else batch_shape(arguments, vmaps)
    # In `shard_map`, taking an item by a varying position must not change its type.
    axes = varying_axes(given[0]) if given else frozenset()
    typed = all(axes <= varying_axes(x) for x, *m in zip(arguments, *vmaps, strict=True) if any(m))
    if vmaps and typed and 0 not in batch and (on_cpu or (given and len(vmaps) == 1)):
        run = functools.partial(_in_groups, jaxpr, vmaps, batch, given, arguments)
    else:
        run = functools.partial(_at_once, jaxpr, vmaps, batch, given, arguments)
    # Even the loop needs this branch: XLA moves the work that all items share out of it.
    return cond(given[0].any(), run, lambda: given[1:]) if given else run()


def _at_once(
    jaxpr: ClosedJaxpr,
    vmaps: Vmaps,
    batch: tuple[int, ...],
    given: list[Array],
    arguments: list[Array],
) -> list[Array]:
    new = _all_items(jaxpr, vmaps, batch, arguments)
    if not given or not given[0].ndim:
        return new
    pending, *old = given
    return [lax.select(_spread(pending, x), x, y) for x, y in zip(new, old, strict=True)]


def _spread(flags: Array, like: Array) -> Array:
    return lax.broadcast_in_dim(flags, like.shape, range(flags.ndim))


def _in_groups(
    jaxpr: ClosedJaxpr,
    vmaps: Vmaps,
    batch: tuple[int, ...],
    given: list[Array],
    arguments: list[Array],
) -> list[Array]:
    """Loops over the pending items. A batch that is sharded along its first axis stays so."""
    shards = 1 if platform.on_one_device() else math.gcd(batch[0], platform.device_count())
    shape = batch[0] // shards, *batch[1:]  # of one shard
    count = math.prod(shape)
    size = _group_size(jaxpr, count) if given else 1

    def item(at: Array, *arguments: Array) -> list[Array]:
        index = jnp.unravel_index(at, shape) if len(shape) > 1 else (at,)
        parts = list(arguments)
        for i, mapped in zip(index, vmaps, strict=True):
            parts = [_take(x, i) if m else x for x, m in zip(parts, mapped, strict=True)]
        return jax.core.eval_jaxpr(jaxpr.jaxpr, (), *parts)

    def advance(done: Array, results: list[Array], queue: Any, *arguments: Array) -> list[Array]:
        """Runs the next group. `queue` lists the pending items' indices, padded with `count`."""
        if size == 1:
            at = done if queue is None else _take(queue, done)
            new = item(at, *arguments)
            if shards == 1:  # otherwise some shards may have finished
                return [_put(y, x, at) for x, y in zip(new, results, strict=True)]
        else:
            at = lax.dynamic_slice_in_dim(queue, done, size)
            new = jax.vmap(lambda at: item(at, *arguments))(at)
        return [y.at[at].set(x, mode="drop") for x, y in zip(new, results, strict=True)]

    lead = (shards,) * (shards > 1)
    empty = [jnp.zeros((*batch, *t.shape), t.dtype) for t in jaxpr.out_avals]
    results = [x.reshape(*lead, count, *x.shape[len(batch) :]) for x in given[1:] or empty]
    arguments = [
        x.reshape(*lead, shape[0], *x.shape[1:]) if m else x
        for x, m in zip(arguments, vmaps[0], strict=True)
    ]
    queue = None
    longest: Any = count
    if given:
        pending = given[0].reshape(*lead, count)
        queue = lax.sort(jnp.where(pending, lax.iota(np.int32, count), count), is_stable=False)
        longest = pending.sum(-1).max()
    axes = None, 0, 0, *(0 if m else None for m in vmaps[0])
    step = jax.vmap(advance, axes) if shards > 1 else advance
    _, results = while_loop(
        lambda state: state[0] < longest,
        lambda state: (state[0] + size, step(*state, queue, *arguments)),
        (jnp.int32(0), results),
    )
    return [x.reshape((*batch, *x.shape[len(lead) + 1 :])) for x in results]


def _take(x: Array, at: Array) -> Array:
    return lax.dynamic_index_in_dim(x, at, 0, False, allow_negative_indices=False)


def _put(x: Array, item: Array, at: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, item, at, 0, allow_negative_indices=False)


def holding_a_jaxpr(name: str) -> Primitive:
    """Returns a primitive whose lowering retraces its jaxpr, so its contents need no rules."""
    primitive: Any = Primitive(name)
    primitive.multiple_results = True
    primitive.is_high = lambda *_, **__: False

    @primitive.def_impl
    def eagerly(*operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **params))(*operands)

    return primitive  # type: ignore[no-any-return]


# The operands are (pending, *results, *arguments), or for `itemwise` the arguments alone.
# `is_item_data` marks the arguments that hold the data of `itemwise`.
pending_primitive = holding_a_jaxpr("jsketch_where_pending")
pending_primitive.def_effectful_abstract_eval(_types)
batching.fancy_primitive_batchers[pending_primitive] = _batch
platform.register_lowering(pending_primitive, mlir.lower_fun(_run))
