import collections
import os
import pathlib

# The tests compile many small programs and run each once, and workers share the cores.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Workers, child processes and later runs share the programs. Kernels are linked by name when a
# program is loaded, so a stored one never holds an old kernel.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(pathlib.Path(__file__).parent.parent / ".jax_cache")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import hypothesis
import jax
import numpy as np
import pytest

hypothesis.settings.register_profile(
    "quick", max_examples=12, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")

# The device count is fixed when JAX starts, so those tests get a run of their own.
collect_ignore = [] if os.environ.get("JAX_NUM_CPU_DEVICES") else ["devices"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `sampled`, every fourth case is quick, or every eighth of many.

    At least one is, and the rest are slow. Which they are differs by test, by path and by
    version of JAX, so CI's quick runs overlap little.
    """
    tests = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("slow"):
            tests[item.nodeid.partition("[")[0]].append(item)
    run = (os.environ.get("JSKETCH_KERNELS") == "0") + 2 * (jax.__version_info__ < (0, 11))
    for name, cases in tests.items():
        for number, item in enumerate(cases):
            if (number + len(name) + run) % (min(4, len(cases)) if len(cases) < 16 else 8):
                item.add_marker(pytest.mark.slow)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each one holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
