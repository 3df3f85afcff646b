"""Control flow that keeps the items of a `vmap` apart.

Under `vmap`, JAX runs both sides of a branch for every item, and each step of a loop for all items
until the slowest is done. The primitive here instead runs a computation for just the items that
need it, one after another. Where several devices or an accelerator can work on items at once, the
batch is dealt into contiguous lanes, and a step takes the next item of each.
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
Levels = tuple[tuple[bool, ...], ...]
_MOST_STEPS = 8  # on an accelerator, should every item need the fallback


def over_levels(fn: Callable[..., T], levels: Levels, mapper: Any = jax.vmap) -> Callable[..., T]:
    for mapped in reversed(levels):
        fn = mapper(fn, tuple(0 if m else None for m in mapped))
    return fn


def unless(
    done: Any, result: T, fallback: Callable[[], T], pad: Callable[[T], T] | None = None
) -> T:
    """`result` if `done`, and otherwise `fallback()`.

    Traced, both must have one structure, which `pad` gives to a result that lacks some parts.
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
    """The first of the attempts' results that passes the check, or else the last.

    Each attempt is given the result that failed `before` it, or None. `pad` is as in `unless`.
    """
    result = attempts[0](before)
    others = attempts[1:]
    if not others:
        return result
    return unless(
        succeeded(result), result, lambda: first_success(others, succeeded, pad, result), pad
    )


def itemwise(data: Any, iterate: Callable[[], T]) -> T:
    """`iterate()`. On CPU, a `vmap` over `data` runs it for one item at a time.

    Any other `vmap` works as usual, so that its items share their passes over that data.
    """
    traced = [x for x in jax.tree.leaves(data) if isinstance(x, jax.core.Tracer)]
    return iterate() if at_top_level() or not traced else where_pending(None, None, iterate, traced)


def where_pending(pending: Array | None, result: Any, fn: Callable[[], T], data: Any) -> T:
    """Without `pending` and `result`, every item is pending."""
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
        watched=tuple(id(x) in own for x in closed.consts),
        levels=(),
        devices=None,
        asked=platform.asked(),
    )
    return structure.unflatten(found)


def split_operands(operands: Sequence[Any], jaxpr: ClosedJaxpr) -> tuple[list[Any], list[Any]]:
    """The flags and the results so far, if there are any, and the arguments of the jaxpr."""
    count = len(operands) - len(jaxpr.in_avals)
    return list(operands[:count]), list(operands[count:])


def batch_shape(arguments: Sequence[Any], levels: Levels) -> tuple[int, ...]:
    return tuple(
        arguments[at := mapped.index(True)].shape[sum(outer[at] for outer in levels[:depth])]
        for depth, mapped in enumerate(levels)
    )


def _types(*operands: Any, jaxpr: ClosedJaxpr, levels: Levels, **_: Any) -> tuple[Any, Any]:
    given, arguments = split_operands(operands, jaxpr)
    batch = () if given else batch_shape(arguments, levels)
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
    batch: Any, operands: Any, axes: Any, *, jaxpr: ClosedJaxpr, levels: Levels, **params: Any
) -> tuple[Any, Any]:
    count = len(jaxpr.out_avals)
    if all(axis is None for axis in axes):
        return pending_primitive.bind(*operands, jaxpr=jaxpr, levels=levels, **params), [
            None
        ] * count
    watched = params["watched"]
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    given, arguments = split_operands(moved, jaxpr)
    stacked, mapped = split_operands([axis is not None for axis in axes], jaxpr)
    apart = levels or any(stacked[:1]) or any(np.logical_and(mapped, watched))
    given = [
        x if has_axis or not (at or apart) else lax.broadcast(x, (batch.size,))
        for at, (x, has_axis) in enumerate(zip(given, stacked, strict=True))
    ]
    if apart:
        levels = tuple(mapped), *levels
        params["devices"] = None if platform.on_one_device() else wants_devices()  # for its kernels
        found = pending_primitive.bind(*given, *arguments, jaxpr=jaxpr, levels=levels, **params)
    else:
        data = [x for x, is_data in zip(arguments, watched, strict=True) if is_data]
        together = functools.partial(_all_items, jaxpr, (tuple(mapped),), (batch.size,), arguments)
        found = where_pending(given[0] if given else None, given[1:], together, data)
    return found, [0] * count


def _all_items(
    jaxpr: ClosedJaxpr, levels: Levels, batch: tuple[int, ...], arguments: list[Array]
) -> list[Array]:
    def one(_: Array, *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr.jaxpr, (), *arguments)

    return over_levels(one, tuple((True, *m) for m in levels))(jnp.empty(batch), *arguments)


def _lanes(batch: tuple[int, ...], on_cpu: bool) -> int:
    """A batch may be sharded along its first axis. With a lane for each device, it stays so."""
    devices = 1 if platform.on_one_device() else math.gcd(batch[0], platform.device_count())
    if on_cpu:
        return devices
    steps = range(1, _MOST_STEPS + 1)
    return batch[0] // max(step for step in steps if batch[0] // devices % step == 0)


@entry_point
def _run(*operands: Array, jaxpr: ClosedJaxpr, levels: Levels, **_: Any) -> Any:
    on_cpu = platform.is_cpu()
    given, arguments = split_operands(operands, jaxpr)
    batch = given[0].shape if given else batch_shape(arguments, levels)
    # In `shard_map`, taking an item by a varying position must not change its type.
    axes = varying_axes(given[0]) if given else frozenset()
    typed = all(axes <= varying_axes(x) for x, *m in zip(arguments, *levels, strict=True) if any(m))
    if levels and typed and 0 not in batch and (on_cpu or (given and len(levels) == 1)):
        lanes = _lanes(batch, on_cpu)
        run = functools.partial(_in_lanes, jaxpr, levels, batch, lanes, given, arguments)
    else:
        run = functools.partial(_at_once, jaxpr, levels, batch, given, arguments)
    # Even the loop needs this branch: XLA moves the work that all items share out of it.
    return cond(given[0].any(), run, lambda: given[1:]) if given else run()


def _at_once(
    jaxpr: ClosedJaxpr,
    levels: Levels,
    batch: tuple[int, ...],
    given: list[Array],
    arguments: list[Array],
) -> list[Array]:
    new = _all_items(jaxpr, levels, batch, arguments)
    if not given or not given[0].ndim:
        return new
    pending, *old = given
    return [lax.select(_spread(pending, x), x, y) for x, y in zip(new, old, strict=True)]


def _spread(flags: Array, like: Array) -> Array:
    return lax.broadcast_in_dim(flags, like.shape, range(flags.ndim))


def _in_lanes(
    jaxpr: ClosedJaxpr,
    levels: Levels,
    batch: tuple[int, ...],
    lanes: int,
    given: list[Array],
    arguments: list[Array],
) -> list[Array]:
    shape = batch[0] // lanes, *batch[1:]  # of one lane
    count = math.prod(shape)

    def item(at: Array, *arguments: Array) -> list[Array]:
        index = jnp.unravel_index(at, shape) if len(shape) > 1 else (at,)
        parts = list(arguments)
        for i, mapped in zip(index, levels, strict=True):
            parts = [_take(x, i) if m else x for x, m in zip(parts, mapped, strict=True)]
        return jax.core.eval_jaxpr(jaxpr.jaxpr, (), *parts)

    def following(pending: Array, at: Array) -> Array:
        positions = lax.iota(np.int32, count)
        return jnp.where(pending & (positions > at), positions, count).min()

    def advance(at: Array, results: list[Array], pending: Array, *arguments: Array) -> Any:
        place = jnp.minimum(at, count - 1)
        new = item(place, *arguments)
        if lanes > 1:  # some lanes may have finished
            new = [
                jnp.where(at < count, x, _take(y, place)) for x, y in zip(new, results, strict=True)
            ]
        results = [_put(y, x, place) for x, y in zip(new, results, strict=True)]
        return following(pending, at) if given else at + 1, results

    def each_lane(fn: Callable[..., Any], *axes: int | None) -> Callable[..., Any]:
        return jax.vmap(fn, axes) if lanes > 1 else fn

    lead = (lanes,) * (lanes > 1)
    empty = [
        jnp.ones(batch, bool),
        *(jnp.zeros((*batch, *t.shape), t.dtype) for t in jaxpr.out_avals),
    ]
    pending, *results = (x.reshape(*lead, count, *x.shape[len(batch) :]) for x in given or empty)
    arguments = [
        x.reshape(*lead, shape[0], *x.shape[1:]) if m else x
        for x, m in zip(arguments, levels[0], strict=True)
    ]
    step = each_lane(advance, 0, 0, 0, *(0 if m else None for m in levels[0]))
    first = each_lane(following, 0, None)(pending, np.int32(-1))
    _, results = while_loop(
        lambda state: (state[0] < count).any(),
        lambda state: step(*state, pending, *arguments),
        (first, results),
    )
    return [x.reshape((*batch, *x.shape[len(lead) + 1 :])) for x in results]


def _take(x: Array, at: Array) -> Array:
    return lax.dynamic_index_in_dim(x, at, 0, False, allow_negative_indices=False)


def _put(x: Array, item: Array, at: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, item, at, 0, allow_negative_indices=False)


def holding_a_jaxpr(name: str) -> Primitive:
    """A primitive whose lowering traces its jaxpr again, and so needs no rule for what is in it."""
    primitive: Any = Primitive(name)
    primitive.multiple_results = True
    primitive.is_high = lambda *_, **__: False

    @primitive.def_impl
    def eagerly(*operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **params))(*operands)

    return primitive  # type: ignore[no-any-return]


# (pending, *results, *arguments), or the arguments alone. `watched` marks the data of `itemwise`.
pending_primitive = holding_a_jaxpr("jsketch_where_pending")
pending_primitive.def_effectful_abstract_eval(_types)
batching.fancy_primitive_batchers[pending_primitive] = _batch
platform.register_lowering(pending_primitive, mlir.lower_fun(_run))
