"""Finds a compiled library of kernels, and checks that it fits these sources and this jaxlib."""

import ctypes
import hashlib
import pathlib
import re
import sys
from collections.abc import Iterable
from typing import NamedTuple

import jax

FAILURES = OSError, AttributeError, RuntimeError
_KERNELS = pathlib.Path(__file__).parent.parent
_FOLDER = "jsketch/kernels/runtime"
_REINSTALL = "reinstall jsketch with pip's --force-reinstall --no-deps --no-cache-dir"


class Library(NamedTuple):
    """Describes one compiled library of kernels.

    Attributes:
        name: the file's name without `.so`. A build that skips the file says why in `<name>.txt`.
        suffixes: the file extensions of the library's sources.
        compiler: what a user needs in order to build it.
    """

    name: str
    suffixes: tuple[str, ...]
    compiler: str


def _runtime_ffi_version() -> tuple[int, ...]:
    header = pathlib.Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text()
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))


def _source_digest(suffixes: Iterable[str]) -> str | None:
    """Hashes the kernels' sources as the build does. Returns None outside a checkout."""
    sources = [source for suffix in suffixes for source in _KERNELS.rglob(f"*{suffix}")]
    digests = sorted(hashlib.sha256(source.read_bytes()).hexdigest() for source in sources)
    return hashlib.sha256(";".join(digests).encode()).hexdigest() if digests else None


def _open(wanted: Library) -> ctypes.CDLL:
    """Opens the library beside this file, or for a checkout, an installed one of the same sources.

    Python started in the project's folder imports the checkout, where nothing is compiled.
    """
    digest = _source_digest(wanted.suffixes)
    own = _KERNELS.parent.parent
    roots = [own, *(sys.path if digest else ())]
    paths = [pathlib.Path(root, _FOLDER, f"{wanted.name}.so") for root in roots]
    found = [path.resolve() for path in paths if path.is_file()]
    for path in found:
        library = ctypes.CDLL(str(path))
        library.jsketch_sources.restype = ctypes.c_char_p
        if digest in (None, library.jsketch_sources().decode()):
            return library
    reasons = (path.with_suffix(".txt") for path in paths)
    why = next((f" ({n.read_text('utf-8').splitlines()[0]})" for n in reasons if n.is_file()), "")
    if digest:
        state = "were built from other sources" if found else f"are not installed{why}"
        raise OSError(
            f"this is the checkout in {own}, and its kernels {state}. With {wanted.compiler}, "
            f"run `pip install -e .` there"
        )
    raise OSError(
        f"this installation was built without them{why}. Install {wanted.compiler}, "
        f"then {_REINSTALL}"
    )


def load(wanted: Library) -> ctypes.CDLL:
    """Returns the library, or raises one of `FAILURES` with the reason and the remedy."""
    library = _open(wanted)
    built = (library.jsketch_ffi_major(), library.jsketch_ffi_minor())
    running = _runtime_ffi_version()
    if built[0] != running[0] or built > running:
        raise OSError(
            f"they were built for FFI version {built[0]}.{built[1]}, and this jaxlib has "
            f"{running[0]}.{running[1]}. With scikit-build-core installed, {_REINSTALL} "
            f"--no-build-isolation"
        )
    return library


def register_targets(library: ctypes.CDLL, names: Iterable[str], platform: str) -> None:
    """Makes the entry points `jsketch_<name>` known to XLA. It starts no backend."""
    for name in names:
        capsule = jax.ffi.pycapsule(getattr(library, f"jsketch_{name}"))
        jax.ffi.register_ffi_target(f"jsketch_{name}", capsule, platform=platform)
