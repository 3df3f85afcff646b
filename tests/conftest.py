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
_cases = collections.Counter()


def pytest_itemcollected(item):
    """Of a test marked `sampled`, all but every third case is slow. The third differs by test."""
    if item.get_closest_marker("sampled") and hasattr(item, "callspec"):
        name = item.nodeid.partition("[")[0]
        _cases[name] += 1
        if _cases[name] > 1 and (_cases[name] + len(name)) % 3:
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
