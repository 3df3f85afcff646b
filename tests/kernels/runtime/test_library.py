"""Loading the kernels, and what they check."""

import os
import shutil

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.kernels.runtime import library
from tests.helpers import ROOT, on_cpu, run_python

pytestmark = on_cpu

native = pytest.mark.skipif(os.environ.get("JSKETCH_KERNELS") == "0", reason="the kernels are off")

WORK = """
import hashlib, os, sys
if sys.argv[1:]: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, scipy.sparse, jsketch as js
from jsketch.kernels.products import tall
from jsketch.operators import as_operator
key, rng = jax.random.key(0), np.random.default_rng(0)
A = rng.standard_normal((20000, 320), np.float32)
M = scipy.sparse.random_array((20000, 600), density=0.01, rng=rng)
out = [js.hadamard(A[:4096], 0), tall.gram_product(A, A[:320, :9])]
out.append(as_operator("M", M).H @ A[:, :9])
shuffled = rng.integers(0, 200, (2, 20000))
out.append(as_operator("M", scipy.sparse.coo_array((A[:, 0], shuffled))) @ A[:200])
for family in (js.sparse_sign, js.srht, js.fast_jl, js.tiled):
    S = family(key, 64, 20000)
    out += [S @ A, A.T @ S.T, S @ A[:, :4], S.T @ A[:64], family(key, 64, A.size) @ A.ravel()]
out += [family(key, 64, 20000) @ M for family in (js.sparse_sign, js.srht)]
print(hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in out)).hexdigest())
print(js.kernel_status().isa, *(float(np.linalg.norm(x[:5] - 1)) for x in out))
"""


@native
def test_kernels_are_built():
    assert js.kernel_status().native, js.kernel_status().reason


@native
def test_results_do_not_depend_on_the_caches(key, rng):
    S, A = js.sparse_sign(key, 300, 20000), rng.standard_normal((20000, 603), np.float32)
    expected = np.asarray(S @ A)
    np.testing.assert_allclose(expected, S.todense() @ A, atol=1e-4)
    for size in (1, 2**18, 2**19, 2**30):
        with library.assumed_caches(size, size):
            np.testing.assert_array_equal(S @ A, expected)


@pytest.mark.slow
@native
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot limit the cores")
def test_results_depend_on_neither_threads_nor_instruction_set():
    digest, summary = run_python(WORK).stdout.splitlines()
    assert run_python(WORK, "one core").stdout.splitlines()[0] == digest
    for limit in ("avx2", "portable"):
        isa, *norms = run_python(WORK, JSKETCH_KERNELS=limit).stdout.splitlines()[1].split()
        assert isa in (limit, "portable")
        np.testing.assert_allclose(np.float64(norms), np.float64(summary.split()[1:]), rtol=1e-4)


FALLBACK = """
import jax, numpy as np, warnings, jsketch as js
from jsketch.kernels.runtime import library, loading
warnings.simplefilter("always")
loading._runtime_ffi_version = lambda: (0, 0)
library.registered.cache_clear()
for d in (8, 16):
    assert abs(js.hadamard(np.ones(d))[0] - d**0.5) < 1e-5
print(js.kernel_status())
"""


@native
def test_an_ffi_mismatch_warns_once_and_falls_back():
    done = run_python(FALLBACK)
    assert "native=False" in done.stdout and "FFI version" in done.stdout
    assert done.stderr.count("RuntimeWarning") == 1


@native
def test_a_checkout_loads_installed_kernels_only_if_they_match_its_sources(tmp_path):
    shutil.copytree(ROOT / "jsketch", tmp_path / "jsketch", ignore=shutil.ignore_patterns("*.so"))
    code = f"""
import pathlib, sys
from jsketch.kernels.runtime import library, loading
loading._KERNELS = pathlib.Path({str(tmp_path)!r}, "jsketch/kernels")
library.registered.cache_clear()
print(library.kernel_status())
"""
    assert "native=True" in run_python(code).stdout
    with (tmp_path / "jsketch/kernels/products/tall.h").open("a") as source:
        source.write("// edited")
    done = run_python(code)
    assert "native=False" in done.stdout and "other sources" in done.stderr


def test_turning_the_kernels_off_is_silent():
    done = run_python(FALLBACK, JSKETCH_KERNELS="0")
    assert "JSKETCH_KERNELS=0" in done.stdout and not done.stderr


def test_an_exported_program_needs_only_the_import(tmp_path, key, rng):
    pytest.importorskip("flatbuffers")
    A = rng.standard_normal((4096, 5), np.float32)
    sketch = jax.jit(lambda A: (js.sparse_sign(key, 64, 4096) @ A, js.srht(key, 64, 4096) @ A))
    allowed = [jax.export.DisabledSafetyCheck.custom_call(f"jsketch_{n}") for n in library.TARGETS]
    exported = jax.export.export(sketch, platforms=["cpu"], disabled_checks=allowed)(A)
    (tmp_path / "program").write_bytes(exported.serialize())
    np.savez(tmp_path / "data.npz", A=A, expected=sketch(A))
    code = """
import pathlib, sys, jax, jsketch, numpy as np
data = np.load(pathlib.Path(sys.argv[1], "data.npz"))
program = jax.export.deserialize(bytearray(pathlib.Path(sys.argv[1], "program").read_bytes()))
assert np.allclose(program.call(data["A"]), data["expected"], atol=1e-4)
"""
    run_python(code, tmp_path)


def test_a_fresh_process_runs_programs_from_the_persistent_cache(tmp_path):
    code = """
import jax, jsketch as js, numpy as np
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
print(np.asarray(js.sparse_sign(jax.random.key(0), 4, 4096) @ np.ones(4096)))
print(sum(name.endswith("cache_misses") for name in events))
"""
    first, second = (
        run_python(code, JAX_COMPILATION_CACHE_DIR=str(tmp_path)).stdout.splitlines()
        for _ in range(2)
    )
    assert first[0] == second[0] and int(first[1]) > 0 == int(second[1])


def test_importing_starts_no_backend_and_no_heavy_module():
    run_python(
        "import sys, jsketch, jax; jax.config.update('jax_num_cpu_devices', 3);"
        "assert not {'optax', 'matplotlib', 'pandas', 'scipy.special'} & set(sys.modules)"
    )


X, SEED, INDEX = np.ones((6, 3), np.float32), np.ones(8, np.uint32), np.zeros(6, np.int32)
SKETCH = {"axis": 0, "adjoint": False, "terms": 1, "bits": 3}


@native
@pytest.mark.parametrize(
    ("name", "shape", "operands", "attributes"),
    [
        ("sparse_sign", (2, 4), (X, SEED), SKETCH),
        ("sparse_sign", (2, 3), (X, SEED[:7]), SKETCH),
        ("sparse_sign", (2, 3), (X.astype(np.int32), SEED), SKETCH),
        ("hadamard_sketch", (2, 3), (X, SEED), SKETCH | {"axis": 2}),
        ("hadamard", (6, 3), (X,), {"axis": 0}),
        ("dense_block", (2, 7), (SEED, SEED), {"gaussian": True}),
        ("coo_product", (2, 3), (X[:5, 0], X, INDEX, INDEX), {}),
        ("coo_hadamard", (2, 3), (X[:4, 0], SEED, INDEX, INDEX), {"bits": 41, "d": 7}),
        ("tall_product", (6, 3), (X, X), {"forward": True, "backward": False}),
        ("eigh", (7, 3), (X,), {}),
    ],
)
def test_kernels_check_their_buffers(name, shape, operands, attributes):
    js.kernel_status()
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="jsketch kernel needs"):
        library.call(name, shape, np.float32, *operands, **attributes).block_until_ready()
