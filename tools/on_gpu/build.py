"""Builds the kernels with no network, into a folder from which the checkout borrows them."""

import hashlib
import importlib.metadata
import importlib.util
import shutil
import subprocess
import sys

from tools.build_cuda import find_nvcc
from tools.on_gpu.processes import Deadline, child, last_lines
from tools.on_gpu.record import PASSED, SKIPPED, UNFINISHED
from tools.on_gpu.rows import ROOT

TARGET = ROOT / "build" / "on-gpu"
RUNTIME = TARGET / "jsketch" / "kernels" / "runtime"
PIP = [sys.executable, "-m", "pip", "install", "--no-build-isolation", "--no-deps", "--no-index"]


def _digest():
    sources = [ROOT / "CMakeLists.txt", ROOT / "pyproject.toml", *ROOT.glob("tools/build_*.py")]
    for suffix in ("h", "cc", "cu", "cuh"):
        sources += ROOT.glob(f"jsketch/kernels/**/*.{suffix}")
    digest = hashlib.sha256(importlib.metadata.version("jaxlib").encode())
    for source in sorted(sources):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _missing(rehearsal):
    """pip succeeds without the libraries, so that a user still gets the plain-JAX path."""
    names = ["libjsketch.so"]
    if not rehearsal or find_nvcc():
        names.append("libjsketch_cuda.so")
    return [name for name in names if not (RUNTIME / name).exists()]


def build(rehearsal, log, deadline):
    """Returns the values of its row."""
    digest, stamp, clock = _digest(), TARGET / "sources.sha256", Deadline(deadline.left)
    if stamp.exists() and stamp.read_text() == digest and not _missing(rehearsal):
        return {"status": PASSED, "summary": "the last build is still current"}
    if rehearsal and not importlib.util.find_spec("scikit_build_core"):
        return {"status": SKIPPED, "reason": "no scikit-build-core, so the installed kernels serve"}
    shutil.rmtree(TARGET, ignore_errors=True)
    log.write_text("")
    with child([*PIP, "--verbose", "--no-compile", "--target", TARGET, "."], log) as pip:
        try:
            pip.wait(clock.left)
        except subprocess.TimeoutExpired:
            return {"status": UNFINISHED, "reason": "the part's time ran out"}
    if (report := RUNTIME / "libjsketch_cuda.txt").exists():  # nvcc's errors, or its registers
        log.write_bytes(log.read_bytes() + report.read_bytes())
    if missing := _missing(rehearsal):
        tail = last_lines(log.read_text(errors="replace"))
        return {"failures": [f"pip made no {' or '.join(missing)}; see {log.name}\n{tail}"]}
    stamp.write_text(digest)
    return {"status": PASSED, "took": clock.elapsed, "summary": f"{clock.elapsed:.0f} s"}
