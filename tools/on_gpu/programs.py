"""A function compiled with the CUDA kernels, or in its XLA form, and data to give it."""

import functools

import jax
import jax.numpy as jnp

from jsketch.kernels.runtime.cuda import Tuning
from jsketch.kernels.runtime.library import use_kernels

TOLERANCE = 1e-4  # of `distance`. Float32 sums leave about 1e-5, and one wrong term far more


def kernels(**tuning):
    """The context for the card's kernels. With no card the same sources run on the CPU."""
    if jax.default_backend() == "gpu":
        return use_kernels(Tuning(**tuning))
    _load_emulator()
    return use_kernels(Tuning(platform="cpu", **tuning))


@functools.cache
def _load_emulator():
    from tests.kernels.cuda import emulator

    emulator.load()


def with_kernels(function, *arguments, **tuning):
    """Compiled for those arguments. A silent fallback would pass any comparison, so it raises."""
    with kernels(**tuning):
        lowered = jax.jit(function).lower(*arguments)
        if "jsketch_cuda_" not in lowered.as_text():
            raise RuntimeError("the program calls no CUDA kernel")
        return lowered.compile()


def xla_form(function, *arguments):
    with use_kernels(False):
        return jax.jit(function).lower(*arguments).compile()


def sketching(family, t, d, axis):
    return lambda key, x: family(key, t, d).apply(x, axis)


def gradient(function, shape):
    """`(key, y)` to the gradient of ⟨y, function(key, x)⟩, for a function linear in x."""
    return lambda key, y: jax.vjp(lambda x: function(key, x), jnp.zeros(shape))[1](y)[0]


def along(axis, length, vectors):
    """The shape of so many vectors, laid along that axis."""
    return (vectors, length) if axis else (length, vectors)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _normal(seed, shape, dtype):
    return jax.random.normal(jax.random.key(seed), shape).astype(dtype)


def normal(shape, dtype="float32", seed=1):
    return _normal(seed, shape, dtype).block_until_ready()


@jax.jit
def _distance(found, true):
    gaps = jnp.where(jnp.isfinite(found), abs(found - true), jnp.inf)
    return gaps.max() / jnp.sqrt(jnp.mean(true**2))


def distance(found, true):
    """The worst entry's error, over the root mean square. One bad entry in billions shows."""
    return float(_distance(found, true))


def disagreement(what, error, tolerance=TOLERANCE):
    """A row's failures: one, or none. NaN fails."""
    return [] if error <= tolerance else [f"{what} by {error:.2g}, where {tolerance:g} is allowed"]
