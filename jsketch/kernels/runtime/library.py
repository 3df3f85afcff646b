"""Registers the C++ kernels with XLA, calls them, and says which kernels are in use."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jsketch.execution import warn
from jsketch.kernels.runtime import cuda, loading

TARGETS = (
    "sparse_sign",
    "hadamard",
    "hadamard_sketch",
    "rotation",
    "tiled",
    "dense_block",
    "coo_product",
    "coo_gram",
    "coo_sparse_sign",
    "coo_hadamard",
    "coo_tiled",
    "tall_product",
    "gram_matrix",
    "take_rows",
    "orthonormal",
    "norms",
    "cholesky",
    "cholesky_factor",
    "asymmetry",
    "substitute",
    "eigenvalues",
    "eigh",
    "ritz_pairs",
    "ritz_test",
    "column_signs",
    "scale_columns",
    "gram_pairs",
    "singular_pairs",
    "least_squares",
    "pseudoinverse",
    "distances",
    "definite_solve",
    "definite_logdet",
    "svd",
)
_LIBRARY = loading.Library("libjsketch", (".h", ".cc"), "a C++17 compiler (GCC or Clang)")
_ISAS = ("avx512", "avx2", "portable")

# Code traced inside `with use_kernels(False)` takes the plain-JAX path. See also `cuda.Tuning`.
use_kernels = jax.make_user_context(True)


class KernelStatus(NamedTuple):
    """The result of `kernel_status`: whether jsketch's compiled kernels are in use.

    The fields describe the C++ kernels, which serve the CPU. The property `cuda` describes the CUDA
    kernels, which serve NVIDIA GPUs.

    Attributes:
        native: True if the C++ kernels are in use, and False if CPU work runs in plain JAX.
        isa: the instruction set that the C++ kernels use, which is `"avx512"`, `"avx2"` or
            `"portable"`. It is None if `native` is False.
        reason: a sentence on why the C++ kernels are not in use, or None if they are in use.
    """

    native: bool
    isa: str | None
    reason: str | None

    @property
    def cuda(self) -> str:
        """`"in use"` if this process runs the CUDA kernels on a GPU, or else the reason why not."""
        return cuda.status()

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in (*self._fields, "cuda"))
        return f"KernelStatus({', '.join(shown)})"


@functools.cache
def registered() -> ctypes.CDLL:
    """Loads the C++ library and registers its kernels with XLA, or raises with the reason."""
    library = loading.load(_LIBRARY)
    loading.register_targets(library, TARGETS, "cpu")
    return library


def _choose_isa(limit: str) -> str:
    choose = registered().jsketch_choose_isa
    choose.restype = ctypes.c_char_p
    return str(choose(limit.encode()).decode())


@contextlib.contextmanager
def assumed_caches(second: int, last: int) -> Iterator[None]:
    """Has the kernels plan for caches of these sizes in bytes, to measure how much they matter."""
    assume = registered().jsketch_assume_caches
    assume(ctypes.c_int64(second), ctypes.c_int64(last))
    try:
        yield
    finally:
        assume(ctypes.c_int64(0), ctypes.c_int64(0))


def _setting() -> str:
    return os.environ.get("JSKETCH_KERNELS") or "1"


def register() -> None:
    """Registers the kernels at import, so that an exported program can find them.

    This starts no backend. A failure is left for `kernel_status` to report, when the kernels are
    first needed.
    """
    if _setting() != "0":
        with contextlib.suppress(*loading.FAILURES):
            _choose_isa(_setting())
    with contextlib.suppress(ValueError, *loading.FAILURES):
        if cuda.is_asked_for():
            cuda.registered()


@functools.cache
def kernel_status() -> KernelStatus:
    """Reports whether the C++ and the CUDA kernels are in use, and if not, why.

    Call this to check an installation, or when jsketch is slower than you expect. Without its C++
    kernels, jsketch still works, but runs in plain JAX, which is several times slower on CPU. If
    the C++ kernels cannot be loaded, jsketch also issues one `RuntimeWarning` with the reason.

    Two environment variables choose the kernels. They are read once, so set them before importing
    jsketch. `JSKETCH_KERNELS=0` turns all kernels off, with no warning, and `JSKETCH_KERNELS=avx2`
    or `portable` caps the CPU's instruction set. The CUDA kernels are used only with
    `JSKETCH_CUDA=1`.

    Returns:
        A `KernelStatus`. Its `native` is True if the C++ kernels are in use, and its `reason` says
        why if they are not. Its `cuda` is `"in use"`, or says why the CUDA kernels are not.

    Example:
        >>> status = js.kernel_status()
        >>> status.native == (status.reason is None)
        True
    """
    setting = _setting()
    if setting == "0":
        return KernelStatus(False, None, "turned off by JSKETCH_KERNELS=0")
    if setting not in ("1", *_ISAS):
        raise ValueError(
            f"the environment variable JSKETCH_KERNELS must be 0, 1 or one of {_ISAS}; got "
            f"{setting!r}."
        )
    try:
        return KernelStatus(True, _choose_isa(setting), None)
    except loading.FAILURES as error:
        reason = f"the CPU kernels are unavailable: {error}"
        warn(f"jsketch is using its slower plain-JAX path; {reason}.", RuntimeWarning)
        return KernelStatus(False, None, reason)


def call(name: str, shape: tuple[int, ...], dtype: Any, *operands: Any, **attributes: Any) -> Any:
    """Calls the C++ entry point `jsketch_<name>`. A `ZeroCopy` operand is passed as its `words`."""
    result = jax.ShapeDtypeStruct(shape, dtype)
    kernel = jax.ffi.ffi_call(f"jsketch_{name}", result, vmap_method="expand_dims")
    return kernel(*jax.tree.leaves(operands), rank=len(shape), **attributes)
