"""Prints the TPU compiler's estimates. It fails if a program is refused or misses a floor."""

import os

# Before JAX is imported. The first keeps libtpu from asking a cloud's metadata service.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1",
    JAX_PLATFORMS="cpu",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    JSKETCH_KERNELS="0",
)

import argparse
import functools
import importlib.metadata
import pathlib
import re
import sys

import jax

from tools.pages import publish
from tools.tpu import functions, jobs
from tools.tpu.compiler import KEY, compile_for_tpu

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "accelerators.md"


def _megabytes(count):
    return f"{count / 1e6:.0f} MB" if count >= 1e6 else "under 1 MB"


def _cycles(cost):
    lower = cost.unpriced or cost.open_loops
    return f"{'≥ ' * bool(lower)}{cost.cycles / 1e6:.1f}"


def _speed_up(ours, exact):
    if ours.open_loops or exact.open_loops or (ours.unpriced and exact.unpriced):
        return ""
    bound = "≤ " if ours.unpriced else "≥ " if exact.unpriced else ""
    return f"{bound}{exact.cycles / ours.cycles:.1f}×"


def job_table(group, wanted, failures):
    sides = "Mcycles | Temporary | Compile | Exact: Mcycles | Temporary | Compile"
    yield f"| Case | {sides} | Speed-up | Left out |"
    yield "|---|--:|--:|--:|--:|--:|--:|--:|---|"
    exact_program = functools.cache(compile_for_tpu)
    for job in (job for job in group() if wanted(job.name)):
        ours, exact = compile_for_tpu(job.ours, KEY, *job.data), exact_program(job.exact, *job.data)
        if job.floor and (ours.cost.unpriced or exact.cost.cycles < job.floor * ours.cost.cycles):
            failures.append(f"{job.name} is not shown to reach {job.floor}×")
        cells = [job.name]
        for program in (ours, exact):
            cells += [_cycles(program.cost), _megabytes(program.temporary_bytes)]
            cells += [f"{program.seconds:.0f} s"]
        left_out = sorted(ours.cost.unpriced) + ["later iterations"] * ours.cost.open_loops
        yield (
            "| "
            + " | ".join([*cells, _speed_up(ours.cost, exact.cost), ", ".join(left_out)])
            + " |"
        )


def function_table(wanted, failures):
    seconds = {}
    for name, call, matrix, x64 in (p for p in functions.programs() if wanted(p[0])):
        try:
            with jax.enable_x64(x64):
                seconds[name] = compile_for_tpu(call, KEY, matrix).seconds
            print(f"{seconds[name]:5.1f} s  {name}", file=sys.stderr, flush=True)
        except Exception as error:
            failures.append(f"{name} does not compile: {str(error)[:300]}")
        jax.clear_caches()
    yield f"| Slowest of {len(seconds)} programs | Compile |"
    yield "|---|--:|"
    for name in sorted(seconds, key=seconds.get, reverse=True)[:6]:
        yield f"| {name} | {seconds[name]:.0f} s |"


GROUPS = {
    "products": functools.partial(job_table, jobs.products),
    "solvers": functools.partial(job_table, jobs.solvers),
    "functions": function_table,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of: {', '.join(GROUPS)}")
    parser.add_argument("--match", default="", help="only the rows whose names have this pattern")
    parser.add_argument("--write", action="store_true", help="update docs/accelerators.md")
    arguments, failures = parser.parse_args(), []
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    if arguments.write and arguments.match:
        parser.error("--write needs whole tables, so leave out --match")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "libtpu"))
    print(f"Estimates for a TPU v5e, from {versions}. Nothing is run.")
    for name in arguments.groups or GROUPS:
        table = []
        for line in GROUPS[name](re.compile(arguments.match).search, failures):
            print(line, flush=True)
            table.append(line)
        if arguments.write:
            publish(PAGE, "versions", f"{versions}.")
            publish(PAGE, name, "\n".join(table))
    sys.exit("\n".join(failures) or 0)


main()
