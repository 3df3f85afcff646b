"""Counts the launches of a program compiled for an H100, and puts a floor on its time."""

import collections
import math
import re

from tools.devices import hlo

LAUNCH = 3  # µs, assumed
CUDA_PREFIX = "jsketch_cuda_"
# XLA has no price for our CUDA kernels. These shares of the memory's bandwidth are their targets,
# and are assumed, not measured.
SHARES = {"tiled": 0.65, "sparse_sign": 0.35, "hadamard_sketch": 0.35, "hadamard": 1 / 1.3}
_BANDWIDTH = 3.35e6  # bytes in a µs
_RATES = {"float32": 67e6, "tf32": 495e6, "half": 989e6}  # operations in a µs, at the peak
_EFFICIENCY = 0.8
_BYTES = {"pred": 1, "c64": 8, "c128": 16}
_LIBRARY = re.compile('custom_call_target="([^"]*)"')


def _bytes(shapes):
    return sum(
        math.prod(size) * (_BYTES.get(kind) or int(re.search(r"\d+", kind)[0]) / 8)
        for kind, size in hlo.arrays(shapes)
        if kind != "token"
    )


def _product(step, operands):
    """XLA prices every float32 product as TF32. This takes its arithmetic, or else its traffic."""
    kind, left = hlo.arrays(operands[0])[0]
    result_kind, result = hlo.arrays(step.shapes)[0]
    axes = re.search(r'lhs_contracting_dim\w*"?[:=][\[{](.*?)[\]}]', step.rest)[1]
    depth = math.prod(left[int(axis)] for axis in re.findall(r"\d+", axes))
    rate = "half" if kind in ("bf16", "f16") else "tf32"
    rate = "float32" if re.search("highest", step.rest, re.IGNORECASE) else rate
    operations = 2 * math.prod(result) * depth * (4 if kind[0] == "c" else 1)
    traffic = sum(map(_bytes, operands)) + _bytes(f"{result_kind}{list(result)}".replace(" ", ""))
    return max(operations / (_EFFICIENCY * _RATES[rate]), traffic / _BANDWIDTH)


def _scatter(body):
    """XLA prices a scatter by its whole target. This moves each update and its target once."""
    steps = {step.name: step for step in hlo.steps(body)}
    scatter = next(step for step in steps.values() if step.kind == "scatter")
    updates = steps[scatter.names[2]].shapes
    touched = _bytes(updates) + min(_bytes(updates), _bytes(scatter.shapes))
    return collections.Counter(time=touched / _BANDWIDTH, atomic=hlo.entries(updates))


def _cuda_kernel(name, step, operands):
    """A sketch reads its data once for each key, and a transform moves its data once a pass."""
    (_, shape), *scratch = hlo.arrays(step.shapes)
    result = 4 * math.prod(shape)
    if name == "hadamard":  # a tile has 2¹⁵ entries, of up to 32 neighbouring vectors
        bits = (shape[1] - 1).bit_length() + min(5, (shape[2] - 1).bit_length())
        launches = 1 + max(0, math.ceil((bits - 15) / 10))
        traffic = _bytes(operands[0]) + (2 * launches - 1) * result
    else:  # one more launch adds up any partial results, and another fills any table
        launches = 1 + sum(math.prod(size) > 0 for _, size in scratch)
        data = hlo.arrays(operands[0])[0][1]
        traffic = _bytes(operands[0]) * math.prod(shape[:-3]) / math.prod(data[:-3]) + result
    time = launches * LAUNCH + traffic / (SHARES[name] * _BANDWIDTH)
    return collections.Counter(launches=launches, time=time)


def _launch(step, operands, bodies):
    found = collections.Counter(launches=1, time=LAUNCH)
    inner = bodies[step.called("calls")] if step.kind == "fusion" else ""
    library = _LIBRARY.search(step.rest) if step.kind == "custom-call" else None
    if " scatter(" in inner:
        return found + _scatter(inner)
    if library and library[1].startswith(CUDA_PREFIX):
        return _cuda_kernel(library[1].removeprefix(CUDA_PREFIX), step, operands)
    if library and "cublas" in library[1] and "contracting" in step.rest:
        return found + collections.Counter(time=_product(step, operands))
    if library:
        solver = re.search("solver|cholesky|triangular", library[1], re.IGNORECASE)
        return found + collections.Counter(factorisations=bool(solver))
    estimate = re.search(r'"exec_time_us":([\d.e+-]+)', step.rest)
    if "__phased_block_cluster" in step.rest:  # XLA gives such a fusion of short vectors 1 to 40 ms
        estimate = None
    moved = _bytes(step.shapes) + min(_bytes(step.shapes), sum(map(_bytes, operands)))
    return found + collections.Counter(time=float(estimate[1]) if estimate else moved / _BANDWIDTH)


def count(text, trips=None):
    """A counter of launches, time in µs, atomic additions, factorisations and open loops.

    A branch costs what its dearer side does. An open loop counts once, or as often as `trips` says
    for the name of its scope.
    """
    entry, bodies = hlo.computations(text)

    def total(name):
        steps, result = hlo.steps(bodies[name]), collections.Counter()
        shapes = {step.name: step.shapes for step in steps}
        for step in steps:
            if step.kind == "while":
                known = re.search(r'"known_trip_count":{"n":"(\d+)"', step.rest)
                scopes = re.findall(r"open_\w+", step.rest)
                measured = (trips or {}).get(scopes[-1], 1) if scopes else 1
                times = int(known[1]) if known else max(1, measured)
                each = total(step.called("body")) + total(step.called("condition"))
                if known:  # the host counts, and the test is never launched
                    each = total(step.called("body"))
                result.update({what: times * amount for what, amount in each.items()})
                result["open loops"] += not known
            elif step.kind == "conditional":
                sides = [total(n) for n in step.names if n in bodies]
                result += max(sides, key=lambda side: side["launches"])
            elif step.kind == "call":
                result += total(step.called("to_apply"))
            elif step.kind not in hlo.FREE and not step.kind.endswith("-done"):
                result += _launch(step, [shapes[n] for n in step.names if n in shapes], bodies)
        return result

    return total(entry)


def foreign_calls(text, allowed=()):
    """The host callbacks in a program, and the kernels of jsketch that are not `allowed`."""
    called = set(_LIBRARY.findall(text)) - set(allowed)
    return sorted(name for name in called if re.search("jsketch|callback|lapack", name))
