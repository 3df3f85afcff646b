"""Part 1: whether the kernels, and every function, are right on the card."""

import functools
import math
import os

import jsketch as js
from tools.on_gpu import large, sanitizer
from tools.on_gpu.rows import Row, Skipped
from tools.on_gpu.suites import run_tests


def in_use(rehearsal):
    status = js.kernel_status()
    yield {"kernel_status": status._asdict()}
    if rehearsal:
        raise Skipped("it needs a card")
    yield {"failures": [] if status.cuda == "in use" else [status.cuda]}


def rows(rehearsal):
    cores = len(os.sched_getaffinity(0))

    def suite(name, workers, *options):
        # On a card the programs are those that users get. Each worker holds a context there.
        optimise = {} if rehearsal else {"OPTIMIZE": "1"}
        run = functools.partial(run_tests, *options, workers=workers, **optimise)
        return Row(name, run, lane=name, limit=math.inf)

    quick = "-m", "not slow"
    kernels, contract = ((*quick, "--every", n) for n in ("5", "40")) if rehearsal else ((), quick)
    yield Row("the kernels are in use", functools.partial(in_use, rehearsal), "large")
    yield suite("the kernels' tests", min(4, cores // 4), "tests/kernels/cuda", *kernels)
    yield from large.rows(rehearsal)
    for tool, lane in zip(sanitizer.TOOLS, ("memory", "threads") * 2, strict=True):
        run = functools.partial(sanitizer.under, tool, rehearsal)
        yield Row(f"compute-sanitizer, {tool}", run, lane, limit=240)
    yield Row("compute-sanitizer's program, alone", sanitizer.alone, "threads")
    yield suite("the contract's sample", min(8, cores // 2), "tests/contract", *contract)
