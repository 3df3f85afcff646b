"""Times a job against the fastest peer that is as accurate.

Peers run at full and at default precision. One counts if its error is below 0.001 (0.1 for
`error_vs_t`), or within twice the least. The row fails if ours is not.
"""

import functools

import jax
import numpy as np

from jsketch.kernels.runtime.library import use_kernels
from tools.on_gpu import programs
from tools.on_gpu.timing import measure, milliseconds

PRECISIONS = "highest", "default"  # a card's default rounds the operands of a product to TF32


def _entry(case, call, context):
    with context:
        timing, found = measure(lambda: call)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)):
        return timing | {"error": np.inf}
    with jax.default_matmul_precision("highest"):
        return timing | {"error": float(case.error(found)) if case.error else 0.0}


def judge(mine, peers, floor):
    """An error counts as equal if it is below `floor`, or within twice the least."""
    errors = [entry["error"] for entry in (mine, *peers.values())]
    bar = max(floor, 2 * min(filter(np.isfinite, errors), default=0))
    failures = programs.disagreement("our result is off", mine["error"], bar)
    equal = [name for name, entry in peers.items() if entry["error"] <= bar]
    verdict = {"error_allowed": bar, "failures": failures}
    if not equal:
        return verdict | {"summary": f"{milliseconds(mine)}; no peer is as accurate"}
    best = min(equal, key=lambda name: peers[name]["seconds"])
    gain = peers[best]["seconds"] / mine["seconds"]
    summary = f"{milliseconds(mine)}, {gain:.3g} times as fast as {best}"
    return verdict | {"fastest_peer": best, "speed_up": gain, "summary": summary}


def contest(make, *, floor=1e-3, sketches=False):
    """`make` gives a `Case`. One that `sketches` is timed in its XLA form too.

    Peers run at both precisions. With no measure of the error, only the full one is fair.
    """
    with jax.default_matmul_precision("highest"):
        case = make()
    entry = functools.partial(_entry, case)
    times = {"jsketch": entry(case.ours, programs.kernels())}
    yield {"case": case.name, "times": times}
    peers = {}
    for name, call in case.peers.items():
        for precision in PRECISIONS if case.error else PRECISIONS[:1]:
            context = jax.default_matmul_precision(precision)
            peers[f"{name}, {precision} precision"] = entry(call, context)
            yield {"times": times | peers}
    yield judge(times["jsketch"], peers, floor)
    if sketches:
        yield {"times": times | peers | {"XLA form": entry(case.ours, use_kernels(False))}}
