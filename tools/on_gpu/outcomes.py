"""A pytest plugin that appends each outcome to a file, so that a run cut short still tells."""

import json
import os

VARIABLE = "JSKETCH_OUTCOMES"


def _append(report):
    if "PYTEST_XDIST_WORKER" not in os.environ:  # the main process gets each worker's reports
        crash = getattr(report.longrepr, "reprcrash", None)
        why = crash.message[:600] if crash else report.longreprtext[-600:]
        with open(os.environ[VARIABLE], "a") as file:
            print(json.dumps([report.nodeid, report.outcome, why]), file=file)


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        _append(report)


def pytest_collectreport(report):
    if report.failed:
        _append(report)
