"""Part 2: the kernels' times against their targets and their peers, and at each tuning."""

import functools
import itertools

import jax
import jax.numpy as jnp

import jsketch as js
from benchmarks.harness import KEY
from tools.on_gpu import cusparse, programs
from tools.on_gpu.programs import along, disagreement, distance, normal
from tools.on_gpu.rows import Row
from tools.on_gpu.timing import measure, milliseconds

# The targets, for an H100.
SHARES = {js.tiled: 0.65, js.sparse_sign: 0.35, js.srht: 0.35}  # of a copy's bandwidth
COPIES = 1.3  # the Hadamard transform's time, in copies
SPEED_UPS = {js.tiled: 7, js.sparse_sign: 5}

PANELS = {js.tiled: (8, 16, 32, 64), js.sparse_sign: (4, 8, 16), js.srht: (4, 8, 16)}
ADJOINT_PANELS = PANELS | {js.sparse_sign: (4, 8, 16, 32, 64)}
BLOCKS = 132, 264, 528, 1056  # an H100 has 132 multiprocessors
TILE_BITS = range(10, 16)


def timed(build, function, *arguments, **tuning):
    return measure(lambda: functools.partial(build(function, *arguments, **tuning), *arguments))


ours = functools.partial(timed, programs.with_kernels)
in_xla = functools.partial(timed, programs.xla_form)


def copy_of(x):
    """The faster of the driver's copy and a kernel that reads and writes each entry once."""
    timing = min((in_xla(f, x)[0] for f in (jnp.copy, jnp.negative)), key=lambda t: t["seconds"])
    return timing | {"bytes_per_second": 2 * x.nbytes / timing["seconds"]}


def target(what, found, *, least=0.0, most=float("inf")):
    """A rehearsal gives a verdict too, to try this code, and its summary says that it is void."""
    bound, verdict = least or most, "met" if least <= found <= most else "missed"
    void = "" if jax.default_backend() == "gpu" else ", on a CPU"
    values = {"measure": what, "found": found, "least" if least else "most": bound}
    return values | {"verdict": verdict + void}, f"{found:.3g} {what} ({bound:g}: {verdict}{void})"


def against_a_copy(function, shape, judge):
    """`judge` takes our time in copies of the data, and the result's size over the data's."""
    x = normal(shape)
    copy, (mine, found) = copy_of(x), ours(function, KEY, x)
    verdict, text = judge(mine["seconds"] / copy["seconds"], found.nbytes / x.nbytes)
    times, summary = {"jsketch": mine, "copy": copy}, f"{milliseconds(mine)}, {text}"
    yield {"shape": shape, "times": times, "target": verdict, "summary": summary}
    times["XLA form"], true = in_xla(function, KEY, x)
    error = distance(found, true)
    yield {
        "times": times,
        "error": error,
        "failures": disagreement("it differs from the XLA form", error),
        "summary": f"{summary}; XLA form {milliseconds(times['XLA form'])}",
    }


def bandwidth(family, copies, result):
    return target("of a copy's bandwidth", (1 + result) / 2 / copies, least=SHARES[family])


def in_copies(copies, _):
    return target("times a copy", copies, most=COPIES)


def products(precision, n, d, t):
    X, Y = normal((n, d)), normal((d, n), seed=2)
    exact, true = in_xla(functools.partial(jnp.matmul, precision=precision), X, Y)
    times, targets, slopes, failures, texts = {"X @ Y": exact}, {}, {}, [], []
    for family, least in SPEED_UPS.items():
        name = family.__name__
        product = functools.partial(js.approx_matmul, t=t, sketch=family, precision=precision)
        times[name], found = ours(product, KEY, X, Y)
        gain = exact["seconds"] / times[name]["seconds"]
        targets[name], text = target("times as fast", gain, least=least)
        texts.append(f"{name} {text}")
        # The estimate is unbiased, and this slope has a standard deviation of √(d / t) / n.
        slopes[name] = float((found * true).sum() / (true * true).sum())
        allowed = 5 * (d / t) ** 0.5 / n + 2e-3  # the last for TF32
        failures += disagreement(f"{name}'s product is biased", abs(slopes[name] - 1), allowed)
        yield {"times": times, "targets": targets, "slopes": slopes, "failures": failures}
    yield {"shape": (n, d, n), "t": t, "summary": "; ".join(texts)}


def gaussian(d, vectors, t, axis):
    """The matrix is stored, and drawing it is not timed."""
    x, G, times = normal(along(axis, d, vectors)), normal((t, d), seed=2), {}
    for precision in ("highest", "default"):
        dot = functools.partial(jnp.matmul, precision=precision)
        times[precision], _ = in_xla(lambda G, x, dot=dot: dot(x, G.T) if axis else dot(G, x), G, x)
        summary = ", ".join(
            f"{milliseconds(timing)} at {p} precision" for p, timing in times.items()
        )
        yield {"times": times, "summary": summary}


def by_cusparse(d, vectors, t, axis):
    x, matrix = normal(along(axis, d, vectors)), cusparse.stored(js.sparse_sign(KEY, t, d))
    mine, true = ours(programs.sketching(js.sparse_sign, t, d, axis), KEY, x)
    theirs, found = cusparse.timed_product(matrix, x, axis)
    yield {
        "times": {"jsketch": mine, "cuSPARSE": theirs},
        "failures": disagreement("cuSPARSE's result differs from ours", distance(found, true)),
        "summary": f"{milliseconds(theirs)}, and ours {milliseconds(mine)}",
    }


def sweep(function, shape, rehearsal, **choices):
    """Each tuning must give the default's result. A rehearsal takes the first and the last."""
    x = normal(shape)
    default, true = ours(function, KEY, x)
    tunings = [dict(zip(choices, c, strict=True)) for c in itertools.product(*choices.values())]
    tried, failures = [], []
    yield {"shape": shape, "times": {"default": default}}
    for tuning in (tunings[0], tunings[-1]) if rehearsal else tunings:
        label = " ".join(f"{name}={value}" for name, value in tuning.items())
        try:
            timing, found = ours(function, KEY, x, **tuning)
            wrong = disagreement(f"{label} differs from the default", distance(found, true))
        except jax.errors.JaxRuntimeError as error:  # a launch that the card refuses
            wrong = [f"{label}: {error}"[:600]]
        failures += wrong
        yield {"failures": failures}
        if not wrong:
            tried.append({"tuning": tuning, **timing})
            if timing["seconds"] == min(one["seconds"] for one in tried):
                summary = f"best {milliseconds(timing)} at {label}; default {milliseconds(default)}"
                yield {"best": tuning, "summary": summary}
            yield {"sweep": tried}


def rows(rehearsal):
    d, vectors, t = (2048, 32, 256) if rehearsal else (65536, 8192, 2048)
    entries = 2**16 if rehearsal else 2**28
    sketches = [(family, axis) for axis in (0, 1) for family in SHARES]

    def row(name, run, *arguments, **options):
        return Row(name, functools.partial(run, *arguments, **options))

    def transform(_, x):
        return js.hadamard(x)

    def transforms(*lengths):
        for n in lengths:
            yield row(
                f"hadamard, rows of {n}", against_a_copy, transform, (entries // n, n), in_copies
            )

    for family, axis in sketches:
        function, judge = (
            programs.sketching(family, t, d, axis),
            functools.partial(bandwidth, family),
        )
        name, shape = f"{family.__name__}, axis {axis}", along(axis, d, vectors)
        yield row(name, against_a_copy, function, shape, judge)
    yield row("the product, default precision", products, "default", vectors, d, t)
    yield from transforms(256, 4096, 32768)
    for family, axis in sketches:
        choices = {"panel": PANELS[family], "blocks": BLOCKS}
        choices |= {"table": (True, False)} if family is js.sparse_sign else {}
        function, shape = programs.sketching(family, t, d, axis), along(axis, d, vectors)
        name = f"tuning {family.__name__}, axis {axis}"
        yield row(name, sweep, function, shape, rehearsal, **choices)
    for n in (256, 4096, 32768):
        name, shape = f"tuning hadamard, rows of {n}", (entries // n, n)
        yield row(name, sweep, transform, shape, rehearsal, tile_bits=TILE_BITS)
    for axis in (0, 1):
        yield row(f"cuSPARSE, axis {axis}", by_cusparse, d, vectors, t, axis)
        yield row(f"a Gaussian matrix, axis {axis}", gaussian, d, vectors, t, axis)
    yield row("the product, highest precision", products, "highest", vectors, d, t)
    yield from transforms(512, 1024, 2048, 8192, 16384)
    for family, axis in sketches:
        function = programs.gradient(
            programs.sketching(family, t, d, axis), along(axis, d, vectors)
        )
        name, shape = f"tuning {family.__name__}'s adjoint, axis {axis}", along(axis, t, vectors)
        choices = {"panel": ADJOINT_PANELS[family], "blocks": BLOCKS[1::2]}
        yield row(name, sweep, function, shape, rehearsal, **choices)
