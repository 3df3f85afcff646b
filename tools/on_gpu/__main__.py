"""Builds, checks and times the library on a card. Each part ends within eight minutes.

A rehearsal runs the program that compute-sanitizer would watch, but not the tool. SciPy stands in
for cuSPARSE, a sweep tries two tunings, and only a few of the tests run.
"""

import argparse
import importlib.util
import json
import os
import pathlib
import re
import signal
import subprocess
import sys

from tools.build_cuda import find_nvcc
from tools.on_gpu import build
from tools.on_gpu.processes import Deadline, last_lines
from tools.on_gpu.record import FAILED, Record, exit_status
from tools.on_gpu.rows import ROOT
from tools.on_gpu.supervisor import Supervisor

PARTS = {1: "tools.on_gpu.checks", 2: "tools.on_gpu.times", 3: "tools.on_gpu.jobs"}
SECONDS = 470  # the rest of the eight minutes is for ending the workers
BUILD = "the build"


def environment(rehearsal):
    path = [str(ROOT), *map(str, build.FOLDERS.values()), os.environ.get("PYTHONPATH")]
    quickly = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, path)),
        "PYTHONUNBUFFERED": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # several processes share the card
        **({"JAX_PLATFORMS": "cpu", "XLA_FLAGS": quickly} if rehearsal else {"JSKETCH_CUDA": "1"}),
    }


def find_machine(rehearsal):
    command = [sys.executable, "-m", "tools.on_gpu.machine"]
    options = {"env": environment(rehearsal), "cwd": ROOT, "capture_output": True, "text": True}
    try:
        done = subprocess.run(command, timeout=90, **options)
    except subprocess.TimeoutExpired:
        raise RuntimeError("JAX did not start within 90 s") from None
    if done.returncode:
        raise RuntimeError(f"JAX does not start in {sys.executable}:\n{last_lines(done.stderr, 3)}")
    machine = json.loads(done.stdout.splitlines()[-1])
    if machine["backend"] != "gpu" and not rehearsal:
        raise RuntimeError(
            f"JAX finds no GPU, and would run on the {machine['backend'].upper()}. Install its "
            f"CUDA plugin on a machine with a card, or pass --rehearse (REHEARSE=1 to make).\n"
            f"{last_lines(done.stderr, 5)}".strip()
        )
    return machine


def libraries(part, arguments):
    """Those to build. A rehearsal builds only to try that step, so `--match` can leave it out."""
    if arguments.rehearse and not arguments.match.search(BUILD):
        return []
    names = ["libjsketch_cuda"] if find_nvcc() or not arguments.rehearse else []
    can_install = importlib.util.find_spec("scikit_build_core") or not arguments.rehearse
    return [*names, "libjsketch"] if part == 1 and can_install else names


def run_part(part, machine, deadline, arguments):
    """Returns its record, or None if no row matches."""
    rehearsal, out = arguments.rehearse, arguments.out
    variables = environment(rehearsal)
    if part == 1:
        # A pool would keep most of the card from the other lanes, and hide an overrun.
        variables["XLA_PYTHON_CLIENT_ALLOCATOR"] = "platform"
    else:  # a first call is timed, and must compile
        variables["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    log = out / f"part{part}.log"
    supervisor = Supervisor(PARTS[part], rehearsal, variables, log, deadline)
    plan = [row for row in supervisor.plan() if arguments.match.search(row[0])]
    if not plan:
        return None
    log.write_text("")
    print(f"Part {part}: {len(plan)} rows. Their output goes to {log}", flush=True)
    record = Record(out / f"part{part}.json", part, machine, [BUILD, *(row[0] for row in plan)])
    try:
        wanted = libraries(part, arguments)
        record.update(BUILD, build.build(wanted, machine["jaxlib"], out / "build.log", deadline))
        if not record.counts[FAILED]:  # or each row would fail for that reason
            supervisor.run(plan, record, lanes_at_once=max(1, machine["cores"] // 2))
    finally:
        print(record.table(), flush=True)
    return record


def pattern(text):
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no regular expression: {error}") from None


def main():
    parser = argparse.ArgumentParser(prog="python -m tools.on_gpu", description=__doc__)
    add = parser.add_argument
    add("part", nargs="?", type=int, choices=PARTS, help="checks, times or jobs; by default all")
    results = ROOT / "build" / "on-gpu-results"
    add("--out", type=pathlib.Path, default=results, metavar="FOLDER", help=f"by default {results}")
    add("--rehearse", action="store_true", help="small shapes, with the kernels emulated on a CPU")
    add("--match", type=pattern, default="", help="only the rows whose names have this pattern")
    arguments, deadline, records = parser.parse_args(), Deadline(SECONDS), []
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        machine = find_machine(arguments.rehearse)
        arguments.out.mkdir(parents=True, exist_ok=True)
        for part in [arguments.part] if arguments.part else PARTS:
            if record := run_part(part, machine, deadline, arguments):
                records.append(record)
            deadline = Deadline(SECONDS)
    except (OSError, RuntimeError) as error:
        parser.exit(2, f"error: {error}\n")
    if not records:
        parser.error(f"no row's name has the pattern {arguments.match.pattern!r}")
    return exit_status(records)


if __name__ == "__main__":
    sys.exit(main())
