"""The kernels' values and gradients against the XLA form, on shapes too large for the tests."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jsketch as js
from benchmarks.harness import KEY
from tools.on_gpu import programs
from tools.on_gpu.programs import along, disagreement, normal
from tools.on_gpu.rows import Row

BAND = 2**26  # entries
# The length of a vector, the number of vectors and the sketch's size: on a card, and rehearsed.
SHAPES = {
    "even": ((65536, 8192, 2048), (2048, 32, 256)),
    "ragged": ((60001, 1001, 1000), (1501, 11, 100)),
    "long": ((2**24 + 5, 3, 8192), (5003, 3, 300)),
    "over 2³¹ entries": ((66001, 33001, 2048), (1101, 37, 128)),
}
TRANSFORMS = {
    "short": ((256, 100_001), (256, 33)),
    "long": ((2**20, 65), (2**14, 3)),
    "over 2³¹ entries": ((32768, 65539), (1024, 35)),
}


def worst_band(reference, x, found, axis, width):
    """The reference takes `width` vectors at a time, so its own indices and memory stay small."""
    vectors = x.shape[1 - axis]

    @jax.jit
    def band(array, first):
        return lax.dynamic_slice_in_dim(array, first, width, 1 - axis).astype(jnp.float32)

    firsts = [min(first, vectors - width) for first in range(0, vectors, width)]
    plain = programs.xla_form(reference, KEY, band(x, 0))
    return np.max([programs.distance(band(found, i), plain(KEY, band(x, i))) for i in firsts])


def compare(function, d, vectors, t, axis, dtype):
    width = min(-(-vectors // 2), max(1, BAND // d))
    whole, band = (programs.gradient(function, along(axis, d, n)) for n in (vectors, width))
    sides = {
        "values": (function, function, along(axis, d, vectors), dtype),
        "gradients": (whole, band, along(axis, t, vectors), "float32"),
    }
    errors, failures = {}, []
    yield {"shape": along(axis, d, vectors), "entries": d * vectors, "t": t}
    for side, (ours, reference, shape, kind) in sides.items():
        x = normal(shape, kind)
        program = programs.with_kernels(ours, KEY, x)
        found = program(KEY, x)
        if not jax.jit(jnp.array_equal)(found, program(KEY, x)):
            failures.append(f"two runs gave different {side}")
        errors[side] = float(worst_band(reference, x, found, axis, width))
        failures += disagreement(f"the {side} differ from the XLA form's", errors[side])
        del x, found
        summary = ", ".join(f"{name} within {error:.1e}" for name, error in errors.items())
        yield {"errors": errors, "failures": failures, "summary": summary}


def rows(rehearsal):
    def row(name, function, kind, shape, axis, dtype="float32"):
        run = functools.partial(compare, function, *shape, axis, dtype)
        lane = "huge" if math.prod(shape[:2]) > 2**31 else "large"
        return Row(f"{name}, {kind}, axis {axis}, {dtype}", run, lane)

    def sketch(family, kind, axis, dtype="float32"):
        d, _, t = shape = SHAPES[kind][rehearsal]
        function = programs.sketching(family, t, d, axis)
        return row(family.__name__, function, kind, shape, axis, dtype)

    def transform(kind, axis):
        d, vectors = TRANSFORMS[kind][rehearsal]
        return row("hadamard", lambda _, x: js.hadamard(x, axis), kind, (d, vectors, d), axis)

    main = js.tiled, js.sparse_sign, js.srht
    for axis in (0, 1):
        yield from (sketch(family, "even", axis) for family in main)
        yield transform("short", 1 - axis)
        yield from (sketch(family, "over 2³¹ entries", axis) for family in main)
        yield transform("over 2³¹ entries", 1 - axis)
    for axis, dtype in enumerate(("bfloat16", "float16")):
        for family in (*main, js.countsketch, js.fast_jl):
            yield sketch(family, "ragged", axis, dtype)
        yield transform("long", axis)
    yield from (sketch(family, "long", 1) for family in main)
