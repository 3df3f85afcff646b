"""Runs the benchmarks, and keeps the results in docs/benchmarks.json."""

import argparse
import importlib.metadata
import os
import pathlib
import platform
import re

import jax
import threadpoolctl

import jsketch as js
from benchmarks import (
    compiled,
    estimators,
    first_call,
    functions,
    grid,
    kernels,
    low_rank,
    products,
    record,
    scale,
    sizes,
    sketches,
    solvers,
    steps,
    structured,
    sweep,
    tables,
    training,
)
from benchmarks.harness import Case, measure

GROUPS = {
    g.__name__: g
    for m in (
        compiled,
        steps,
        grid,
        sweep,
        first_call,
        sketches,
        products,
        sizes,
        solvers,
        low_rank,
        kernels,
        functions,
        estimators,
        scale,
        training,
        structured,
    )
    for g in m.GROUPS
}


def run(group):
    """A group returns a `Table`, or yields each `Case` to measure or `Result` that it has."""
    found = group()
    if isinstance(found, record.Table):
        found = record.Table(found.header, [list(map(str, row)) for row in found.rows])
        print(tables.markdown(found), flush=True)
        return found
    results = []
    print(tables.line(tables.HEADER))
    for item in found:
        results.append(measure(item) if isinstance(item, Case) else item)
        print(*map(tables.line, tables.rows(results[-1])), sep="\n", flush=True)
    return results


def machine():
    info = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    names = ("jax", "numpy", "scipy", "scikit-learn", "fht-cpu", "matfree", "traceax")
    blas = {
        pool["architecture"] for pool in threadpoolctl.threadpool_info() if "architecture" in pool
    }
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{js.kernel_status().isa} kernels, OpenBLAS for {' and '.join(sorted(blas))}. "
        f"Python {platform.python_version()}, "
        + ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
        + "."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of: {', '.join(GROUPS)}")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.json")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    print(machine())
    for name in arguments.groups or GROUPS:
        jax.clear_caches()
        print(f"\n{name}")
        found = run(GROUPS[name])
        if arguments.write:
            record.save(name, machine(), found)


main()
