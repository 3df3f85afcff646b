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
    """Whether CPU work runs on the C++ kernels, and GPU work on the CUDA kernels.

    Attributes:
        native: True if the C++ kernels are in use.
        isa: `"avx512"`, `"avx2"` or `"portable"`; None without them.
        reason: why there are no C++ kernels; None with them.

    The property `cuda` says the same of the CUDA kernels.
    """

    native: bool
    isa: str | None
    reason: str | None

    @property
    def cuda(self) -> str:
        """`"in use"` if this process runs the CUDA kernels on a GPU, and otherwise why not."""
        return cuda.status()

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in (*self._fields, "cuda"))
        return f"KernelStatus({', '.join(shown)})"


@functools.cache
def registered() -> ctypes.CDLL:
    """The library, with its entry points known to XLA. Raises with the reason if there is none."""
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
    """Lets an exported program find the kernels. It starts no backend, and a failure is
    left for `kernel_status` to report, when something first needs them."""
    if _setting() != "0":
        with contextlib.suppress(*loading.FAILURES):
            _choose_isa(_setting())
    with contextlib.suppress(ValueError, *loading.FAILURES):
        if cuda.is_asked_for():
            cuda.registered()


@functools.cache
def kernel_status() -> KernelStatus:
    """Reports whether the C++ and the CUDA kernels are in use, and if not, why.

    The environment is read once. `JSKETCH_KERNELS=0` turns all kernels off, and
    `JSKETCH_KERNELS=avx2` or `portable` caps the CPU's instruction set. The CUDA kernels
    are used only with `JSKETCH_CUDA=1`.

    Returns:
        A `KernelStatus`.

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
    """Calls the C++ entry point `jsketch_<name>`. A `ZeroCopy` operand goes as its one leaf."""
    result = jax.ShapeDtypeStruct(shape, dtype)
    kernel = jax.ffi.ffi_call(f"jsketch_{name}", result, vmap_method="expand_dims")
    return kernel(*jax.tree.leaves(operands), rank=len(shape), **attributes)
