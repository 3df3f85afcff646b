"""The limits that `make gpu` puts on a CUDA build, on a small report and a small library."""

import struct

import pytest

from tools.devices import resources

SYMBOL = "_ZN7jsketch13hadamard_passIfEEvNS_12HadamardPassE"
ENTRY = f"""
ptxas info    : Compiling entry function '{SYMBOL}' for 'sm_ARCH'
ptxas info    : Function properties for {SYMBOL}
    0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads
ptxas info    : Used 64 registers, used 1 barriers, 400 bytes cmem[0]
"""
PTX = f".entry {SYMBOL}(.param .b8 p[48]) {{ ld.shared.f32 %f1, [%r2]; }}"
IMAGES = (2, 80, SYMBOL), (2, 90, SYMBOL), (1, 90, PTX)


def library(images):
    """A fat binary between other bytes."""
    body = b"".join(
        struct.pack("<HHIQ12xI32x", kind, 0x101, 64, len(code), architecture) + code.encode()
        for kind, architecture, code in images
    )
    return b"\x7fELF" + struct.pack("<IHHQ", 0xBA55ED50, 1, 16, len(body)) + body + bytes(80)


def faults(second=ENTRY, images=IMAGES):
    report = ENTRY.replace("ARCH", "80") + second.replace("ARCH", "90")
    return list(resources.faults(resources.usages(report), list(resources.images(library(images)))))


def test_a_build_within_the_limits_passes():
    assert resources.usages(ENTRY.replace("ARCH", "80"))[0].kernel == "hadamard_pass"
    assert faults() == []


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("0 bytes spill loads", "12 bytes spill loads", "spills 12 bytes"),
        ("0 bytes stack", "16 bytes stack", "has a stack frame of 16 bytes"),
        ("64 registers", "65 registers", "takes 65 registers, over 64"),
        ("barriers,", "barriers, 128 bytes smem,", "has 128 bytes of static shared memory"),
    ],
)
def test_a_kernel_over_a_limit_is_named(old, new, fault):
    assert faults(ENTRY.replace(old, new)) == [f"{SYMBOL} for sm_90 {fault}"]


def test_each_kernel_needs_both_architectures_and_ptx():
    assert faults(second="") == [f"{SYMBOL} has no report for sm_90"]
    assert faults(images=IMAGES[1:]) == [f"{SYMBOL} has no machine code for sm_80"]
    assert faults(images=IMAGES[:2]) == [f"{SYMBOL} has no PTX for sm_90"]


@pytest.mark.parametrize("instruction", ["atom.shared.add.u32", "red.global.add.f32"])
def test_an_atomic_instruction_is_found(instruction):
    images = *IMAGES[:2], (1, 90, PTX.replace("ld.shared.f32", instruction))
    assert faults(images=images) == [f"the library has the atomic instruction {instruction}"]


def test_an_empty_report_does_not_pass():
    assert list(resources.faults(resources.usages("built with nvcc"), []))
