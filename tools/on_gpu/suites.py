"""Runs a folder of the tests as one row."""

import collections
import json
import os
import subprocess
import sys
import tempfile
import time

from tools.on_gpu import outcomes


def _tally(reports):
    counts = collections.Counter(outcome for _, outcome, _ in reports)
    return {
        "tests": counts,
        "failures": [f"{test}: {why}" for test, outcome, why in reports if outcome == "failed"],
        "skips": collections.Counter(why for _, outcome, why in reports if outcome == "skipped"),
        "summary": ", ".join(f"{count} {outcome}" for outcome, count in counts.items()),
    }


def run_tests(*options, workers=0, **variables):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", outcomes.__name__]
    if workers > 1:
        command += ["-n", str(workers), "--dist", "worksteal"]
    inherited = {name: value for name, value in os.environ.items() if "PYTEST_" not in name}
    inherited.pop("XLA_PYTHON_CLIENT_ALLOCATOR", None)  # small arrays are far quicker from a pool
    with tempfile.NamedTemporaryFile("r") as file:
        environment = inherited | variables | {outcomes.VARIABLE: file.name}
        process, text, status = subprocess.Popen([*command, *options], env=environment), "", None
        while status is None:
            time.sleep(0.5)
            status = process.poll()
            text += file.read()
            tally = _tally([json.loads(line) for line in text.split("\n")[:-1]])
            yield tally
    if not tally["failures"] and (status or not tally["tests"]["passed"]):
        passed = tally["tests"]["passed"]
        yield {"failures": [f"pytest ended with status {status}, and {passed} tests passed"]}
