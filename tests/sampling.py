"""Which cases of the tests marked `sampled` are quick, and which slow cases CI runs.

The choice depends on the order of the tests and on a turn, which any commit to `jsketch/` changes.
Each test keeps its number of cases in every turn, and each case comes up in some turn.
"""

import collections
import os
import pathlib
import subprocess


def current_turn():
    """`JSKETCH_TURN`, or else a number from the committed package's hash, or with no git zero."""
    if given := os.environ.get("JSKETCH_TURN"):
        return int(given)
    try:
        commit = subprocess.check_output(
            ["git", "rev-parse", "HEAD:jsketch"],
            cwd=pathlib.Path(__file__).parent,
            stderr=subprocess.DEVNULL,
        )
    except (OSError, subprocess.CalledProcessError):
        return 0
    return int(commit[:4], 16)


def _by_test(items):
    tests = collections.defaultdict(list)
    for item in items:
        tests[item.nodeid.partition("[")[0]].append(item)
    return tests


def _one_in(stride, cases, first):
    """One case of a few, or about one in `stride` of many."""
    count = max(1, round(len(cases) / stride))
    return {cases[(first + i * stride) % len(cases)] for i in range(count)}


def spare_cases(slow, turn):
    """Those that CI leaves to `make test-all`: it runs one case of each slow test, or one in 16.

    It runs every example and every page of the docs.
    """
    for place, (name, cases) in enumerate(_by_test(slow).items()):
        if not name.startswith(("tests/test_examples", "tests/test_docs")):
            run = _one_in(16, cases, turn - place)
            yield from (case for case in cases if case not in run)


def quick_cases(items, turn):
    tests = _by_test(items)
    rows = [cases for cases in tests.values() if _entry(cases[0])]
    chosen = _cover(rows, turn)
    places = collections.Counter()
    for cases in tests.values():
        if not _entry(cases[0]):
            places[cases[0].path] += 1
            chosen |= _one_in(10, cases, places[cases[0].path] + turn)
    return chosen


def _entry(item):
    """The line of the contract's table and the shape, if this is a case of one of its rows."""
    params = item.callspec.params if hasattr(item, "callspec") else {}
    return (params["case"].name, params["shape"]) if {"case", "shape"} <= set(params) else None


def _cover(rows, turn):
    """Each entry of the table in one row that runs it, and each row at least once."""
    running = collections.defaultdict(list)
    for cases in rows:
        for item in cases:
            if not item.get_closest_marker("runs_nothing"):
                running[_entry(item)].append(item)
    chosen = {cases[(i + turn) % len(cases)] for i, cases in enumerate(running.values())}
    for i, cases in enumerate(rows):
        if chosen.isdisjoint(cases):
            chosen.add(cases[(7 * i + turn) % len(cases)])
    return chosen


if __name__ == "__main__":
    print(current_turn())
