"""Ranks that are chosen from an error inside `jit`, up to a cap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jsketch as js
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
