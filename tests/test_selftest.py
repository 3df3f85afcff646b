"""`python -m jsketch` passes a sound device, and fails one that computes wrongly."""

import itertools
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.selftest import checks, report
from tests.helpers import ROOT


@pytest.mark.slow
def test_the_command():
    command = [sys.executable, "-m", "jsketch", "--size", "64", "1024", "128"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    for expected in (
        "jaxlib",
        f"({jax.devices()[0].platform}), 1 of",
        "CPU kernels:",
        "CUDA kernels:",
        "lstsq",
        "Speed-up",
        "All checks passed",
    ):
        assert expected in done.stdout


def test_its_pinned_values_are_the_golden_ones():
    golden = json.loads((ROOT / "tests/fixtures/golden.json").read_text())
    assert {name: tuple(golden[name][:2]) for name in golden if name != "subkey"} == checks.PINNED


@pytest.mark.parametrize("fault", [1.001, np.nan, "raises"])
def test_a_wrong_result_is_reported_and_fails(fault, monkeypatch, capsys):
    right = js.Sketch.todense
    monkeypatch.setattr(js.Sketch, "todense", lambda *args: right(*args) * fault)
    monkeypatch.setattr(report, "checks", lambda: itertools.islice(checks.checks(), 1, 2))
    monkeypatch.setattr(report, "run_timings", lambda *_: None)
    monkeypatch.setattr(report, "run_job_timings", lambda *_: None)
    assert report.main([]) == 1
    assert ("FAILED: TypeError" if fault == "raises" else "WRONG") in capsys.readouterr().out


@pytest.mark.parametrize(
    ("file", "platforms", "backend", "status"),
    [
        ("nvidia0", None, "cpu", 1),
        ("nvidia3", "cuda,cpu", "cpu", 1),
        ("accel0", "", "cpu", 1),
        ("nvidia0", "cpu", "cpu", 0),
        ("nvidia0", None, "gpu", 0),
        ("null", None, "cpu", 0),
    ],
)
def test_falling_back_to_the_cpu_beside_a_card_fails(
    file, platforms, backend, status, tmp_path, monkeypatch, capsys
):
    (tmp_path / file).touch()
    jax.devices()  # before JAX could read the pretended setting
    monkeypatch.setattr(type(jax.config), "jax_platforms", platforms)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(report, "_DEV", tmp_path)
    for name in ("checks", "run_timings", "run_job_timings"):
        monkeypatch.setattr(report, name, lambda *_: ())
    assert report.main([]) == status
    printed = capsys.readouterr().out
    assert ("fell back to the CPU" in printed) == status != ("All checks passed" in printed)
