"""Builds the CUDA sources for the CPU, against the headers in emulated/, and registers them.

Each thread is a fibre, which yields at a barrier or a shuffle. Blocks, warps and threads run in
ascending and then in descending order, so a race changes some bit, unless both orders hide it.
Shared memory and results start as NaN. UBSan and AddressSanitizer see each buffer in an allocation
of its own, and a launch checks its grid, threads and shared memory. faults.py plants one fault of
each kind.
"""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import pathlib
import subprocess

import jax

from jsketch.kernels.runtime import cuda
from tools.build_cuda import KERNELS, source_arguments

HEADERS = pathlib.Path(__file__).parent / "emulated"
BUILDS = KERNELS.parent.parent / "build" / "emulator"
COMPILER = os.environ.get("CXX", "g++")
FLAGS = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing"]
FLAGS += ["-fcf-protection=none", "-w"]


class Card(ctypes.Structure):
    """
    Attributes:
        backwards: whether blocks, warps and lanes run in descending order.
        shared_bytes: the most shared memory that a block may ask for.
        last_blocks: if not zero, a launch runs only so many of its last blocks.
        planted_fault: which one is active, in the build of faults.py.
    """

    _fields_ = [
        (name, ctypes.c_int)
        for name in ("backwards", "shared_bytes", "last_blocks", "planted_fault")
    ]


def build(*flags):
    """The library's path. It is built once for these sources and flags, by one process."""
    command = [COMPILER, *FLAGS, *flags, f"-I{HEADERS}", *source_arguments()]
    texts = [*command, jax.__version__, *(path.read_text() for path in sorted(HEADERS.iterdir()))]
    library = BUILDS / f"{hashlib.sha256(str(texts).encode()).hexdigest()[:16]}.so"
    BUILDS.mkdir(parents=True, exist_ok=True)
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            unfinished = library.with_suffix(".part")
            subprocess.run([*command, HEADERS / "handlers.cc", "-o", unfinished], check=True)
            unfinished.rename(library)
    return library


@functools.cache
def load():
    """After this, `use_kernels(Tuning(platform="cpu"))` runs the kernels. Returns their `Card`."""
    library = ctypes.CDLL(os.environ.get("JSKETCH_EMULATOR") or str(build()))
    for name in cuda.TARGETS:
        handler = jax.ffi.pycapsule(getattr(library, f"emulated_{name}"))
        jax.ffi.register_ffi_target(f"jsketch_{name}", handler, platform="cpu")
    return Card.in_dll(library, "card")


@contextlib.contextmanager
def card_with(**settings):
    """Results must be awaited inside, since JAX may run a program after its call returns."""
    card = load()
    before = {name: getattr(card, name) for name in settings}
    for name, value in settings.items():
        setattr(card, name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(card, name, value)
