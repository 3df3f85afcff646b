"""Programs that call the CUDA kernels, each beside its XLA form.

The time of such a call is an assumption: see `launches.SHARES`.

A program fails if it does not call its kernel, copies the data on the way, takes over 4 launches
for a sketch, or has temporaries beyond its result's size plus 128 MB.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jsketch as js
from jsketch.kernels.runtime.cuda import Tuning
from jsketch.kernels.runtime.library import use_kernels
from tools.devices import hlo, launches
from tools.devices.compilers import KEY, array, compile_for
from tools.devices.jobs import D, N, T

LAUNCHES = 4  # the most for each call of a kernel, with those that make its seed
SPARE = 128e6  # the temporary bytes allowed beyond the result's size
_LARGE = 2**20  # entries
_KERNELS = {js.tiled: "tiled", js.sparse_sign: "sparse_sign", js.srht: "hadamard_sketch"}


class Case(NamedTuple):
    """
    Attributes:
        call: takes a key, then the data.
        kernel: the custom call that it must make, less the prefix.
        calls: how many of them.
        bare: whether those are all of its large steps.
    """

    name: str
    call: Callable
    data: tuple
    kernel: str
    calls: int = 1
    bare: bool = True


def _sketches(family, kernel):
    def case(note, call, *data, **more):
        return Case(f"`{family.__name__}`, {note}", call, data, kernel, **more)

    def left(key, A):
        return family(key, T, len(A)) @ A

    def loss(key, A):
        return (left(key, A) ** 2).sum()

    def trials(key, A):
        return jax.vmap(left, (0, None))(jax.random.split(key, 8), A)

    product = functools.partial(js.approx_matmul, t=T, sketch=family, precision="default")
    yield case("first axis", left, array(D, N))
    yield case("last axis", lambda key, A: family(key, T, D).apply(A, 1), array(N, D))
    yield case("adjoint", lambda key, Y: family(key, T, D).T @ Y, array(T, N))
    yield case("gradient", jax.grad(loss, 1), array(D, N), calls=2, bare=False)
    yield case("8 keys, 65536 × 1024", trials, array(D, 1024))
    yield case("bfloat16", left, array(D, N, dtype=jnp.bfloat16))
    yield case("300000 × 8192", left, array(300000, N))  # over 2³¹ entries
    yield case("the product", product, array(N, D), array(D, N), calls=2, bare=False)


def cases():
    for family, kernel in _KERNELS.items():
        yield from _sketches(family, kernel)
    for length in (256, 4096, 32768):
        rows = array(2**29 // length, length)
        yield Case(
            f"`hadamard`, rows of {length}", lambda _, A: js.hadamard(A), (rows,), "hadamard"
        )
    yield Case("`hadamard`, first axis", lambda _, A: js.hadamard(A, 0), (array(D, N),), "hadamard")


def faults(case, program, result_bytes):
    entry, bodies = hlo.computations(program.text)
    steps = [step for step in hlo.steps(bodies[entry]) if step.kind not in hlo.FREE]
    name = launches.CUDA_PREFIX + case.kernel
    others = [step for step in steps if f'custom_call_target="{name}"' not in step.rest]
    if (count := len(steps) - len(others)) != case.calls:
        yield f"calls {name} {count} times, not {case.calls}"
    if foreign := launches.foreign_calls(program.text, allowed={name}):
        yield f"calls {', '.join(foreign)}"
    if (count := launches.count(program.text)["launches"]) > LAUNCHES * case.calls:
        yield f"has {count} launches, over {LAUNCHES * case.calls}"
    if program.temporary_bytes > result_bytes + SPARE:
        yield f"takes {program.temporary_bytes / 1e6:.0f} MB, over its result's size and 128 MB"
    data = max(math.prod(x.shape) for x in case.data)
    for step in (step for step in others if hlo.entries(step.shapes) >= _LARGE):
        inner = hlo.steps(bodies[step.called("calls")]) if step.kind == "fusion" else [step]
        moves = any(s.kind in ("copy", "copy-start", "transpose") for s in inner)
        if case.bare or moves or hlo.entries(step.shapes) >= data:
            yield f"has a large step beside its kernel: {step.name} = {step.shapes}"


def table(device, wanted, failures, _):
    for case in (case for case in cases() if wanted(case.name)):
        with use_kernels(Tuning()):
            program = compile_for(device, case.call, KEY, *case.data)
            result = jax.eval_shape(case.call, KEY, *case.data)
        size = result.size * result.dtype.itemsize
        failures.extend(f"{case.name} {fault}" for fault in faults(case, program, size))
        plain = compile_for(device, case.call, KEY, *case.data)
        ours, theirs = launches.count(program.text), launches.count(plain.text)
        yield {
            "Case": case.name,
            "Launches": ours["launches"],
            "Assumed time": f"{ours['time'] / 1e3:.2f} ms",
            "Temporary": f"{program.temporary_bytes / 1e6:.0f} MB",
            "XLA's launches": theirs["launches"],
            "XLA's floor": f"{theirs['time'] / 1e3:.2f} ms",
            "XLA's temporary": f"{plain.temporary_bytes / 1e6:.0f} MB",
        }
