"""A build of the emulator under the sanitizers, with faults that can be turned on one at a time.

`main` runs every kernel with no fault and then with each, and reports on stderr.
"""

import hashlib
import re
import subprocess
import sys

import jax
import numpy as np

import jsketch as js
from tests.helpers import random
from tests.kernels.cuda import emulator
from tests.kernels.cuda.card import FAMILIES, through_cuda

# The file, its right text, and the text in which ON stands for "this fault is on".
FAULTS = {
    "race": (
        "sketching/tiled/dense.cu",
        "__syncthreads();\n    if (!writes)",
        "if (!ON) __syncthreads();\n    if (!writes)",
    ),
    "unset memory": ("sketching/tiled/dense.cu", "(lap || !first", "(ON || lap || !first"),
    "alignment": ("runtime/launch.cuh", "(Packed<T>) == 0", "(Packed<T>) == 0 || ON"),
    "overrun": ("sketching/panel.cuh", "i < count ? widen", "i < count + ON ? widen"),
    "shared limit": ("runtime/launch.cuh", "> 48 << 10", "> 48 << 10 && !ON"),
    "thread limit": ("sketching/task.cuh", "256), 256, 0", "256), 256 << ON, 0"),
}
FLAGS = ["-fsanitize=address,alignment,bounds,shift", "-fsanitize-recover=all"]
FLAGS += ["--param=asan-stack=0"]  # it cannot follow the fibres


def _sources():
    files = emulator.KERNELS.rglob("*.cu*")
    texts = {str(file.relative_to(emulator.KERNELS)): file.read_text() for file in sorted(files)}
    for number, (name, right, wrong) in enumerate(FAULTS.values(), 1):
        assert texts[name].count(right) == 1, (name, right)
        switch = f"(card.planted_fault == {number})"
        texts[name] = texts[name].replace(right, wrong.replace("ON", switch))
    bounds = r"__launch_bounds__\((\w+).*\{"
    return {name: re.sub(bounds, r"\g<0> thread_bound = \1;", text) for name, text in texts.items()}


def environment():
    """Builds the library, and returns the variables under which a process uses it."""
    sources = _sources()
    folder = emulator.BUILDS / hashlib.sha256(str(sources).encode()).hexdigest()[:16]
    for name, text in sources.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    runtimes = (
        subprocess.check_output([emulator.COMPILER, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    return {
        "JSKETCH_EMULATOR": str(emulator.build(f"-I{folder}", *FLAGS)),
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:halt_on_error=0",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(emulator.KERNELS.parent.parent),
    }


def _sketches(key, x):
    sketches = [family(key, 133, 9000).columns(3, len(x)) for family in FAMILIES]
    return [(S @ x, x.T @ S.T, S.T @ x[:133], x[:133].T @ S) for S in sketches]


def _everything(key, x):
    transforms = js.hadamard(x[:2048], 0), js.hadamard(x[:512].T, 1)
    return _sketches(key, x), _sketches(key, x[:, :2].astype(np.float16)), transforms


def _some(key, x):
    """Enough to meet each fault."""
    return [family(key, 133, len(x)) @ x for family in (js.tiled, js.sparse_sign)]


def _symptom(*args):
    """What the emulator itself sees. The sanitizers print their own findings."""
    runs = []
    for backwards in (0, 1):
        try:
            with emulator.card_with(backwards=backwards):
                found = through_cuda(*args, emulated=True, panel=16, tile_bits=15)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            return str(error)
        runs.append(np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(found)]))
    if np.isnan(runs).any(1).all():
        return "NaN in both orders"
    return "the same in both orders" if np.array_equal(*runs) else "the order matters"


def main():
    args = np.array([1, 2], np.uint32), random(np.random.default_rng(0), (2301, 7))  # ragged
    for number, name in enumerate(["none", *FAULTS]):
        print(f"fault: {name}", file=sys.stderr, flush=True)
        with emulator.card_with(planted_fault=number):
            print(_symptom(_some if number else _everything, *args), file=sys.stderr, flush=True)
