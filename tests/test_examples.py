"""Every example runs, at a small size."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.helpers import ROOT

EXAMPLES = ROOT / "examples"
SCRIPTS = sorted(
    path.stem for path in EXAMPLES.glob("*.py") if "options(__doc__)" in path.read_text()
)


def run(name, *arguments):
    command = [sys.executable, EXAMPLES / f"{name}.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_script_runs(name, tmp_path):
    done = run(name, "--small", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout and "nan" not in done.stdout
    assert (tmp_path / f"{name}.png").exists() == (ROOT / f"docs/figures/{name}.png").exists()


def test_two_processes_agree_with_one():
    done = run("two_processes")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("on 2 processes") == 2


@pytest.mark.parametrize("name", ["wide.npy", pytest.param("sparse.mtx", marks=pytest.mark.slow)])
def test_demo_takes_a_file(name, tmp_path, rng):
    A = rng.integers(0, 3, (5, 400))
    np.save(tmp_path / "wide.npy", A)
    scipy.io.mmwrite(tmp_path / "sparse.mtx", scipy.sparse.coo_array(A))
    done = run("demo", tmp_path / name, "--out", tmp_path / "plot.png")
    assert "5 x 400 by 400 x 5" in done.stdout, done.stderr
    assert (tmp_path / "plot.png").exists()


def test_demo_explains_a_file_it_cannot_use(tmp_path):
    np.save(tmp_path / "vector.npy", np.ones(3))
    done = run("demo", tmp_path / "vector.npy")
    assert done.returncode == 2 and "must hold a matrix" in done.stderr
