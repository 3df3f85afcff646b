"""Prints a report that can be pasted into a bug report."""

import argparse
import functools
import importlib.metadata
import pathlib
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsketch as js
from jsketch.linalg import norm
from jsketch.selftest.checks import FAMILIES, KEY, Check, checks

# The device files of each driver. Windows shows any GPU to WSL as dxg, so that proves nothing.
_DEVICE_FILES = {"an NVIDIA GPU": "nvidia[0-9]*", "a TPU": "accel[0-9]*"}
_DEV = pathlib.Path("/dev")


def _version(package: str) -> str | None:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return None


def environment() -> Iterator[str]:
    packages = "jsketch", "jax", "jaxlib", "libtpu", "numpy", "scipy"
    yield ", ".join(filter(None, map(_version, packages)))
    yield f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    devices = jax.devices()
    status = js.kernel_status()
    yield f"Device: {devices[0].device_kind} ({devices[0].platform}), 1 of {len(devices)}"
    yield f"x64: {'on' if jax.config.jax_enable_x64 else 'off'}"
    yield f"CPU kernels: {status.isa if status.native else status.reason}"
    yield f"CUDA kernels: {status.cuda}"


def unused_accelerator() -> str | None:
    """Names the machine's accelerator if JAX fell back to the CPU unasked, or returns None."""
    named = (jax.config.jax_platforms or "").partition(",")[0] == "cpu"
    if named or jax.default_backend() != "cpu":
        return None
    return next((name for name, files in _DEVICE_FILES.items() if any(_DEV.glob(files))), None)


def run_checks(all_checks: Iterable[Check]) -> int:
    """Runs the checks, prints a line for each, and returns how many failed."""
    print(f"\n{'Check against float64':<24}{'Error':>9}{'Allowed':>9}")
    failures = 0
    for name, measure, allowed in all_checks:
        try:
            error = measure()
            verdict = "ok" if error <= allowed else "WRONG"
        except Exception as raised:  # the other checks are worth having too
            error = np.nan
            verdict = f"FAILED: {type(raised).__name__}: {str(raised)[:200]}"
        failures += verdict != "ok"
        print(f"{name:<24}{error:>9.1e}{allowed:>9.0e}  {verdict}", flush=True)
    return failures


def _timed(product: Callable[..., Any], *arguments: Any) -> tuple[float, float, Any]:
    """Returns the seconds of the first call and of the best of up to five more, and the result."""
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) < 6 and sum(seconds[1:]) < 1):
        start = time.perf_counter()
        result = jax.block_until_ready(product(*arguments))
        seconds.append(time.perf_counter() - start)
    return seconds[0], min(seconds[1:]), result


def run_timings(n: int, d: int, t: int) -> None:
    print(f"\nA {n} x {d} x {n} product at t = {t}, in float32 at the default precision")
    print(f"{'':<14}{'First call':>11}{'Warm':>12}{'Speed-up':>10}{'Error':>8}")
    X = jax.random.normal(jax.random.key(0), (n, d), np.float32)
    Y = X.T
    first, exact, truth = _timed(jax.jit(functools.partial(jnp.matmul, precision="default")), X, Y)
    print(f"{'exact':<14}{first:>9.2f} s{exact * 1e3:>9.1f} ms", flush=True)
    for family in FAMILIES:
        product = functools.partial(js.approx_matmul, t=t, sketch=family, precision="default")
        first, warm, C = _timed(product, KEY, X, Y)
        error = norm(C - truth) / (n * float(d))
        cells = f"{first:>9.2f} s{warm * 1e3:>9.1f} ms{exact / warm:>9.1f}x{error:>8.3f}"
        print(f"{family.__name__:<14}{cells}", flush=True)
    print(f"The error is |C - XY| / (|X| |Y|) in Frobenius norms, and should be {t**-0.5:.3f}.")


def run_job_timings(n: int, d: int) -> None:
    """Times the other jobs that docs/accelerators.md has estimates for, on a d x n matrix."""
    print(f"\n{f'A {d} x {n} table':<28}{'First call':>11}{'Warm':>12}")
    A = jax.random.normal(jax.random.key(0), (d, n), np.float32) / np.arange(1, n + 1) ** 0.5
    A = A.astype(np.float32)
    jobs: dict[str, Callable[..., Any]] = {
        "pca, k = 16": lambda A: js.pca(KEY, A, min(16, n, d)),
        "lstsq": lambda A: js.lstsq(KEY, A, A[:, 0] ** 2),
        "polar, 5 steps": lambda A: js.polar(A, iters=5),
        "svd of 1024 blocks, 32 x 16": lambda A: js.svd(KEY, jnp.resize(A, (1024, 32, 16)), 2),
    }
    for name, job in jobs.items():
        first, warm, _ = _timed(jax.jit(job), A)
        print(f"{name:<28}{first:>9.2f} s{warm * 1e3:>9.1f} ms", flush=True)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m jsketch",
        description="Checks jsketch on the default device. The exit status is 1 if a check fails, "
        "or if the machine has an accelerator but JAX fell back to the CPU.",
    )
    parser.add_argument(
        "--size",
        type=int,
        nargs=3,
        metavar=("N", "D", "T"),
        help="time the product of an N x D and a D x N matrix, at sketch size T",
    )
    size = parser.parse_args(argv).size
    if size and min(size) < 1:
        parser.error(f"--size needs three positive integers, got {size}")
    print(*environment(), sep="\n")
    failures = run_checks(checks())
    on_cpu = jax.default_backend() == "cpu"
    try:
        n, d, t = size or ((1024, 32768, 512) if on_cpu else (8192, 65536, 2048))
        run_timings(n, d, t)
        run_job_timings(min(n, 256 if on_cpu else 1024), d)
    except jax.errors.JaxRuntimeError as error:
        print(f"The timings stopped: {str(error)[:200]}\nIf memory ran out, give a smaller --size.")
    if failures:
        print(f"\n{failures} of the checks FAILED.")
    if unused := unused_accelerator():
        print(
            f"\nFAILED: this machine has {unused}, but JAX fell back to the CPU, so only the CPU "
            f"was checked.\nInstall JAX's plugin for it and check the driver: "
            f"https://docs.jax.dev/en/latest/installation.html\n"
            f"To check the CPU on purpose, set JAX_PLATFORMS=cpu."
        )
    elif not failures:
        print("\nAll checks passed.")
    return int(bool(failures or unused))
