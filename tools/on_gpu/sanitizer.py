"""Runs compute-sanitizer on the kernels, and reads its verdict."""

import os
import pathlib
import re
import shutil
import subprocess
import sys

from tools.build_cuda import find_nvcc
from tools.on_gpu.processes import last_lines
from tools.on_gpu.rows import Skipped, Unfinished

PROGRAM = [sys.executable, "-m", "tools.on_gpu.sanitized"]
_OURS = ["--kernel-name", "kns=jsketch"]
# initcheck must see XLA's kernels too, or it would take what they write to be unset.
TOOLS = {
    "memcheck": [*_OURS, "--padding", "256"],
    "racecheck": _OURS,
    "initcheck": [],
    "synccheck": _OURS,
}


def _run(command):
    flags = "--xla_gpu_autotune_level=0 --xla_gpu_enable_command_buffer="
    variables = {"XLA_FLAGS": f"{flags} {os.environ.get('XLA_FLAGS', '')}"}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command, env=os.environ | variables, errors="replace", **streams)
    print(done.stdout[:100_000])
    return done


def _program_failures(done):
    if done.returncode == 0 and "Every program ran." in done.stdout:
        return []
    return [f"the program ended with status {done.returncode}\n{last_lines(done.stdout)}"]


def verdict(done):
    if "Device not supported" in done.stdout:
        raise Unfinished("compute-sanitizer does not support this device")
    summary = re.search(r"(?:ERROR|RACECHECK) SUMMARY: ((\d+) .*)", done.stdout)
    if not summary:
        return {"failures": [f"compute-sanitizer gave no summary\n{last_lines(done.stdout)}"]}
    if int(summary[2]):
        findings = "\n".join(re.findall(r"(?m)^=========.*", done.stdout)[1:20])
        return {"failures": [f"{summary[1]}\n{findings}"]}
    return {"summary": summary[1], "failures": _program_failures(done)}


def alone():
    yield {"failures": _program_failures(_run(PROGRAM))}


def under(tool, rehearsal):
    if rehearsal:
        raise Skipped("it needs a card")
    beside = pathlib.Path(find_nvcc() or ".").resolve().parent
    found = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=beside)
    if not found:
        raise Unfinished("compute-sanitizer is neither on PATH nor beside nvcc")
    # XLA probes the driver with calls that are allowed to fail.
    options = ["--tool", tool, "--report-api-errors", "no", "--print-limit", "20", *TOOLS[tool]]
    yield verdict(_run([found, *options, *PROGRAM]))
