"""Every example runs, at a small size."""

import gzip
import importlib
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.helpers import ROOT, on_cpu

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
    if "mnist" in (EXAMPLES / f"{name}.py").read_text():
        pytest.importorskip("mlxtend")
    done = run(name, "--small", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout and "nan" not in done.stdout
    assert (tmp_path / f"{name}.png").exists() == (ROOT / f"docs/figures/{name}.png").exists()


@pytest.mark.slow
@on_cpu
def test_two_processes_agree_with_one():
    done = run("two_processes")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("on 2 processes") == 2


@pytest.mark.slow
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


MARKET = "%%MatrixMarket matrix coordinate real general\n% née\n2 3 2\n1 1 1.5\n2 3 -2e1\n"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("demo").load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \n\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_demo_reads_any_line_endings(encoding, newline, load, tmp_path):
    raw = MARKET.replace("\n", newline).encode(encoding)
    (tmp_path / "A.mtx").write_bytes(raw)
    (tmp_path / "A.mtx.gz").write_bytes(gzip.compress(raw))
    for name in ("A.mtx", "A.mtx.gz"):
        assert load(tmp_path / name).T.toarray().tolist() == [[1.5, 0, 0], [0, 0, -20]]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_demo_names_the_encoding_that_it_needs(encoding, load, tmp_path):
    (tmp_path / "A.mtx").write_text(MARKET, encoding)
    with pytest.raises(ValueError, match="utf-8"):
        load(tmp_path / "A.mtx")


def test_demo_refuses_a_decimal_comma(load, tmp_path):
    (tmp_path / "A.mtx").write_text(MARKET.replace("1.5", "1,5"), "utf-8")
    with pytest.raises(ValueError, match="1,5"):
        load(tmp_path / "A.mtx")
