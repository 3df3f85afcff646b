"""Holds the built CUDA kernels to limits, from the report of ptxas and the library's own code.

It fails if a kernel spills a register, has a stack frame or static shared memory, takes more
registers than its limit, has an atomic instruction, or lacks code for sm_80, sm_90 or newer cards.
"""

import ctypes
import pathlib
import re
import struct
from typing import NamedTuple

from jsketch.kernels.runtime import cuda

ARCHITECTURES = (80, 90)
# A core has 65536 registers: for one block of 1024 threads, or for two of 256. On sm_80 `tiled`
# would spill with two blocks, so it has one.
_REGISTERS = {("tiled_kernel", 80): 192, ("tiled_kernel", 90): 128}
_FAT_BINARY = struct.pack("<IHH", 0xBA55ED50, 1, 16)  # its mark, its version and its header's size
# An image's kind, its header's size, its own padded and compressed, its target, and its full size.
_IMAGE = struct.Struct("<H2xIQI8xI24xQ")
_KINDS = {1: "PTX", 2: "machine code"}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_ATOMIC = re.compile(rb"(?<![\w.%$])(?:atom|red|sured|cp\.reduce|multimem)\.[\w.:]+")


class Usage(NamedTuple):
    """Of one instance of a kernel. All but the registers are in bytes."""

    symbol: str
    architecture: int
    registers: int
    spilled: int
    stack: int
    shared: int

    @property
    def kernel(self):
        """The name in the source, with no namespace or template arguments."""
        name, rest = self.symbol, re.sub("^_ZN?", "", self.symbol)
        while length := re.match(r"\d+", rest):
            end = length.end() + int(length[0])
            name, rest = rest[length.end() : end], rest[end:]
        return name


class Image(NamedTuple):
    kind: str
    architecture: int
    code: bytes


def usages(report):
    """From the output of `ptxas -v`. A figure that it always gives must be there."""
    found = []
    for entry in report.split("Compiling entry function ")[1:]:
        symbol, architecture = re.match(r"'(\w+)' for 'sm_(\d+)", entry).groups()
        registers, spilled, stack = (
            max(map(int, re.findall(rf"(\d+) {what}", entry)))
            for what in ("registers", "bytes spill", "bytes (?:stack frame|cumulative stack)")
        )
        shared = sum(map(int, re.findall(r"(\d+) bytes smem", entry)))
        found.append(Usage(symbol, int(architecture), registers, spilled, stack, shared))
    return found


def _decompressed(data, size):
    decompress = ctypes.CDLL("libzstd.so.1").ZSTD_decompress
    decompress.argtypes = [ctypes.c_char_p, ctypes.c_size_t] * 2
    decompress.restype = ctypes.c_size_t
    result = ctypes.create_string_buffer(size)
    if decompress(result, size, data, len(data)) != size:
        raise ValueError("An image in the library does not decompress to its stated size.")
    return result.raw


def images(library):
    """The device code in a library's bytes. Not every toolkit has `cuobjdump` to list it."""
    for binary in re.finditer(re.escape(_FAT_BINARY), library):
        at = binary.end() + 8
        end = at + struct.unpack_from("<Q", library, binary.end())[0]
        while at < end:
            kind, header, padded, packed, architecture, size = _IMAGE.unpack_from(library, at)
            code = library[at + header :][: packed or padded]
            code = _decompressed(code, size) if code.startswith(_ZSTANDARD) else code
            yield Image(_KINDS.get(kind, "other"), architecture, code)
            at += header + padded


def _most_registers(kernel, architecture):
    return _REGISTERS.get((kernel, architecture), 64)


def _over_limits(use):
    if use.spilled:
        yield f"spills {use.spilled} bytes"
    if use.stack:
        yield f"has a stack frame of {use.stack} bytes"
    if use.registers > (most := _most_registers(use.kernel, use.architecture)):
        yield f"takes {use.registers} registers, over {most}"
    # A launch asks for all of the card's shared memory as dynamic, which any static would forbid.
    if use.shared:
        yield f"has {use.shared} bytes of static shared memory"


def faults(used, code):
    """What is wrong with a build, from its `usages` and its `images`."""
    if not used:
        yield "the report of ptxas names no kernel"
    for use in used:
        yield from (f"{use.symbol} for sm_{use.architecture} {f}" for f in _over_limits(use))
    needed = [*(("machine code", a) for a in ARCHITECTURES), ("PTX", max(ARCHITECTURES))]
    for symbol in sorted({use.symbol for use in used}):
        for absent in set(ARCHITECTURES) - {u.architecture for u in used if u.symbol == symbol}:
            yield f"{symbol} has no report for sm_{absent}"
        held = {image[:2] for image in code if symbol.encode() in image.code}
        yield from (f"{symbol} has no {k} for sm_{a}" for k, a in needed if (k, a) not in held)
    ptx = b"\n".join(image.code for image in code if image.kind == "PTX")
    for instruction in sorted(set(_ATOMIC.findall(ptx))):
        yield f"the library has the atomic instruction {instruction.decode()}"


def table(_, wanted, failures, __):
    """A row for each kernel, with the most that any of its instances takes."""
    path = pathlib.Path(cuda.registered()._name)  # so it is a build of these sources
    used = usages(path.with_suffix(".txt").read_text("utf-8"))
    failures.extend(faults(used, list(images(path.read_bytes()))))
    for kernel in sorted({use.kernel for use in used}):
        own = [use for use in used if use.kernel == kernel]
        if wanted(name := f"`{kernel}`"):
            row = {"Kernel": name, "Instances": len({use.symbol for use in own})}
            for architecture in ARCHITECTURES:
                counts = [use.registers for use in own if use.architecture == architecture]
                most = _most_registers(kernel, architecture)
                row[f"Registers, sm_{architecture}"] = f"{max(counts, default=0)} of {most}"
            yield row | {"Spilled bytes": max(use.spilled for use in own)}
