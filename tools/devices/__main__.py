"""Prints a compiler's estimates. It fails if a program is refused or misses a limit."""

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

from tools.devices import cuda_calls, hazards, jobs, resources, tables

FOLDER = pathlib.Path(__file__).parents[2] / "docs" / "estimates"
DEVICES = {"gpu": ("an H100", "jax-cuda13-plugin"), "tpu": ("a TPU v5e", "libtpu")}
GROUPS = {
    group.__name__: functools.partial(tables.job_table, group)
    for group in (jobs.products, jobs.sketches, jobs.solvers, jobs.traced_sizes, jobs.structured)
} | {"functions": tables.function_table}
GPU_GROUPS = {"hazards": hazards.table, "resources": resources.table, "cuda": cuda_calls.table}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", choices=DEVICES)
    parser.add_argument("groups", nargs="*", help=f"of: {', '.join(GROUPS | GPU_GROUPS)}")
    parser.add_argument("--match", default="", help="only the rows whose names have this pattern")
    parser.add_argument("--no-trips", action="store_true", help="run no solver on the CPU")
    parser.add_argument("--write", action="store_true", help="update docs/estimates")
    arguments, failures = parser.parse_args(), []
    device = arguments.device
    groups = GROUPS | GPU_GROUPS if device == "gpu" else GROUPS
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"no such group for a {device.upper()}: {', '.join(unknown)}")
    if arguments.write and (arguments.match or arguments.no_trips):
        parser.error("--write needs whole tables, so leave out --match and --no-trips")
    chip, plugin = DEVICES[device]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", plugin))
    print(f"Estimates for {chip}, from {versions}. Nothing runs on that device.")
    wanted, count = re.compile(arguments.match).search, 0
    for name in arguments.groups or groups:
        try:
            rows = list(groups[name](device, wanted, failures, not arguments.no_trips))
        except OSError as error:  # such as that of a missing build, which spoils no other group
            failures.append(f"The group {name} stopped: {error}")
            continue
        count += len(rows)
        print(table := tables.markdown(rows), flush=True)
        if arguments.write and name != "functions":
            (FOLDER / f"{device}_versions.txt").write_text(f"{versions}.\n", "utf-8")
            (FOLDER / f"{device}_{name}.txt").write_text(f"{table}\n", "utf-8")
    sys.exit("\n".join(failures) or (0 if count else "No row matches."))


main()
