"""Functions whose sizes and methods are chosen for the platform that a program is lowered for.

A program is traced before JAX knows where it will run. So such a function is traced for the default
device, and again only if it is lowered for another platform, or is sharded against expectation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jsketch.execution import platform
from jsketch.execution.batching import holding_a_jaxpr
from jsketch.execution.entry import at_top_level, entry_point
from jsketch.execution.meshes import wants_devices
from jsketch.execution.pytrees import stop_gradient
from jsketch.execution.rewriting import has_checks

Args = ParamSpec("Args")
T = TypeVar("T")


def per_platform(fn: Callable[Args, T]) -> Callable[Args, T]:
    """Makes `fn` choose its sizes and methods for the platform that it is lowered for.

    Positional arguments are data, with no derivative, and keyword arguments are static. `fn` must
    close over no array, and its results must have the same shapes and dtypes on every platform.
    """

    @functools.wraps(fn)
    def call(*args: Any, **static: Any) -> Any:
        if at_top_level():
            return fn(*args, **static)
        return _defer(fn, stop_gradient(args), static, None)

    return call


def shares_buffer(fn: Callable[Args, T]) -> Callable[Args, T]:
    """A differentiable `per_platform`, for a loop whose blocks must shrink under `vmap`.

    `fn` returns floats, and makes its blocks from its first argument. A batch in only the other
    arguments shares each block, which then keeps its size. On a CPU, blocks are already small
    enough for the cache, so `fn` is called directly.
    """

    @functools.wraps(fn)
    def call(*args: Any, **static: Any) -> Any:
        if at_top_level() or platform.is_cpu():
            return fn(*args, **static)
        return _defer(fn, args, static, len(jax.tree.leaves(args[0])))

    return call


def _defer(fn: Any, args: Any, static: dict[str, Any], sizing: int | None) -> Any:
    leaves, structure = jax.tree.flatten(args)
    results: list[Any] = []

    def form(*leaves: Array) -> list[Array]:
        found, tree = jax.tree.flatten(fn(*jax.tree.unflatten(structure, leaves), **static))
        results.append(tree)
        assert tree == results[0], f"{fn.__name__} returns another tree on another platform"
        return found

    found = _bind(form, leaves, platform.caller_settings(), sizing)
    return results[0].unflatten(found)


def _bind(form: Any, operands: Any, settings: Any, sizing: int | None, traced: Any = None) -> Any:
    """Binds `form`. A batch in the first `sizing` operands (None: in any) shares the work buffer.

    `traced` pairs a function that can stand in for `form` with the platform on which it can.
    """
    with platform.placed_as(operands):  # the lowering corrects a wrong guess
        fn, traced_for = traced or (form, platform.current())
        jaxpr = jax.make_jaxpr(jax.jit(fn))(*operands)
    if has_checks(jaxpr):  # `checkify` does not look inside our primitives
        return jaxpr_as_fun(jaxpr)(*operands)
    return _deferred.bind(
        *operands,
        form=form,
        jaxpr=jaxpr,
        traced_for=traced_for,
        settings=settings,
        sizing=sizing,
        devices=None if platform.on_one_device() else wants_devices(),  # for its kernels
    )


@entry_point
def _batch(batch: Any, operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
    count = len(params["jaxpr"].out_avals)
    if all(axis is None for axis in axes):
        return _deferred.bind(*operands, **params), [None] * count
    over_items = functools.partial(jax.vmap, in_axes=tuple(axes), axis_name=batch.name)
    shares = any(axis is not None for axis in axes[: params["sizing"]])

    def form(*operands: Array) -> Any:
        with platform.shared_by(batch.size if shares and not platform.is_cpu() else 1):
            return over_items(params["form"])(*operands)

    # A CPU takes the items of an iteration one at a time, so they need not share its buffer.
    traced_for = params["traced_for"]
    traced_for = traced_for if traced_for and traced_for.is_cpu else None
    traced = over_items(jaxpr_as_fun(params["jaxpr"])), traced_for
    return _bind(form, operands, params["settings"], params["sizing"], traced), [0] * count


def _as_function_of(form: Any, operands: Sequence[Any], places: list[int]) -> Any:
    def partial(*values: Array) -> Any:
        given = dict(zip(places, values, strict=True))
        return form(*(given.get(at, x) for at, x in enumerate(operands)))

    return partial


def _bind_derivative(form: Any, operands: Any, places: list[int], params: Any) -> Any:
    """Binds a derivative. If taken in an operand that makes the blocks, each item has its own."""
    sizing = params["sizing"] if min(places) >= (params["sizing"] or 0) else None
    with platform.settings(params["settings"]):
        return _bind(form, operands, params["settings"], sizing)


@entry_point
def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Any, Any]:
    places = [at for at, x in enumerate(tangents) if type(x) is not ad.Zero]
    count = len(primals)

    def form(*operands: Array) -> Any:
        fn = _as_function_of(params["form"], operands[:count], places)
        return jax.linearize(fn, *(operands[at] for at in places))[1](*operands[count:])

    change = _bind_derivative(form, [*primals, *(tangents[at] for at in places)], places, params)
    return _deferred.bind(*primals, **params), change


@entry_point
def _transpose(cotangents: Any, *operands: Any, **params: Any) -> list[Any]:
    linear = list(map(ad.is_undefined_primal, operands))
    places = [at for at in range(len(operands)) if linear[at]]
    known = [at for at in range(len(operands)) if not linear[at]]
    types = [operands[at].aval for at in places]

    def form(*values: Array) -> Any:
        given = dict(zip(known, values, strict=False))
        fn = _as_function_of(params["form"], list(map(given.get, range(len(linear)))), places)
        return list(jax.linear_transpose(fn, *types)(list(values[len(known) :])))

    values = [*(operands[at] for at in known), *map(ad.instantiate_zeros, cotangents)]
    found = dict(zip(places, _bind_derivative(form, values, places, params), strict=True))
    return list(map(found.get, range(len(operands))))


def _lower(context: Any, *operands: Any, form: Any, jaxpr: Any, traced_for: Any, **_: Any) -> Any:
    fn = jaxpr_as_fun(jaxpr) if traced_for == platform.current() else form
    return mlir.lower_fun(entry_point(fn))(context, *operands)


_deferred = holding_a_jaxpr("jsketch_per_platform")
_deferred.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
batching.fancy_primitive_batchers[_deferred] = _batch
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
platform.register_lowering(_deferred, _lower)
