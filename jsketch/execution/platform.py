"""The one description of the platform, on which sizes and methods are chosen.

While a program is traced, that is the platform of JAX's default device. A kernel, and a function
marked `per_platform`, see the platform that the program is lowered for, and on how many devices.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

WORK = 2**22  # entries in a CPU's work buffer, and the unit for what a method may store


class Platform(NamedTuple):
    """A platform's cost model. Prices are in flops of a large matrix product at full precision.

    CPU prices are measured. Accelerator prices assume 3 µs for a launch, and an H100's rates.

    Attributes:
        work: the entries in a work buffer.
        read: the price of bringing one dense entry from memory.
        step: the price of the small operations in one step of Lanczos.
        column: what each column of a dense factorisation costs beside its arithmetic.
        unsharded: whether the program uses just one of several devices.
    """

    name: str
    work: int
    read: float
    step: float
    column: float
    unsharded: bool = False

    @property
    def is_cpu(self) -> bool:
        return self.name == "cpu"


_PLATFORMS = {
    "cpu": Platform("cpu", WORK, read=28, step=4e6, column=0),
    "gpu": Platform("gpu", 2**28, read=64, step=3e10, column=6e8),
    "tpu": Platform("tpu", 2**24, read=64, step=3e9, column=6e8),
}


class Settings(NamedTuple):
    """The context from which `current` works out the platform.

    Attributes:
        name: the platform's name, or None for the platform of the default device.
        limit: the user's limit on the entries in a work buffer.
        items: how many items of a batch share one buffer.
        unsharded: whether the program uses just one of several devices.
    """

    name: str | None = None
    limit: int = 2**62
    items: int = 1
    unsharded: bool = False


settings = jax.make_user_context(Settings())


def changed(**fields: Any) -> contextlib.AbstractContextManager[Any]:
    return settings(settings.value._replace(**fields))


def shared_by(items: int) -> contextlib.AbstractContextManager[Any]:
    return changed(items=settings.value.items * max(1, items))


def caller_settings() -> Settings:
    """Returns the settings that a primitive carries to its lowering, which counts its own batch."""
    return settings.value._replace(items=1)  # type: ignore[no-any-return]


def _chosen_backend() -> str | None:
    """Returns the backend that `jax.default_device` names, or None."""
    device = jax.config.jax_default_device
    return getattr(device, "platform", device)  # type: ignore[no-any-return]


def _default() -> str:
    backend = _chosen_backend() or jax.default_backend()
    return backend if backend in _PLATFORMS else "gpu"


def device_count() -> int:
    return jax.device_count(_chosen_backend())


def local_devices() -> list[Any]:
    return jax.local_devices(backend=_chosen_backend())


def placed_as(data: Any) -> contextlib.AbstractContextManager[Any]:
    """Returns a context whose settings say whether a program on `data` uses just one device.

    For a tracer that is a guess, since `jit` may shard an argument and not say so in its type.
    """
    if device_count() == 1:
        return contextlib.nullcontext()
    spread = (
        jax.typeof(x).sharding.mesh.size
        if isinstance(x, jax.core.Tracer)
        else x.sharding.num_devices
        for x in jax.tree.leaves(data)
        if isinstance(x, jax.Array)
    )
    return changed(unsharded=max([jax.sharding.get_abstract_mesh().size, *spread]) <= 1)


def current() -> Platform:
    name, limit, items, unsharded = settings.value
    found = _PLATFORMS[name or _default()]
    work = min(limit, WORK if found.is_cpu else found.work)
    return found._replace(work=max(1, work // items), unsharded=unsharded)


def is_cpu() -> bool:
    return current().is_cpu


def work() -> int:
    return current().work


def register_lowering(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Registers `rule`, to run with the platform that it is lowered for as the current one.

    The primitive's parameter `settings` may override that platform. `rule` gets the real one as
    `target`.
    """

    def on(target: str) -> Callable[..., Any]:
        def lower(context: Any, *operands: Any, **params: Any) -> Any:
            callers = params.pop("settings")
            # A needless change of the settings would empty the caches of traces.
            name = callers.name or (None if target == _default() else target)
            used = getattr(context.module_context.axis_context, "num_devices", None)
            with settings(callers._replace(name=name, unsharded=used == 1 < device_count())):
                return rule(context, *operands, target=target, **params)

        return lower

    mlir.register_lowering(primitive, on("gpu"))
    for target in ("cpu", "tpu"):
        mlir.register_lowering(primitive, on(target), target)


def on_one_device() -> bool:
    """Whether the code being traced is sure to see whole arrays, or explicit shards."""
    mesh = jax.sharding.get_abstract_mesh()
    manual = 0 < len(mesh.manual_axes) == len(mesh.axis_names)
    return manual or settings.value.unsharded or device_count() == 1


def on_one_cpu() -> bool:
    """Whether an eager call's arrays lie whole in host memory."""
    return _default() == "cpu" and device_count() == 1
