"""A JAX primitive that lowers to a C++ kernel, a CUDA kernel or its plain-JAX fallback."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jsketch.execution import entry_point, platform, vary, varying_axes
from jsketch.execution.batching import Vmaps, batch_shape, under_vmaps
from jsketch.execution.meshes import wants_devices
from jsketch.kernels.runtime import partitioning
from jsketch.kernels.runtime.cuda import Tuning, chosen
from jsketch.kernels.runtime.library import kernel_status, use_kernels
from jsketch.kernels.runtime.zero_copy import ZeroCopy

Function = Callable[..., Array]


def _loop(fn: Function, axes: Sequence[int | None]) -> Function:
    """Maps `fn` over a batch as `jax.vmap` does, but with a loop over the items."""

    def looped(*operands: Array) -> Array:
        def step(items: list[Array | None]) -> Array:
            return fn(
                *(x if item is None else item for x, item in zip(operands, items, strict=True))
            )

        return lax.map(step, [x if a == 0 else None for x, a in zip(operands, axes, strict=True)])

    return looped


@functools.lru_cache(maxsize=256)
def _jitted(primitive: Primitive, params: tuple[tuple[str, Any], ...]) -> Function:
    return jax.jit(functools.partial(primitive.bind, **dict(params)))


@contextlib.contextmanager
def _as_bound(params: Mapping[str, Any]) -> Iterator[None]:
    """Restores the settings of the original call, since JAX may run a rule after that call ends."""
    with use_kernels(params["kernels"]), platform.settings(params["settings"]):
        yield


class Kernel:
    """A primitive with a C++ kernel and a fallback, by default linear in each float operand.

    Args:
        name: the primitive's name, after `jsketch_`.
        shape: `(*operand_shapes, **static) -> result_shape`. The result has the dtype of
            the first operand, unless `dtype` is among the static arguments.
        fallback: `(*operands, **static) -> result` in plain JAX.
        native: the same function in the C++ library, which divides a batch among threads.
        takes: `(*operands, **static) -> bool`, whether `native` takes operands of these shapes and
            dtypes. On CPU, other operands go to the fallback, one item of a batch at a time.
        cuda: `(tuning, batch_shape, *operands, **static) ->` a function of one item's operands
            that calls the CUDA library, or None if no CUDA kernel takes these shapes and dtypes.
        transposes: for an operand's position, `(cotangent, *operands, **static) -> its
            cotangent`. That operand arrives as a shape. The default transposes the fallback.
        widen: for a batch in the operand at `widens` alone, `(axis, *operands, **static)
            -> (result, axis)` in a single call, or None if that would not pay.
        shifts: operands from this position on are constants, subtracted from the first operand.
        linear: False for a function that is not linear.
        tangent: for a nonlinear function, `(result, *operands, *their tangents) -> its tangent`.
            Without `tangent`, a nonlinear function has no derivative.
    """

    shards_items = False  # whether it has a rule for operands that are sharded within an item

    def __init__(
        self,
        name: str,
        *,
        shape: Callable[..., tuple[int, ...]],
        fallback: Function,
        native: Function,
        takes: Callable[..., bool] = lambda *_, **__: True,
        cuda: Callable[..., Function | None] = lambda *_, **__: None,
        transposes: Mapping[int, Function] | None = None,
        widen: Callable[..., tuple[Array, int] | None] | None = None,
        widens: int = 0,
        shifts: int | None = None,
        linear: bool = True,
        tangent: Function | None = None,
    ) -> None:
        self.shape = shape
        self.fallback = fallback
        self.native = native
        self.takes = takes
        self.cuda = cuda
        self.transposes = transposes or {}
        self.widen = widen
        self.widens = widens
        self.shifts = shifts
        self.primitive = p = Primitive(f"jsketch_{name}")
        p.def_impl(self._eager)
        p.def_abstract_eval(self._result_type)
        if linear:
            ad.primitive_jvps[p] = self._jvp
            ad.primitive_transposes[p] = self._transpose
        if tangent:
            ad.primitive_jvps[p] = functools.partial(self._nonlinear_jvp, tangent)
        batching.fancy_primitive_batchers[p] = self._batch
        platform.register_lowering(p, self._lower)

    def __call__(self, *operands: Any, **static: Any) -> Array:
        if isinstance(operands[0], ZeroCopy):  # only in an eager call, which transforms nothing
            return self.native(*operands, **static)
        settings = {"kernels": use_kernels.value, "settings": platform.caller_settings()}
        return self._bind(*operands, static=tuple(static.items()), vmaps=(), **settings)

    def _bind(self, *operands: Array, **params: Any) -> Array:
        axes = frozenset().union(*map(varying_axes, operands))
        shards = (params["vmaps"] or self.shards_items) and not platform.on_one_device()
        params["devices"] = wants_devices() if shards else None
        return self.primitive.bind(*(vary(x, axes) for x in operands), **params)

    def _eager(self, *operands: Array, **params: Any) -> Array:
        with jax.disable_jit(False):
            return _jitted(self.primitive, tuple(params.items()))(*operands)

    def _result_type(self, *operands: Any, static: Any, vmaps: Vmaps, **_: Any) -> Any:
        batch = batch_shape(operands, vmaps)
        shapes = [x.shape[sum(mapped) :] for x, *mapped in zip(operands, *vmaps, strict=True)]
        first = operands[0]
        static = dict(static)
        return first.update(
            shape=(*batch, *self.shape(*shapes, **static)),
            dtype=static.get("dtype", first.dtype),
            weak_type=False,
            sharding=first.sharding.update(spec=PartitionSpec()),
        )

    def _jvp(self, primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
        out = self._bind(*primals, **params)
        terms = []
        count = self.shifts or len(primals)
        for i, tangent in enumerate(tangents[:count]):
            if type(tangent) is not ad.Zero and tangent.dtype != jax.float0:
                shifts = primals[count:] if i else map(jnp.zeros_like, primals[count:])
                operands = *primals[:i], tangent, *primals[i + 1 : count], *shifts
                terms.append(self._bind(*operands, **params))
        return out, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(out)

    @entry_point
    def _nonlinear_jvp(
        self, tangent: Function, primals: Any, tangents: Any, **params: Any
    ) -> tuple[Array, Array]:
        out = self._bind(*primals, **params)
        vmaps = tuple((True, *mapped, *mapped) for mapped in params["vmaps"])
        with _as_bound(params):
            changes = map(ad.instantiate_zeros, tangents)
            return out, under_vmaps(tangent, vmaps)(out, *primals, *changes)

    @entry_point
    def _transpose(
        self, cotangent: Any, *operands: Any, static: Any, vmaps: Vmaps, **params: Any
    ) -> list[Array | None]:
        (at,) = (i for i, x in enumerate(operands) if ad.is_undefined_primal(x))
        result: list[Array | None] = [None] * len(operands)
        if type(cotangent) is ad.Zero:
            return result
        aval = operands[at].aval
        like = jax.ShapeDtypeStruct(aval.shape[sum(m[at] for m in vmaps) :], aval.dtype)
        rule = self.transposes.get(at, functools.partial(self._transpose_fallback, at))

        def single(cotangent: Array, *others: Array) -> Array:
            return rule(cotangent, *others[:at], like, *others[at:], **dict(static))

        outer = tuple((True, *m[:at], *m[at + 1 :]) for m in vmaps)
        with _as_bound(params):
            each = under_vmaps(single, outer)(cotangent, *operands[:at], *operands[at + 1 :])
        shared = tuple(i for i, m in enumerate(vmaps) if not m[at])
        result[at] = each.sum(shared) if shared else each
        return result

    def _transpose_fallback(
        self, at: int, cotangent: Array, *operands: Any, **static: Any
    ) -> Array:
        zero = vary(jnp.zeros(operands[at].shape, operands[at].dtype), varying_axes(cotangent))
        _, pull = jax.vjp(
            lambda x: self.fallback(*operands[:at], x, *operands[at + 1 :], **static), zero
        )
        return pull(cotangent)[0]

    @entry_point
    def _batch(
        self, batch: Any, operands: Any, axes: Any, *, static: Any, vmaps: Vmaps, **params: Any
    ) -> tuple[Array, int | None]:
        mapped = tuple(axis is not None for axis in axes)
        if not any(mapped):
            return self._bind(*operands, static=static, vmaps=vmaps, **params), None
        if self.widen and batch.size and not vmaps and sum(mapped) == 1 and mapped[self.widens]:
            with _as_bound(params):
                if widened := self.widen(axes[self.widens], *operands, **dict(static)):
                    return widened
        moved = (
            x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
        )
        return self._bind(*moved, static=static, vmaps=(mapped, *vmaps), **params), 0

    def on_device(
        self, on_cpu: bool, tuning: Tuning | None, vmaps: Vmaps, kernels: Any, static: Any
    ) -> Function:
        """Returns the function that one device runs. A `tuning` lets it call a CUDA kernel."""
        static = dict(static)
        settings = platform.settings.value  # a shard's code is traced later still

        @entry_point
        def run(*operands: Array) -> Array:
            items = [
                jax.ShapeDtypeStruct(x.shape[sum(mapped) :], x.dtype)
                for x, *mapped in zip(operands, *vmaps, strict=True)
            ]
            with use_kernels(kernels), platform.settings(settings):
                batch = batch_shape(operands, vmaps)
                if 0 in batch:
                    shape = self.shape(*(x.shape for x in items), **static)
                    return jnp.zeros((*batch, *shape), static.get("dtype", items[0].dtype))
                if tuning and (planned := self.cuda(tuning, batch, *items, **static)):
                    return under_vmaps(planned, vmaps)(*operands)
                loaded = on_cpu and platform.is_cpu() and kernels and kernel_status().native
                if loaded and self.takes(*items, **static):
                    native = functools.partial(self.native, **static)
                    return under_vmaps(native, vmaps)(*operands)
                count = 1 if on_cpu else math.prod(batch)
                with platform.shared_by(count):
                    fallback = functools.partial(self.fallback, **static)
                    return under_vmaps(fallback, vmaps, _loop if on_cpu else jax.vmap)(*operands)

        return run

    def _computation(self, on_cpu: bool, *, sharded: bool, **params: Any) -> Function:
        local = self.on_device(on_cpu, **params)
        return partitioning.by_items(local, params["vmaps"]) if sharded and on_cpu else local

    def _lower(self, context: Any, *operands: Any, target: str, devices: Any, **params: Any) -> Any:
        # An exported program has no devices yet, and could not carry a Python callback.
        exporting = context.module_context.lowering_parameters.for_export
        tuning = chosen(params["kernels"], context.platforms or context.module_context.platforms)
        fn = self._computation(
            target == "cpu", sharded=devices is not None and not exporting, tuning=tuning, **params
        )
        return mlir.lower_fun(fn, multiple_results=False)(context, *operands)
