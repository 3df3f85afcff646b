"""Runs one function at many sizes and keys, as one compiled program."""

import functools
import math
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import subjaxprs
from jax.sharding import Mesh, PartitionSpec

from jsketch import inputs
from jsketch.execution import Traced, compiled, entry_point, is_eager, platform, warn
from jsketch.experiments.results import Results
from jsketch.progress import progress_bar
from jsketch.sketches import subkey
from jsketch.types import ArrayLike

MEMORY = 2**28
Trial = Callable[[Array, Array], Any]  # a function of a key and a size, which is also a pytree


@entry_point
def sweep(
    key: Array,
    fn: Callable[[Array, Array], Any],
    ts: ArrayLike,
    *,
    trials: int,
    static: bool = False,
    memory: int = MEMORY,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Measures your own error function `fn(key, t)` at each size t, over independent trials.

    The trials run under `vmap`, and `plot` draws the result. For the error of `approx_matmul`,
    `error_vs_t` is ready made.

    By default `fn` is compiled once, and `t` is a traced integer. `fn` may use `t` in arithmetic
    and in masks, and as the `t` of any sketch, `approx_matmul`, `matmul_factors`, `sampled_matmul`
    or `embed`. Each such sketch then has `max(ts)` rows, and the rows past `t` are zero. Asking for
    a size above `max(ts)` gives NaN. The zero rows change no product or distance, but they do
    change a QR factorisation or a mean, and an eager call warns if they change the result. To use
    `t` as any other shape or count, or in a Python branch, pass `static=True`.

    Args:
        key: a PRNG key. Each trial derives its own key, and uses that key for all sizes.
        fn: a JAX function `(key, t) -> error`, which returns one real number or a dict of real
            numbers.
        ts: the sizes, as a list of positive integers. With `static` they may be any real numbers,
            such as counts of iterations.
        trials: the number of independent runs at each size.
        static: whether `fn` gets `t` as a Python number, which compiles a program for each value.
            `t` may then set any shape or count, and be zero or a float. The trials have the same
            keys either way.
        memory: about how many bytes a batch of runs may take on each device.
        devices: the devices that share the trials. The default is all local devices. Neither
            `devices` nor `memory` changes the results, beyond rounding.
        progress: whether to show a progress bar. By default, long runs show one on a terminal.

    Returns:
        `Results`, with `errors` of shape (len(ts), trials). If `fn` returns a dict, the result is a
        dict of `Results` with the same keys, which `plot` also takes.

    Example:
        >>> def error(key, t):
        ...     return abs(jnp.sum((js.srht(key, t, 100) @ jnp.ones(100)) ** 2) / 100 - 1)
        >>> js.experiments.sweep(key, error, [8, 32], trials=5).errors.shape
        (2, 5)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function (key, t) -> error, got {type(fn).__name__}.")
    key = inputs.key(key)
    options = trials, memory, devices, progress
    if static:
        values = inputs.numbers("ts", ts)
        each = [_at_value(fn, key, t) for t in values]
        if len({trial.result for trial in each}) > 1:
            raise ValueError(
                "fn returned different structures for different t. It must return one number, or "
                "a dict with the same keys, in one order, for every t."
            )
        rows = [run(key, trial, np.zeros(1, np.int32), *options) for trial in each]
        errors = jax.tree.map(lambda *parts: jnp.vstack(parts), *rows)
        ts = np.array(values)
    else:
        ts = inputs.sizes(ts)
        trial = padded_trial(fn, key, int(ts.max()))
        errors = run(key, trial, ts, *options)
        if ts.min() < ts.max() and is_eager(errors):
            least = [np.asarray(x)[ts.argmin()] for x in jax.tree.leaves(errors)]
            _warn_if_padding_matters(fn, key, trial, int(ts.min()), np.array(least))
    if isinstance(errors, Mapping):
        return {
            name: Results(jnp.asarray(ts), x, {}, str(name), "error") for name, x in errors.items()
        }
    return Results(jnp.asarray(ts), errors, {}, getattr(fn, "__name__", "fn").strip("<>"), "error")


def _traced(fn: Callable[..., Any], key: Array, given: Any = None) -> Traced:
    """Traces `fn` for a key and a size, and checks that it returns real numbers."""

    def number(found: Any, where: str = "") -> Array:
        is_array = isinstance(found, Array | np.ndarray | np.generic | Number)
        if not is_array or jnp.shape(found) != () or jnp.iscomplexobj(found):
            came = jax.typeof(found) if is_array else type(found).__name__
            raise ValueError(
                f"fn must return one real number or a dict of them, got {came}{where}."
            )
        error = jnp.asarray(found)
        return error.astype(inputs.float_dtype("fn's result", error.dtype))

    def checked(*args: Any) -> Any:
        found = fn(*args)
        if not isinstance(found, Mapping) or not found:
            return number(found)
        # JAX would sort the keys of a plain dict.
        return OrderedDict((name, number(x, f" for {name!r}")) for name, x in found.items())

    like = jax.eval_shape(lambda: (subkey(key, 0), jnp.int32(0)))
    return Traced.of(checked, *like, given=given, full_precision=False)[0]


def _at_value(fn: Callable[..., Any], key: Array, t: float) -> Traced:
    return _traced(lambda key, _: fn(key, t), key)


def padded_trial(fn: Callable[..., Any], key: Array, rows: int, given: Any = None) -> Traced:
    """Traces `fn(key, t)` or `fn(given, key, t)`, with every sketch padded to `rows` rows."""
    try:
        with inputs.padded_to(rows):
            return _traced(fn, key, given)
    except TypeError as cause:  # JAX has no one class for these
        if not re.search("concrete value|[Tt]raced array|traced value", str(cause)):
            raise
        raise TypeError(
            "your function needs the value of t, but t is traced in a sweep. Call sweep with "
            "static=True, or mask an array of length max(ts) with jnp.arange(max(ts)) < t."
        ) from cause


def _warn_if_padding_matters(
    fn: Callable[..., Any], key: Array, padded: Traced, t: int, errors: np.ndarray
) -> None:
    """Runs the first trials at the smallest size again, with no padding.

    `errors` has a row for each number that `fn` returns.
    """
    try:
        trial = padded_trial(fn, key, t)
    except Exception:  # it has masks of length max(ts), and so allows for the padding itself
        return
    if trial.program == padded.program:
        return
    expected = errors[:, :4]
    sizes = np.full(1, t, np.int32)
    runs = [_one_trial(key, np.int32(i), sizes, trial) for i in range(expected.shape[1])]
    found = np.hstack([jax.tree.leaves(run) for run in jax.device_get(runs)])
    # A solver inside may stop elsewhere within its tolerance, and an error may be all rounding.
    allowed = 0.01 * abs(found).max(1, keepdims=True) + 100 * np.finfo(errors.dtype).eps
    moved = np.isfinite(allowed) & ~(abs(found - expected) <= allowed)
    if moved.any():
        worst = np.unravel_index(moved.argmax(), moved.shape)
        warn(
            f"the result of fn depends on the zero rows that pad its sketches: at t={t} a trial "
            f"gives {expected[worst]:.3g} with them and {found[worst]:.3g} without. Pass "
            f"static=True.",
            RuntimeWarning,
        )


@compiled
def _one_trial(key: Array, number: Any, ts: Any, trial: Trial) -> Array:
    return _all_sizes(subkey(key, number), ts, trial, len(ts))


def run(
    key: Array, trial: Trial, ts: np.ndarray, trials: Any, memory: Any, devices: Any, progress: Any
) -> Any:
    """Runs the trials in batches, and returns errors of shape `(len(ts), trials)`.

    If the trial returns a dict, the result is a dict of such arrays.
    """
    trials = inputs.integer("trials", trials)
    memory = inputs.integer("memory", memory, most=math.inf)
    devices = tuple(platform.local_devices() if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty. Leave it out to use all local devices.")
    one_size, all_sizes = (_bytes(key, trial, ts[:count]) for count in (1, len(ts)))
    sizes = len(ts) if all_sizes <= memory else max(1, min(len(ts), memory // one_size))
    share = -(-trials // len(devices))
    batch = max(1, min(share, memory // all_sizes))
    batch = -(-share // -(-share // batch))  # equal batches waste the least on the last one
    plan: Any = {"sizes": sizes, "batch": batch}
    if not is_eager((key, trial)):
        return _batch(key, np.arange(trials, dtype=np.int32), ts, trial, devices=(), **plan)

    done = []
    step = batch * len(devices)
    with progress_bar(trials, "trial", show=progress) as advance:
        for first in range(0, trials, step):
            numbers = np.arange(first, first + step, dtype=np.int32)
            done.append(
                jax.block_until_ready(_batch(key, numbers, ts, trial, devices=devices, **plan))
            )
            advance(min(step, trials - first))
    joined = jax.tree.map(lambda *parts: np.hstack(parts)[:, :trials], *jax.device_get(done))
    return jax.device_put(joined)


def _all_sizes(key: Array, ts: Array, trial: Trial, sizes: int) -> Array:
    return _map(functools.partial(trial, key), ts, sizes)


def _map(fn: Callable[[Array], Array], xs: Array, batch: int) -> Array:
    """`vmap` in batches. Padding the last one, unlike `lax.map`, compiles the body once."""
    if batch >= len(xs):
        return jax.vmap(fn)(xs)
    out = lax.map(jax.vmap(fn), jnp.resize(xs, (-(-len(xs) // batch), batch)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(xs)], out)


def _bytes(key: Array, trial: Trial, ts: np.ndarray) -> int:
    """Estimates one trial's memory for all these sizes, as four times its largest array."""
    leaves, structure = jax.tree.flatten((key, np.int32(0), ts, trial))
    return _bytes_for(structure, *map(jax.typeof, leaves))


@functools.lru_cache(32)
def _bytes_for(structure: Any, *types: Any) -> int:
    def largest(jaxpr: Any) -> int:
        made = [v.aval for equation in jaxpr.eqns for v in equation.outvars]
        own = [math.prod(a.shape) * a.dtype.itemsize for a in made if hasattr(a, "dtype")]
        return max([1, *own, *map(largest, subjaxprs(jaxpr))])

    return 4 * largest(jax.make_jaxpr(_one_trial)(*structure.unflatten(types)).jaxpr)


@compiled
def _batch(
    key: Array, numbers: Any, ts: Any, trial: Trial, *, sizes: int, batch: int, devices: Any
) -> Array:
    def local(key: Array, numbers: Array, ts: Array, trial: Trial) -> Array:
        found = _map(lambda i: _all_sizes(subkey(key, i), ts, trial, sizes), numbers, batch)
        return jax.tree.map(jnp.transpose, found)

    # Under a mesh of the caller's, the devices share each trial's data and not the trials.
    if not devices or len(jax.devices()) == 1 or not jax.sharding.get_abstract_mesh().empty:
        return local(key, numbers, ts, trial)
    whole = PartitionSpec()
    split = PartitionSpec("trials")
    return jax.shard_map(
        local,
        mesh=Mesh(np.array(devices), ("trials",)),
        in_specs=(whole, split, whole, whole),
        out_specs=PartitionSpec(None, "trials"),
        check_vma=False,
    )(key, numbers, ts, trial)
