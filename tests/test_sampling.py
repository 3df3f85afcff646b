import re
import subprocess
import typing

from tests.contract.cases import CASES
from tests.helpers import ROOT, run_python
from tests.sampling import current_turn, quick_cases, spare_cases

COLLECT = """
import sys, pytest

class Report:
    def pytest_collection_finish(self, session):
        for item in session.items:
            if any(mark.name == "slow" for mark in getattr(item.function, "pytestmark", ())):
                continue  # the whole row is left to CI's sample of slow cases
            marks = {mark.name for mark in item.iter_markers()}
            print("case", item.name, "slow" not in marks, "runs_nothing" not in marks, sep="|")

pytest.main(["--collect-only", "-qq", sys.argv[1]], [Report()])
"""


def test_the_quick_sample_runs_each_method_and_each_row_of_the_contract():
    lines = run_python(COLLECT, ROOT / "tests" / "contract").stdout
    found = re.findall(r"^case\|(\w+)\[(.*)\]\|(True|False)\|(True|False)$", lines, re.M)
    entries = {case.name + "-large" * i for case in CASES for i in range(len(case.shapes))}
    rows = {row for row, entry, *_ in found if entry in entries}
    assert len(rows) > 20 and rows <= {row for row, _, quick, _ in found if quick == "True"}
    run = [entry for _, entry, *flags in found if flags == ["True", "True"]]
    assert entries <= {re.sub(r"-thin\d$", "", entry) for entry in run}


class Case(typing.NamedTuple):
    nodeid: str
    path: str = "tests/test_some.py"


def cases_of_tests(*counts):
    return [Case(f"test_{count}[{i}]") for count in counts for i in range(count)]


def test_every_case_comes_up_and_every_turn_runs_as_many():
    cases = cases_of_tests(1, 3, 10, 14, 20, 39)
    for chosen in (quick_cases, lambda cases, turn: set(cases) - set(spare_cases(cases, turn))):
        turns = [chosen(cases, turn) for turn in range(1000, 1039)]
        assert set().union(*turns) == set(cases)
        assert len({len(turn) for turn in turns}) == 1 and len(turns[0]) < len(cases) / 6


def test_the_turn_is_the_given_one_or_else_the_commits(monkeypatch):
    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: b"00ff" + 36 * b"a")
    monkeypatch.setenv("JSKETCH_TURN", "7")
    assert current_turn() == 7
    monkeypatch.delenv("JSKETCH_TURN")
    assert current_turn() == 255


def test_the_turn_is_zero_with_no_git(monkeypatch):
    monkeypatch.delenv("JSKETCH_TURN")
    monkeypatch.setenv("PATH", "")
    assert current_turn() == 0
