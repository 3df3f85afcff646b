"""`make on-gpu` must keep its time, and tell the truth, whatever a row does."""

import json
import os
import pathlib
import subprocess
import sys
import types

import pytest

from tests.helpers import ROOT
from tools.on_gpu import __main__ as command
from tools.on_gpu import build, programs, sanitizer
from tools.on_gpu.contest import judge
from tools.on_gpu.processes import Deadline
from tools.on_gpu.record import Record, exit_status
from tools.on_gpu.rows import Unfinished
from tools.on_gpu.suites import run_tests
from tools.on_gpu.supervisor import Supervisor

MACHINE = {"backend": "cpu", "cores": 2, "jaxlib": "0"}
ROWS = """
import json, os, pathlib, signal, subprocess, time
from tools.on_gpu.rows import Row

FOLDER = pathlib.Path(__file__).parent

def good():
    yield {"seconds": 0.25}

def wrong():
    yield {"error": float("nan"), "failures": ["it differs"]}

def raises():
    raise ValueError("no launch")

def dies():
    os._exit(0)

def hangs():
    time.sleep(600)

def reads_the_record():
    yield {"seconds": 0.25}
    while "seconds" not in (row := json.loads((FOLDER / "part.json").read_text())["rows"][0]):
        time.sleep(0.01)
    yield {"saw": row["status"]}

def has_children():
    # One ignores SIGTERM. The other, like a compiler of Ninja's, has a group of its own.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    deaf = subprocess.Popen(["sleep", "600"])
    apart = subprocess.Popen(["sleep", "600"], process_group=0)
    signal.signal(signal.SIGTERM, lambda *_: apart.kill())
    yield {"children": [deaf.pid, apart.pid]}
    deaf.wait()

def rows(rehearsal):
    yield from (Row(f.__name__, f, limit=30) for f in (good, wrong, raises, dies, reads_the_record))
    yield Row("has_children", has_children)
    yield Row("hangs", hangs, limit=0.1)
"""


def rows_in(path):
    return {row["name"]: row for row in json.loads(path.read_text())["rows"]}


@pytest.fixture
def run(tmp_path):
    """Runs those of `ROWS`, and returns the exit status and the rows of the file."""
    (tmp_path / "planted.py").write_text(ROWS)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}

    def run(*names, deadline=None):
        deadline = deadline or Deadline(60)
        supervisor = Supervisor("planted", True, environment, tmp_path / "log", deadline)
        plan = {row[0]: row for row in supervisor.plan()}
        record = Record(tmp_path / "part.json", 1, MACHINE, names)
        supervisor.run([plan[name] for name in names], record)
        return exit_status([record]), rows_in(record.path)

    return run


def test_the_file_is_written_while_a_row_runs(run):
    status, rows = run("reads_the_record")
    assert (status, rows["reads_the_record"]["saw"]) == (0, "unfinished")


@pytest.mark.parametrize(
    ("name", "reason"),
    [("wrong", "differs"), ("raises", "no launch"), ("dies", "died"), ("hangs", "did not end")],
)
def test_a_bad_row_fails_and_the_next_one_runs(name, reason, run):
    status, rows = run(name, "good")
    assert (status, rows[name]["status"], rows["good"]["status"]) == (1, "failed", "passed")
    assert reason in rows[name]["failures"][0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_deadline_ends_a_row_and_its_children(run, tmp_path):
    class OnceItHasChildren(Deadline):
        @property
        def left(self):
            path = tmp_path / "part.json"
            over = path.exists() and "children" in rows_in(path)["has_children"]
            return 0 if over else super().left

    status, rows = run("has_children", "good", deadline=OnceItHasChildren(60))
    assert [status, *(row["status"] for row in rows.values())] == [3, "unfinished", "not reached"]
    patience = Deadline(30)
    while any(map(is_running, rows["has_children"]["children"])):
        assert patience.left


def is_running(pid):
    try:
        return bool(pathlib.Path(f"/proc/{pid}/cmdline").read_bytes())  # a zombie's is empty
    except OSError:
        return False


def test_a_failed_build_ends_the_part(monkeypatch, tmp_path):
    (tmp_path / "planted.py").write_text(ROWS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(command, "PARTS", {2: "planted"})
    monkeypatch.setitem(build.FOLDERS, "libjsketch_cuda", tmp_path / "built")
    monkeypatch.setenv("CUDACXX", str(tmp_path / "absent"))
    arguments = types.SimpleNamespace(rehearse=False, out=tmp_path, match=command.pattern("good"))
    assert exit_status([command.run_part(2, MACHINE, Deadline(60), arguments)]) == 1
    rows = rows_in(tmp_path / "part2.json")
    assert "found no nvcc" in rows["the build"]["failures"][0]
    assert rows["good"]["status"] == "not reached"


def test_a_build_is_reused_until_jaxlib_changes(monkeypatch, tmp_path):
    nvcc, runs = tmp_path / "nvcc", tmp_path / "runs"
    nvcc.write_text(f'#!/bin/sh\nfor last; do :; done\ntouch "$last"\necho >> "{runs}"\n')
    nvcc.chmod(0o755)
    monkeypatch.setitem(build.FOLDERS, "libjsketch_cuda", tmp_path / "built")
    monkeypatch.setenv("CUDACXX", str(nvcc))
    for jaxlib, count in (("1", 1), ("1", 1), ("2", 2)):
        row = build.build(["libjsketch_cuda"], jaxlib, tmp_path / "log", Deadline(60))
        assert not row.get("failures") and len(runs.read_text()) == count


@pytest.mark.parametrize(
    ("output", "status", "fails"),
    [
        ("Every program ran.\n========= ERROR SUMMARY: 0 errors", 0, False),
        ("Every program ran.\n========= ERROR SUMMARY: 10 errors", 0, True),
        ("Every program ran.\n========= RACECHECK SUMMARY: 1 hazard displayed", 0, True),
        ("ImportError\n========= ERROR SUMMARY: 0 errors", 1, True),
        ("Every program ran.", 0, True),
    ],
)
def test_the_sanitizer_must_say_that_it_found_nothing(output, status, fails):
    done = subprocess.CompletedProcess([], status, output)
    assert bool(sanitizer.verdict(done)["failures"]) == fails


def test_a_card_that_the_sanitizer_refuses_has_not_passed():
    with pytest.raises(Unfinished):
        sanitizer.verdict(subprocess.CompletedProcess([], 1, "Error: Device not supported."))


def test_a_peer_counts_only_if_it_is_as_accurate():
    peers = {"rough": {"error": 0.1, "seconds": 1}, "fine": {"error": 1e-6, "seconds": 6}}
    verdict = judge({"error": 1e-4, "seconds": 2}, peers, 1e-3)
    assert (verdict["speed_up"], verdict["failures"]) == (3, [])
    assert judge({"error": float("nan"), "seconds": 2}, peers, 1e-3)["failures"]


@pytest.mark.slow
def test_a_fallback_is_not_taken_for_a_kernel():
    with pytest.raises(RuntimeError, match="no CUDA kernel"):
        programs.with_kernels(abs, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "reason"), [("assert 1 == 2", "1 == 2"), ("pytest.skip()", "0 tests passed")]
)
def test_a_suite_that_fails_or_only_skips_is_a_failure(body, reason, monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    (tmp_path / "test_planted.py").write_text(f"import pytest\ndef test():\n    {body}\n")
    *_, last = run_tests(str(tmp_path), PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    assert reason in last["failures"][0]


def on_gpu(*arguments):
    line = [sys.executable, "-m", "tools.on_gpu", *arguments]
    return subprocess.run(line, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_no_card_is_an_error(cpu, tmp_path):
    done = on_gpu("--out", tmp_path)
    assert done.returncode == 2 and "JAX finds no GPU" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "match", "count"),
    [
        ("1", "^sparse_sign, ragged, axis 0", 1),
        ("2", "^(tuning )?tiled, axis 1|cuSPARSE, axis 1|product, default", 4),
        ("3", "^pca", 1),
    ],
)
def test_a_rehearsal_passes_and_says_that_no_card_ran(part, match, count, tmp_path):
    done = on_gpu(part, "--rehearse", "--match", match, "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    record = json.loads((tmp_path / f"part{part}.json").read_text())
    assert [row["status"] for row in record["rows"][1:]] == count * ["passed"]
    assert record["card_ran"] is False and "No card ran" in done.stdout
