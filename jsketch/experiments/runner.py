"""Runs one function at many sizes and keys, as one compiled program."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import subjaxprs
from jax.sharding import Mesh, PartitionSpec

from jsketch import inputs
from jsketch.experiments.results import Results
from jsketch.progress import progress_bar
from jsketch.settings import isolated
from jsketch.sketches import subkey
from jsketch.tracing import compiled

MEMORY = 2**28
Trial = Callable[[Array, Array, Any], Array]  # (key, t, data) -> error; hashable


@dataclasses.dataclass(frozen=True)
class _WithoutData:
    fn: Callable[[Array, Array], Any]

    def __call__(self, key: Array, t: Array, _: Any) -> Array:
        return self.fn(key, t)


@isolated
def sweep(
    key: Array,
    fn: Callable[[Array, Array], Any],
    ts: Any,
    *,
    trials: int,
    memory: int = MEMORY,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Results:
    """Runs `fn(key, t)` for every size and trial under `vmap`, compiling once.

    Inside `fn`, `t` is a traced integer. Use it in arithmetic and in masks, and as the `t`
    of any sketch, of `approx_matmul`, `matmul_factors`, `sampled_matmul` or `embed`. Those
    then have `max(ts)` rows, of which the ones past `t` are zero, and a `t` above that gives
    NaN. It cannot set any other shape, or be used in a Python `if`.

    Args:
        key: a PRNG key. Each trial gets its own, and keeps it for all sizes.
        fn: returns one real number.
        ts: the sizes.
        trials: the number of independent runs at each size.
        memory: about how many bytes a batch of runs may take on each device.
        devices: where to run. The default is all local devices. Neither this nor `memory`
            changes the numbers, beyond rounding.
        progress: whether to show a bar. By default long runs do, on a terminal.

    Example:
        >>> def error(key, t):
        ...     return abs(jnp.sum((js.srht(key, t, 100) @ jnp.ones(100)) ** 2) / 100 - 1)
        >>> js.experiments.sweep(key, error, [8, 32], trials=5).errors.shape
        (2, 5)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function (key, t) -> error, got {type(fn).__name__}.")
    key, ts = inputs.key(key), inputs.sizes(ts)
    errors = run(key, _WithoutData(fn), None, ts, trials, memory, devices, progress)
    return Results(
        jax.device_put(ts), errors, {}, getattr(fn, "__name__", "fn").strip("<>"), "error"
    )


def run(
    key: Array,
    trial: Trial,
    data: Any,
    ts: np.ndarray,
    trials: Any,
    memory: Any,
    devices: Any,
    progress: Any,
) -> Array:
    """The errors, of shape `(len(ts), trials)`."""
    trials, memory = (
        inputs.integer("trials", trials),
        inputs.integer("memory", memory, most=math.inf),
    )
    devices = tuple(jax.local_devices() if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty. Leave it out to use all local devices.")
    one_size, all_sizes = (_bytes(key, trial, data, ts, count) for count in (1, len(ts)))
    sizes = len(ts) if all_sizes <= memory else max(1, min(len(ts), memory // one_size))
    share = -(-trials // len(devices))
    batch = max(1, min(share, memory // all_sizes))
    batch = -(-share // -(-share // batch))  # equal batches waste the least on the last one
    plan: Any = {"trial": trial, "rows": int(ts.max()), "sizes": sizes, "batch": batch}
    if not inputs.is_eager((key, data)):
        return _batch(key, np.arange(trials, dtype=np.int32), ts, data, devices=(), **plan)

    done, step = [], batch * len(devices)
    with progress_bar(trials, "trial", show=progress) as advance:
        for first in range(0, trials, step):
            numbers = np.arange(first, first + step, dtype=np.int32)
            done.append(
                jax.block_until_ready(_batch(key, numbers, ts, data, devices=devices, **plan))
            )
            advance(min(step, trials - first))
    if not inputs.is_concrete(done):  # the function closes over something being differentiated
        return jnp.hstack(done)[:, :trials]
    return jax.device_put(np.hstack(jax.device_get(done))[:, :trials])


def _all_sizes(trial: Trial, rows: int, key: Array, ts: Array, data: Any, sizes: int) -> Array:
    def one(t: Array) -> Array:
        try:
            with inputs.padded_to(rows):
                error = jnp.asarray(trial(key, t, data))
        except TypeError as cause:  # JAX has no one class for these
            if not re.search("concrete value|[Tt]raced array", str(cause)):
                raise
            raise TypeError(
                "fn needs the value of t, but t is traced in a sweep. Pass it to a sketch, or "
                "mask an array of length max(ts) with jnp.arange(max(ts)) < t."
            ) from cause
        if error.shape != () or jnp.iscomplexobj(error):
            raise ValueError(f"fn must return one real number, got {jax.typeof(error)}.")
        return error.astype(inputs.float_dtype("fn's result", error.dtype))

    return _map(one, ts, sizes)


def _map(fn: Callable[[Array], Array], xs: Array, batch: int) -> Array:
    """`vmap` in batches. Padding the last one, unlike `lax.map`, compiles the body once."""
    if batch >= len(xs):
        return jax.vmap(fn)(xs)
    out = lax.map(jax.vmap(fn), jnp.resize(xs, (-(-len(xs) // batch), batch)))
    return out.reshape(-1, *out.shape[2:])[: len(xs)]


def _bytes(key: Array, trial: Trial, data: Any, ts: np.ndarray, count: int) -> int:
    """A guess at one trial's memory for `count` sizes: a few of its largest array."""

    def largest(jaxpr: Any) -> int:
        made = [v.aval for equation in jaxpr.eqns for v in equation.outvars]
        own = [math.prod(a.shape) * a.dtype.itemsize for a in made if hasattr(a, "dtype")]
        return max([1, *own, *map(largest, subjaxprs(jaxpr))])

    traced = jax.make_jaxpr(functools.partial(_all_sizes, trial, int(ts.max()), sizes=count))
    return 4 * largest(traced(key, ts[:count], data).jaxpr)


@compiled
def _batch(
    key: Array,
    numbers: Any,
    ts: Any,
    data: Any,
    *,
    trial: Trial,
    rows: int,
    sizes: int,
    batch: int,
    devices: Any,
) -> Array:
    def local(key: Array, numbers: Array, ts: Array, data: Any) -> Array:
        return _map(
            lambda i: _all_sizes(trial, rows, subkey(key, i), ts, data, sizes), numbers, batch
        ).T

    if not devices or len(jax.devices()) == 1:
        return local(key, numbers, ts, data)
    whole, split = PartitionSpec(), PartitionSpec("trials")
    return jax.shard_map(
        local,
        mesh=Mesh(np.array(devices), ("trials",)),
        in_specs=(whole, split, whole, whole),
        out_specs=PartitionSpec(None, "trials"),
        check_vma=False,
    )(key, numbers, ts, data)
