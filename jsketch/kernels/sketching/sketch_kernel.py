"""The primitive that applies a keyed sketch along one axis, on one device or across many."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from jsketch.execution import blocks, platform
from jsketch.execution.batching import Vmaps
from jsketch.kernels.runtime import library, partitioning
from jsketch.kernels.runtime.primitive import Function, Kernel
from jsketch.kernels.sketching import cuda_plan, threefry


def resized(shape: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    return (*shape[:axis], size, *shape[axis + 1 :])


def widened(dtype: Any) -> np.dtype:
    """Returns float32 for a half-precision dtype, and any wider dtype unchanged."""
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def call_native(
    name: str,
    x: Array,
    seed: Array,
    *,
    axis: int,
    size: int,
    adjoint: bool,
    dtype: Any,
    terms: int = 1,
    bits: int = 0,
    **_: Any,
) -> Array:
    """Calls a sketch's C++ kernel, and ignores the static arguments that only a fallback needs."""
    shape = resized(x.shape, axis, size)
    x = x.astype(dtype) if adjoint and x.dtype != dtype else x
    return library.call(
        name, shape, dtype, x, seed, axis=axis, adjoint=adjoint, terms=terms, bits=bits
    )


def in_bands(fallback: Function) -> Function:
    """Wraps a fallback so that a GPU applies it to one band of the vectors at a time.

    This bounds the memory of a fallback that holds several times t entries of each vector, however
    short its blocks are.
    """

    def run(x: Array, seed: Array, *, axis: int, size: int, **static: Any) -> Array:
        t, d = (x.shape[axis], size) if static["adjoint"] else (size, x.shape[axis])
        whole = functools.partial(fallback, seed=seed, axis=axis, size=size, **static)
        if x.ndim == 1 or platform.current().name != "gpu":
            return whole(x)
        across = max((i for i in range(x.ndim) if i != axis), key=lambda i: x.shape[i])
        held = min(d + 128, 4 * max(128, t * static.get("terms", 1)))
        held *= x.size // x.shape[axis] // x.shape[across]

        def band(first: Any, count: int) -> Array:
            return whole(lax.dynamic_slice_in_dim(x, first, count, across))

        like = jax.ShapeDtypeStruct(resized(x.shape, axis, size), widened(x.dtype))
        return blocks.fill(band, like, across, x.shape[across], max(16, platform.work() // held))  # type: ignore[arg-type]

    return run


class SketchKernel(Kernel):
    """A sketch's primitive. `(x, seed, *, axis, size, adjoint, ...)` maps `axis` to length `size`.

    Any block of a sketch's columns follows from the seed. So each device applies its own
    block to its own shard, and only the small results are summed.

    The result for half-precision `x` is float32. The kernels widen such data as they read it, and
    so does a fallback that `widens`. A family that has a `native` kernel has a CUDA one too.
    """

    shards_items = True

    def __init__(
        self, name: str, *, fallback: Function, native: Function | None, widens: bool = False
    ) -> None:
        def plain(x: Array, seed: Array, *, dtype: Any, **static: Any) -> Array:
            return fallback(x if widens else x.astype(dtype), seed, **static)

        super().__init__(
            name,
            shape=lambda x, _, *, axis, size, **__: resized(x, axis, size),
            fallback=plain,
            native=native or plain,
            takes=lambda *_, **__: native is not None,
            cuda=functools.partial(cuda_plan.sketch, name) if native else lambda *_, **__: None,
            transposes={0: self._adjoint},
            widen=self._widen,
        )

    def __call__(self, *operands: Any, **static: Any) -> Array:
        return super().__call__(*operands, **static | {"dtype": widened(operands[0].dtype)})

    def _adjoint(self, y: Array, x: Any, seed: Array, **static: Any) -> Array:
        flipped = {"size": x.shape[static["axis"]], "adjoint": not static["adjoint"]}
        return self(y, seed, **static | flipped).astype(x.dtype)

    def _widen(
        self, at: int, x: Array, seed: Array, *, axis: int, **static: Any
    ) -> tuple[Array, int]:
        return self(x, seed, axis=axis + (at <= axis), **static), at

    def _computation(self, on_cpu: bool, *, sharded: bool, **params: Any) -> Function:
        if not sharded:
            return self.on_device(on_cpu, **params)
        vmaps = params["vmaps"]
        settings = platform.settings.value
        static = dict(params["static"])

        def local(size: int, piece: int = 0) -> Function:
            """Returns the function for a shard, which starts a multiple of `piece` columns in."""
            own = static | {"size": size}
            if "start_step" in own:
                own["start_step"] = math.gcd(own["start_step"], piece)
            with platform.settings(settings):
                return self.on_device(on_cpu, params["tuning"], vmaps, params["kernels"], own)

        def run(x: Array, seed: Array) -> Array:
            names = _axis_names(x.ndim, vmaps, static["axis"])
            # The inner jit holds the fallback's constants, which custom partitioning refuses.
            whole = custom_partitioning(lambda x, seed: jax.jit(local(static["size"]))(x, seed))
            whole.def_partition(
                functools.partial(_partition, local, names, static["adjoint"]),
                sharding_rule="{}, {} -> {}".format(*map(" ".join, names)),
            )
            return whole(x, seed)

        return run


def _axis_names(ndim: int, vmaps: Vmaps, axis: int) -> tuple[list[str], ...]:
    """Einsum-like names for the axes of `x`, the seed and the result."""
    x, seed = ([f"b{i}" for i, m in enumerate(vmaps) if m[at]] for at in (0, 1))
    batch = [f"b{i}" for i in range(len(vmaps))]
    core = [f"a{i}" for i in range(ndim - len(x))]
    before = core[:axis]
    after = core[axis + 1 :]
    return [*x, *before, "source", *after], [*seed, "words"], [*batch, *before, "target", *after]


def _partition(
    local: Any, names: tuple[list[str], ...], adjoint: bool, mesh: Any, operands: Any, result: Any
) -> tuple[Any, ...]:
    """Shards everything to match the side that has the long axis, which is never moved."""
    large, labels, long = (
        (result, names[2], "target") if adjoint else (operands[0], names[0], "source")
    )
    mesh = large.sharding.mesh
    lengths = dict(zip(labels, large.shape, strict=True))
    placed = dict(zip(labels, large.sharding.spec, strict=False))
    axes = placed.get(long) or ()
    pieces = math.prod(mesh.shape[a] for a in ((axes,) if isinstance(axes, str) else axes))
    piece = -(-lengths[long] // pieces)
    size = piece if adjoint else result.shape[names[2].index("target")]

    def on_block(x: Array, seed: Array) -> Array:
        if pieces == 1:
            return local(size)(x, seed)
        index = lax.axis_index(axes)
        starts = np.array([threefry.to_words(i * piece) for i in range(pieces)])
        seed = threefry.shifted(seed, jnp.asarray(starts)[index])
        if adjoint:
            return local(size, piece)(x, seed)
        if lengths[long] % pieces:  # XLA pads uneven shards with arbitrary values
            position = lax.broadcasted_iota(np.int32, x.shape, labels.index(long))
            held = np.clip(lengths[long] - piece * np.arange(pieces), 0, piece).astype(np.int32)
            x = jnp.where(position < jnp.asarray(held)[index], x, 0)
        return lax.psum(local(size, piece)(x, seed), axes)

    x, seed, out = (NamedSharding(mesh, PartitionSpec(*map(placed.get, n))) for n in names)
    return mesh, partitioning.on_shard(on_block), out, (x, seed)
