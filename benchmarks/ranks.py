"""Ranks that are chosen from an error inside `jit`, up to a cap."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jsketch as js
from benchmarks.first_call import CALLS, SCRIPT, against_lobpcg
from benchmarks.harness import KEY, Case, normal, with_spectrum
from benchmarks.record import Yardstick

ERROR = 0.05


def _of_rank(shape, rank):
    """It needs this rank for `ERROR`. The rest is noise, of half the squared error allowed."""
    signal = with_spectrum(shape, np.linspace(1, 0.5, rank))
    noise = normal(*shape)
    size = min(ERROR / 2**0.5 * np.linalg.norm(signal), 0.1 * min(shape) ** 0.5)
    return jnp.asarray(signal + noise * np.float32(size / np.linalg.norm(noise)))


def _operator(A):
    return js.operator(A.__matmul__, A.shape)


def _svd(A, max_k=None, form=lambda A: A):
    return js.svd(KEY, form(A), error=ERROR, max_k=max_k)


def capped_ranks():
    """A high cap against a low one and against no cap, and a batch against a loop."""
    for shape, name, how in (
        ((4000, 2000), "", {}),
        ((20000, 500), "", {}),
        ((1000, 1000), "", {}),
        ((4000, 2000), " as an operator", {"form": _operator}),
    ):
        A = _of_rank(shape, 10)
        high, low = (jax.jit(functools.partial(_svd, max_k=cap, **how)) for cap in (256, 32))
        yield Case(
            f"jitted `svd(error=, max_k=256)`, {shape[0]} × {shape[1]}{name}, rank 10",
            functools.partial(high, A),
            {
                Yardstick("`max_k=32`"): functools.partial(low, A),
                "the eager call with no cap": functools.partial(_svd, A, **how),
            },
        )
    A = jnp.stack([_of_rank((600, 400), round(rank)) for rank in np.geomspace(1, 100, 64)])
    one = functools.partial(_svd, max_k=128)
    yield Case(
        "`vmap` of `svd(error=, max_k=128)` over 64 matrices of 600 × 400, of ranks 1 to 100",
        functools.partial(jax.jit(jax.vmap(one)), A),
        {"`lax.map`": functools.partial(jax.jit(functools.partial(jax.lax.map, one)), A)},
    )


def capped_ranks_compiling():
    """As `first_call`. Even an eager call with a cap is one program, with every rung in it."""
    calls = dict([next(iter(CALLS.items()))])
    for cap in (32, 256, 1000):
        calls[f"`svd(error=, max_k={cap})`, 3000 × 1500"] = (
            f"js.svd(key, A, error=0.8, max_k={cap})"
        )
    calls["`pca(variance=, max_k=256)`, 3000 × 1500"] = "js.pca(key, A, variance=0.3, max_k=256)"
    samples = {name: [] for name in calls}
    for _ in range(3):
        for name, call in calls.items():
            output = subprocess.check_output([sys.executable, "-c", SCRIPT.format(call)])
            samples[name].append(float(output))
    return against_lobpcg(samples)
