"""Runs a function through the CUDA kernels: on the card if they are in use, or else emulated."""

import shutil
import sys

import jax
import pytest

import jsketch as js
from jsketch.kernels.runtime.cuda import Tuning
from jsketch.kernels.runtime.library import use_kernels
from tests.kernels.cuda import emulator

FAMILIES = [js.tiled, js.sparse_sign, js.countsketch, js.srht, js.fast_jl]
IS_REAL = js.kernel_status().cuda == "in use"

needs_emulator = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which(emulator.COMPILER),
    reason="the emulator of the CUDA kernels needs Linux and g++",
)
needs_kernels = [] if IS_REAL else [needs_emulator]


def lowered(fn, *args, emulated=not IS_REAL, **sizes):
    if emulated:
        emulator.load()
    with (
        use_kernels(Tuning("cpu" if emulated else "cuda", **sizes)),
        jax.default_device("cpu" if emulated and jax.default_backend() != "cpu" else None),
    ):
        return jax.jit(fn).lower(*args)


def calls(program):
    return program.as_text().count("custom_call @jsketch_cuda_")


def through_cuda(fn, *args, **settings):
    """Fails if the program calls no CUDA kernel. The settings are those of `lowered`."""
    program = lowered(fn, *args, **settings)
    assert calls(program)
    return jax.device_get(program.compile()(*args))


def by_fallback(fn, *args):
    with use_kernels(False), jax.default_matmul_precision("highest"):
        return jax.jit(fn)(*args)
