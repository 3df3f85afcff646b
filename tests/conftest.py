import importlib.metadata
import itertools
import os
import pathlib

# The tests compile many small programs and run each once, so XLA's optimiser is off unless
# OPTIMIZE=1 asks for the programs that users get.
if os.environ.get("OPTIMIZE") != "1":
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get(
        "XLA_FLAGS", ""
    )
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker and child process would otherwise take three quarters of a GPU's memory as it starts.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if os.environ.get("JAX_NUM_CPU_DEVICES"):  # those devices are meant, even beside a GPU
    os.environ["JAX_PLATFORMS"] = "cpu"
# Workers, child processes and later runs share the programs. Kernels are linked by name when a
# program is loaded, so a stored one never holds an old kernel.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(pathlib.Path(__file__).parent.parent / ".jax_cache")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# On some processors jaxlib 0.10 logs a false alarm about their features for each stored program.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import hypothesis
import jax
import numpy as np
import pytest

from jsketch.kernels.runtime.library import use_kernels
from tests.sampling import current_turn, quick_cases, spare_cases

# Workers and child processes keep this turn, even if a commit is made meanwhile.
TURN = current_turn()
os.environ["JSKETCH_TURN"] = str(TURN)

hypothesis.settings.register_profile(
    "quick", max_examples=12, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")

# The device count is fixed when JAX starts, so those tests get a run of their own.
collect_ignore = [] if os.environ.get("JAX_NUM_CPU_DEVICES") else ["devices"]


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, help="mark all but every nth quick case slow")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Each path and version of JAX takes its own turn, so CI's quick runs overlap little."""
    sampled = [
        item
        for item in items
        if item.get_closest_marker("sampled") and not item.get_closest_marker("slow")
    ]
    turn = TURN + (os.environ.get("JSKETCH_KERNELS") == "0") + 2 * (jax.__version_info__ < (0, 11))
    for item in set(sampled) - quick_cases(sampled, turn):
        item.add_marker(pytest.mark.slow)
    for place, item in enumerate([item for item in items if not item.get_closest_marker("slow")]):
        if (place + turn) % config.getoption("every"):
            item.add_marker(pytest.mark.slow)
    for item in spare_cases([item for item in items if item.get_closest_marker("slow")], turn):
        item.add_marker(pytest.mark.spare)


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("markexpr"):
        terminalreporter.write_line(f"To repeat this sample, set JSKETCH_TURN={TURN}.")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def cpu(monkeypatch):
    """Runs a test of the CPU's kernels, buffers or choices there, and its child processes too."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with jax.default_device(None if jax.default_backend() == "cpu" else "cpu"):
        yield


@pytest.fixture
def always_sketch(monkeypatch):
    """With sizing and sketching free, `approx_matmul(eps=)` sketches small matrices too.

    A compiled program keeps those prices, so such a test takes shapes that no other gives to `eps`.
    """
    monkeypatch.setattr("jsketch.matmul.to_error._SIZING", 0)
    monkeypatch.setattr("jsketch.matmul.to_error._SKETCHING", 0)


@pytest.fixture(params=[True, False], ids=["kernels", "plain"])
def either_path(request):
    with use_kernels(request.param):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[False, True], ids=["custom_vjp", "custom_vjp3"])
def either_custom_vjp(request):
    """JAX has a new implementation behind a flag."""
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", request.param)
    yield
    jax.config.update("jax_custom_vjp3", before)


_tests_run = itertools.count(1)


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    """Each one holds memory maps, of which a process may have only so many."""
    yield
    if next(_tests_run) % 100 == 0:
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _start_each_module_afresh():
    yield
    jax.clear_caches()
