"""Times a case beside its peers."""

import ctypes
import dataclasses
import pathlib
import re
import statistics
import time
from collections.abc import Callable

import jax
import numpy as np

KEY = jax.random.key(0)


class Yardstick(str):
    """Names a peer that gives a scale, or shares our programs. Its first call means nothing."""


@dataclasses.dataclass
class Case:
    """
    Attributes:
        ours: the jsketch call.
        peers: calls that do the same job, by name.
        error: maps any of their results to its error, where accuracy could differ.
        calls: repeats within one timing, for calls too quick for the clock.
    """

    name: str
    ours: Callable
    peers: dict[str, Callable] = dataclasses.field(default_factory=dict)
    error: Callable | None = None
    calls: int = 1


@dataclasses.dataclass
class Timing:
    seconds: float
    first: float
    extra_bytes: float
    error: float | None


@dataclasses.dataclass
class Table:
    """What a group returns if its rows are not timings of a case beside its peers."""

    header: list[str]
    rows: list[list]


def duration(seconds):
    value, unit = next(
        ((seconds * f, u) for f, u in ((1, "s"), (1e3, "ms")) if seconds * f >= 1),
        (seconds * 1e6, "µs"),
    )
    return f"{value:.3g} {unit}"


def size(count):
    """Bytes. A rise of under 100 kB in resident memory is noise, and is left out."""
    if not count >= 1e5:
        return ""
    unit, name = next(pair for pair in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")) if count >= pair[0])
    return f"{count / unit:.3g} {name}"


def ratio(value):
    return f"{value:.0f}×" if value >= 10 else f"{value:#.2g}×"


def normal(*shape, dtype=np.float32):
    return np.random.default_rng(0).standard_normal(shape, dtype)


def with_spectrum(shape, s, dtype=np.float32):
    rng = np.random.default_rng(1)
    U, V = (np.linalg.qr(rng.standard_normal((n, len(s)), dtype))[0] for n in shape)
    return (U * s.astype(dtype)) @ V.T


def worst_error(found, true):
    """Relative, of any of the leading values, which may come in any order."""
    return abs(np.sort(found)[::-1] / true[: len(found)] - 1).max()


def timed(call, repeats=1):
    start = time.perf_counter()
    for _ in range(repeats):
        result = jax.block_until_ready(call())
    return (time.perf_counter() - start) / repeats, result


def status(field):
    return 1024 * int(
        re.search(rf"{field}:\s+(\d+)", pathlib.Path("/proc/self/status").read_text())[1]
    )


def once(call):
    """Its time, the rise of the resident peak less mapped files (on Linux), and its result."""
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or memory that the allocator holds would hide
        pathlib.Path("/proc/self/clear_refs").write_text("5")
        before = status("VmRSS") - status("RssFile")
    except OSError:
        before = None
    seconds, result = timed(call)
    extra = np.nan if before is None else max(0, status("VmHWM") - status("RssFile") - before)
    return seconds, extra, result


def measure(case, rounds=7, budget=2.0):
    """Takes turns, so that all see the same noise. A slow call gets fewer, but at least two."""
    calls = {"jsketch": case.ours} | case.peers
    firsts, errors, samples = {}, {}, {name: [] for name in calls}
    jax.clear_caches()
    for name, call in calls.items():
        time.sleep(0.12)
        firsts[name], result = timed(call)
        errors[name] = case.error(result) if case.error else None
        del result
    for turn in range(rounds):
        for name, call in calls.items():
            if turn < 2 or sum(samples[name]) < budget:
                # BLAS threads spin for a while after a call, and would slow whoever is next.
                time.sleep(0.12)
                repeats = max(case.calls, 3 if samples[name] and samples[name][-1] < 0.1 else 1)
                samples[name].append(
                    statistics.median(timed(call, case.calls)[0] for _ in range(min(3, repeats)))
                )
    extra = once(case.ours)[1]
    return {
        name: Timing(statistics.median(samples[name]), firsts[name], extra, errors[name])
        for name in calls
    }
