"""`jit` and control flow that work alike on one device, on any mesh and in `shard_map`."""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Args = ParamSpec("Args")
T = TypeVar("T")


_HOST_TYPES = {np.ndarray, np.memmap}
_HASTY = {"xla_backend_optimization_level": 0}
_haste = contextvars.ContextVar("haste", default=False)
_stepwise = contextvars.ContextVar("stepwise", default=False)


class Untraceable:
    """Marks a pytree whose methods need concrete arguments, such as one that reads a file."""


@contextlib.contextmanager
def stepwise(on: bool) -> Iterator[None]:
    """Inside, eager loops run in Python, and so does `compiled` code given an `Untraceable`.

    So the same algorithms serve data on disk, one operation at a time.
    """
    token = _stepwise.set(on)
    try:
        yield
    finally:
        _stepwise.reset(token)


def is_stepwise(state: Any) -> bool:
    return _stepwise.get() and not has_tracer((state, jnp.zeros(())))


def _is_untraceable(x: Any) -> bool:
    return isinstance(x, Untraceable)


@contextlib.contextmanager
def in_haste(on: bool) -> Iterator[None]:
    """Inside, eager calls compile in half the time, to code whose own loops are slower.

    That suits a program that spends its time in kernels, which it does not affect.
    """
    token = _haste.set(on)
    try:
        yield
    finally:
        _haste.reset(token)


def compiled(fn: Callable[Args, T]) -> Callable[Args, T]:
    """Jits `fn`. Positional arguments are data, and keyword-only ones are static.

    Explicit mesh axes become automatic inside, so no algorithm has to name its shardings.
    """
    parameters = inspect.signature(fn).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(fn)
    def traced(*args: Any, **kwargs: Any) -> T:
        with in_haste(False):
            return with_automatic_axes(functools.partial(fn, **kwargs), *args)

    jitted = jax.jit(traced, static_argnames=static)
    hasty = jax.jit(traced, static_argnames=static, compiler_options=_HASTY)

    @functools.wraps(fn)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> T:
        if _stepwise.get() and any(map(_is_untraceable, jax.tree.leaves(args, _is_untraceable))):
            return fn(*args, **kwargs)
        run = hasty if _haste.get() else jitted
        if _HOST_TYPES.isdisjoint(map(type, jax.tree_util.tree_leaves(args))):
            return run(*args, **kwargs)
        if not has_tracer(args):
            # JAX may go on reading a NumPy array after it returns, while the caller overwrites it.
            return jax.block_until_ready(run(*args, **kwargs))
        if not has_tracer(jnp.zeros(())):  # an eager `grad` would move it only in the backward pass
            args = jax.tree.map(lambda x: jnp.array(x) if isinstance(x, np.ndarray) else x, args)
        return run(*args, **kwargs)

    return call


def with_automatic_axes(fn: Callable[..., T], *args: Any) -> T:
    """Calls `fn`. A result's axis is sharded like the input axis of the same length, if any."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]
    meshes = [jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types)]
    mesh = next((m for m in meshes if AxisType.Explicit in m.axis_types), None)
    if mesh is None:
        return fn(*args)
    placed = {
        n: axes for t in types for n, axes in zip(t.shape, t.sharding.spec, strict=True) if axes
    }

    def place(result: Any) -> NamedSharding:
        spec: list[Any] = []
        used: set[str] = set()
        for length in result.shape:
            axes = placed.get(length, ())
            names = {axes} if isinstance(axes, str) else set(axes)
            spec.append(axes if names and not names & used else None)
            used |= names
        return NamedSharding(mesh, PartitionSpec(*spec))

    def automatic(out: Any) -> Callable[..., T]:
        return jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=out)

    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(automatic(PartitionSpec()), *args)
        return automatic(jax.tree.map(place, shapes))(*args)


def placed_like(tree: T, like: T) -> T:
    """On a mesh with explicit axes, gives each leaf the sharding of its counterpart."""

    def place(x: Any, other: Any) -> Any:
        wanted = jax.typeof(other).sharding
        same = jax.typeof(x).sharding == wanted or not wanted.mesh.explicit_axes
        return x if same else jax.sharding.reshard(x, wanted)

    return jax.tree.map(place, tree, like)


def varying_axes(x: Any) -> frozenset[str]:
    """The manual mesh axes over which `x` differs from device to device."""
    kind = x.manual_axis_type if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x).mat
    return kind.varying if kind else frozenset()


def vary(x: Any, axes: frozenset[str]) -> Array:
    missing = axes - varying_axes(x)
    return lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _vary_like(tree: T, like: T) -> T:
    return jax.tree.map(lambda x, y: vary(x, varying_axes(y)), tree, like)


def _settled(step: Callable[[T], T], state: T) -> T:
    """`shard_map` wants a loop's first state to vary over the axes that its later ones do."""
    while _in_shard_map():
        before = [varying_axes(x) for x in jax.tree.leaves(state)]
        state = _vary_like(state, jax.eval_shape(step, state))
        if before == [varying_axes(x) for x in jax.tree.leaves(state)]:
            break
    return state


def while_loop(keep_going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if is_stepwise(state):
        while keep_going(state):
            state = step(state)
        return state
    if _in_shard_map():  # devices may stop at different steps, and then the whole state varies
        axes = varying_axes(jax.eval_shape(keep_going, _settled(step, state)))
        state = _settled(step, jax.tree.map(lambda x: vary(x, axes), state))
    return lax.while_loop(keep_going, lambda s: _vary_like(step(s), s), state)


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any) -> tuple[T, Any]:
    state = _settled(lambda s: step(s, jax.tree.map(lambda x: x[0], xs))[0], state)

    def typed(s: T, x: Any) -> tuple[T, Any]:
        new, out = step(s, x)
        return _vary_like(new, s), out

    return lax.scan(typed, state, xs)


def repeat(count: int, step: Callable[[Array, T], T], state: T) -> T:
    """`state = step(i, state)` for `i` in `range(count)`, differentiable in both modes."""
    if count <= 1:
        return step(jnp.int32(0), state) if count else state
    return scan(lambda s, i: (step(i, s), None), state, jnp.arange(count, dtype=jnp.int32))[0]


def cond(which: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_stepwise(which):
        return if_true() if which else if_false()
    if not _in_shard_map():
        return lax.cond(which, if_true, if_false)
    shapes = jax.tree.leaves((which, jax.eval_shape(if_true), jax.eval_shape(if_false)))
    axes = frozenset().union(*map(varying_axes, shapes))

    def varied(branch: Callable[[], T]) -> Callable[[], T]:
        return lambda: jax.tree.map(lambda x: vary(x, axes), branch())

    return lax.cond(which, varied(if_true), varied(if_false))


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def staged(fn: Callable[Args, T]) -> Callable[Args, T]:
    """Like `compiled`, for a function that only joins compiled stages, some behind `unless`.

    An eager call runs it in Python, and so compiles only the stages that it reaches.
    """
    whole = compiled(fn)

    @functools.wraps(fn)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> T:
        return (whole if has_tracer(args) else fn)(*args, **kwargs)

    return call


class _Attempt(NamedTuple):
    done: Array
    result: Any


def unless(done: Array, result: T, fallback: Callable[[], T]) -> T:
    """`result` if `done`, and otherwise `fallback()`, which is not differentiated.

    Traced, it is a loop of at most one step. Under `vmap` a `cond` would always run both sides.
    """
    if not has_tracer(done):
        return result if done else fallback()
    attempt = _Attempt(done, result)
    return while_loop(
        lambda a: ~a.done, lambda a: _Attempt(a.done | True, fallback()), attempt
    ).result


def static() -> Any:
    """Marks a field of a `pytree` as part of its structure."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` an immutable dataclass that JAX's transformations can see into.

    `jax.tree_util.register_dataclass` will not do. It makes classes with the same fields compare
    as one structure, so when their hashes collide, `jit` runs the program of one for the other.
    """
    own_repr = cls.__repr__ is not object.__repr__
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
    fields = dataclasses.fields(frozen)  # type: ignore[arg-type]
    fixed, data = ([f.name for f in fields if ("static" in f.metadata) == s] for s in (True, False))
    names, paths = data + fixed, [jax.tree_util.GetAttrKey(name) for name in data]
    read, count = operator.attrgetter(*names, "__class__"), len(data)

    def flatten(item: T) -> tuple[Any, Any]:
        values = read(item)
        return values[:count], values[count:]

    def flatten_with_paths(item: T) -> tuple[Any, Any]:
        leaves, structure = flatten(item)
        return list(zip(paths, leaves, strict=True)), structure

    def unflatten(structure: Any, leaves: Any) -> T:
        return frozen(**dict(zip(names, (*leaves, *structure), strict=False)))

    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_paths, unflatten, flatten)
    return frozen
