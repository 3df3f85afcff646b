"""When the CUDA kernels are used, and what a user is told when they cannot be."""

import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.kernels.runtime import cuda, loading
from tests.helpers import ROOT


@pytest.fixture
def afresh(monkeypatch):
    """Sets variables as if the process were new."""

    def start(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        for cached in (cuda.is_asked_for, cuda._by_default):
            cached.cache_clear()
        jax.clear_caches()

    start(JSKETCH_KERNELS="1", JSKETCH_CUDA="")
    yield start
    start()


def calls_cuda(platform="cuda"):
    sketch = jax.jit(lambda x: js.sparse_sign(np.ones(2, np.uint32), 4, 50) @ x)
    program = sketch.trace(np.ones(50, np.float32)).lower(lowering_platforms=(platform,))
    return "jsketch_cuda_" in program.as_text()


def test_they_are_used_only_on_request_and_only_for_an_nvidia_gpu(afresh, monkeypatch):
    monkeypatch.setattr(cuda, "registered", lambda: None)
    assert not calls_cuda() and "only with JSKETCH_CUDA=1" in js.kernel_status().cuda
    afresh(JSKETCH_CUDA="1")
    assert calls_cuda() and not calls_cuda("tpu")
    afresh(JSKETCH_KERNELS="0")
    assert not calls_cuda() and "JSKETCH_KERNELS=0" in js.kernel_status().cuda
    afresh(JSKETCH_CUDA="yes")
    with pytest.raises(ValueError, match="JSKETCH_CUDA must be 0 or 1; got 'yes'"):
        calls_cuda("cpu")


@pytest.mark.parametrize(
    ("nvcc", "reason"),
    [("/no/nvcc", "the build found no nvcc"), (shutil.which("false"), "failed: exit status 1")],
    ids=["missing", "failing"],
)
def test_a_build_that_fails_costs_only_that_path(nvcc, reason, afresh, monkeypatch, tmp_path):
    afresh(JSKETCH_CUDA="1", CUDACXX=nvcc)
    folder = tmp_path / "jsketch/kernels/runtime"
    subprocess.run([sys.executable, ROOT / "tools/build_cuda.py", folder], check=True)
    monkeypatch.setattr(loading, "_KERNELS", folder.parent)
    monkeypatch.setattr(cuda, "registered", cuda.registered.__wrapped__)
    assert reason in cuda.status()
    with pytest.warns(RuntimeWarning, match=f"using plain JAX.*{reason}"):
        assert not calls_cuda()
