"""Whether a program uses the CUDA kernels, and how those divide their work."""

import ctypes
import functools
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jsketch.execution import warn
from jsketch.kernels.runtime import loading

TARGETS = ("cuda_tiled", "cuda_sparse_sign", "cuda_hadamard_sketch", "cuda_hadamard")
_LIBRARY = loading.Library("libjsketch_cuda", (".cu", ".cuh"), "nvcc (see docs/cuda.md)")


class Tuning(NamedTuple):
    """Code traced inside `with use_kernels(Tuning(...))` calls the CUDA kernels with these sizes.

    Attributes:
        platform: where the kernels are registered. The tests emulate them on `"cpu"`.
        panel: the vectors that one block of threads takes, or zero for each kernel's usual number.
        blocks: how many blocks fill the card. The default is two on each of an H100's 132 cores.
        table: whether `sparse_sign` may sort its entries once, in a launch of its own.
        tile_bits: log₂ of the entries that one block of the Hadamard transform takes.
    """

    platform: str = "cuda"
    panel: int = 0
    blocks: int = 264
    table: bool = True
    tile_bits: int = 13


@functools.cache
def registered() -> ctypes.CDLL:
    """Loads the CUDA library and registers its kernels with XLA, or raises with the reason."""
    library = loading.load(_LIBRARY)
    loading.register_targets(library, TARGETS, "CUDA")
    return library


@functools.cache
def is_asked_for() -> bool:
    setting = os.environ.get("JSKETCH_CUDA") or "0"
    if setting not in ("0", "1"):
        raise ValueError(f"the environment variable JSKETCH_CUDA must be 0 or 1; got {setting!r}.")
    return setting == "1" and os.environ.get("JSKETCH_KERNELS") != "0"


def _why_unavailable() -> str | None:
    try:
        registered()
    except loading.FAILURES as error:
        return f"unavailable: {error}"
    return None


def status() -> str:
    """Returns `"in use"`, or the reason why the CUDA kernels are not in use."""
    asked = is_asked_for()
    if os.environ.get("JSKETCH_KERNELS") == "0":
        return "turned off by JSKETCH_KERNELS=0"
    if reason := _why_unavailable():
        return reason
    if not asked:
        return "built, and used only with JSKETCH_CUDA=1"
    try:
        jax.devices("cuda")
    except RuntimeError:
        return "built, but JAX finds no NVIDIA GPU. Install the extra jsketch[gpu]"
    return "in use"


@functools.cache
def _by_default() -> Tuning | None:
    if not is_asked_for():
        return None
    if reason := _why_unavailable():
        message = f"JSKETCH_CUDA=1, but jsketch is using plain JAX; the CUDA kernels are {reason}."
        warn(message, RuntimeWarning)
        return None
    return Tuning()


def chosen(kernels: bool | Tuning, platforms: Sequence[str]) -> Tuning | None:
    """Returns the tuning for code lowered for these platforms, or None to use no CUDA kernels.

    `kernels` is the value of `use_kernels`.
    """
    on_a_card = tuple(platforms) == ("cuda",)
    if not isinstance(kernels, Tuning):
        tuning = _by_default()  # a request that cannot be met warns on any platform
        return tuning if kernels and on_a_card else None
    if tuple(platforms) != (kernels.platform,):
        return None
    if on_a_card:
        registered()
    return kernels
