"""Builds the kernels with no network, into folders from which the checkout loads them.

The CPU's kernels take minutes, and only the tests need them, so the two libraries are built apart.
"""

import contextlib
import hashlib
import shutil
import subprocess
import sys

from tools import build_cuda
from tools.on_gpu.processes import Deadline, child, last_lines
from tools.on_gpu.record import PASSED, UNFINISHED
from tools.on_gpu.rows import ROOT

FOLDERS = {name: ROOT / "build" / "on-gpu" / name for name in ("libjsketch_cuda", "libjsketch")}
_RUNTIME = "jsketch/kernels/runtime"
_PIP = ["-m", "pip", "install", "--verbose", "--no-build-isolation", "--no-deps", "--no-index"]
_PIP += ["--no-compile", "--config-settings=cmake.define.JSKETCH_CUDA=OFF"]


def _command(name):
    if name == "libjsketch_cuda":
        return [sys.executable, build_cuda.__file__, FOLDERS[name] / _RUNTIME]
    return [sys.executable, *_PIP, "--target", FOLDERS[name], "."]


def _digest(name, jaxlib):
    sources = [ROOT / "CMakeLists.txt", ROOT / "tools" / "build_cuda.py"]
    for suffix in ("cu", "cuh") if name == "libjsketch_cuda" else ("h", "cc"):
        sources += sorted(build_cuda.KERNELS.rglob(f"*.{suffix}"))
    return hashlib.sha256(jaxlib.encode() + b"".join(s.read_bytes() for s in sources)).hexdigest()


def build(names, jaxlib, log, deadline):
    """Builds, side by side, those that are stale. Returns the values of its row."""
    stamps = {name: FOLDERS[name] / f"{_digest(name, jaxlib)}.built" for name in names}
    stale, clock = [name for name in names if not stamps[name].exists()], Deadline(deadline.left)
    if not stale:
        return {"status": PASSED, "summary": "nothing needed building"}
    log.write_text("")
    for name in stale:
        shutil.rmtree(FOLDERS[name], ignore_errors=True)
    with contextlib.ExitStack() as stack, contextlib.suppress(subprocess.TimeoutExpired):
        for process in [stack.enter_context(child(_command(name), log)) for name in stale]:
            process.wait(clock.left)
    if clock.left == 0:
        return {"status": UNFINISHED, "reason": "the part's time ran out"}
    failures = []
    for name in stale:  # both commands succeed with no library, so that a user still gets the rest
        library = FOLDERS[name] / _RUNTIME / f"{name}.so"
        why = last_lines(log.read_text(errors="replace"))
        if (report := library.with_suffix(".txt")).exists():  # nvcc's errors, or its registers
            why = report.read_text("utf-8").partition("\n")[0]
            log.write_bytes(log.read_bytes() + report.read_bytes())
        if library.exists():
            stamps[name].touch()
        else:
            failures.append(f"the build made no {library.name}; see {log.name}\n{why}")
    summary = f"{' and '.join(stale)} in {clock.elapsed:.0f} s"
    return {"status": PASSED, "failures": failures, "took": clock.elapsed, "summary": summary}
