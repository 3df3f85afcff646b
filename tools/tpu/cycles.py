"""Adds up the cycles that the TPU compiler estimates for the steps of a program."""

import dataclasses
import math
import re

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{$(.*?)^\}", re.MULTILINE | re.DOTALL)
_STEP = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)$", re.MULTILINE)
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_BOOKKEEPING = re.compile('custom_call_target="(AllocateBuffer|ConcatBitcast|AssumeGather)')
LARGE = 2**20  # entries; moving so many takes some ten thousand cycles


@dataclasses.dataclass
class Cost:
    """
    Attributes:
        unpriced: the kinds of large step that carry no estimate. With any, `cycles` is too low.
        open_loops: whether a loop runs to a tolerance. It is counted once.
    """

    cycles: int = 0
    unpriced: frozenset = frozenset()
    open_loops: bool = False

    def plus(self, other, times=1):
        return Cost(
            self.cycles + times * other.cycles,
            self.unpriced | other.unpriced,
            self.open_loops or other.open_loops,
        )


def _entries(shapes):
    sizes = re.findall(r"\w\[([\d,]*)\]", shapes)
    return max((math.prod(map(int, re.findall(r"\d+", size))) for size in sizes), default=0)


def _trips(condition):
    """The bound of a loop that only counts, or None."""
    steps = _STEP.findall(condition)
    kinds = sorted(kind for _, _, kind, _ in steps if kind != "parameter")
    if kinds != ["compare", "constant", "get-tuple-element"] or "direction=LT" not in condition:
        return None
    return int(re.search(r" constant\((\d+)\)", condition)[1])


def cost(text):
    """Of a compiled program's text. A branch costs what its dearest side does."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def called(rest, role):
        return re.search(rf"\b{role}=%([\w.-]+)", rest)[1]

    def total(name):
        steps, result = _STEP.findall(bodies[name]), Cost()
        sizes = {step: _entries(shapes) for step, shapes, _, _ in steps}
        for step, _, kind, rest in steps:
            if kind == "while":
                trips = _trips(bodies[called(rest, "condition")])
                result = result.plus(total(called(rest, "body")), 1 if trips is None else trips)
                result.open_loops |= trips is None
            elif kind == "conditional":
                sides = [total(n) for n in re.findall(r"%([\w.-]+)", rest) if n in bodies]
                result = result.plus(max(sides, key=lambda side: side.cycles))
            elif kind == "call":
                result = result.plus(total(called(rest, "to_apply")))
            elif estimate := re.search(r'"estimated_cycles":"(\d+)"', rest):
                result = result.plus(Cost(int(estimate[1])))
            elif not _costs_nothing(kind, rest):
                operands = [sizes.get(n, 0) for n in re.findall(r"%([\w.-]+)", rest)]
                if _moved(kind, sizes[step], operands) >= LARGE:
                    result = result.plus(Cost(unpriced=frozenset([_named(kind, rest)])))
        return result

    def _named(kind, rest):
        inner = bodies[called(rest, "calls")] if kind == "fusion" else ""
        return next((k for k in ("scatter", "gather") if f" {k}(" in inner), kind)

    return total(next(name for entry, name, _ in found if entry))


def _costs_nothing(kind, rest):
    """Asynchronous copies run beside the steps that are priced."""
    return kind in _FREE or kind.endswith(("-start", "-done")) or _BOOKKEEPING.search(rest)


def _moved(kind, result, operands):
    if kind == "dynamic-update-slice":
        return operands[1]
    return result if kind == "dynamic-slice" else max([result, *operands])
