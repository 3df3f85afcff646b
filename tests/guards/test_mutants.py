"""`make mutants` is not part of CI, so this keeps its list and its judgement from rotting."""

import json
import re
import subprocess
import sys

from tests.helpers import ROOT
from tools.mutants.__main__ import verdict
from tools.mutants.faults import FAULTS


def test_each_fault_fits_the_code_and_names_a_test():
    assert len({fault.name for fault in FAULTS}) == len(FAULTS)
    for fault in FAULTS:
        source = (ROOT / "jsketch" / fault.file).read_text("utf-8")
        assert fault.right != fault.wrong
        compile(fault.planted(source), fault.file, "exec")
        file, name = re.match(r"(.*)::(\w+)", fault.test).groups()
        assert f"def {name}(" in (ROOT / "tests" / file).read_text("utf-8"), fault.test


CASES = """
import pytest

def test_passes(): pass
def test_asserts(): assert False
def test_lacks_a_library(): import no_such_library
def test_skips(): pytest.skip()

@pytest.mark.sampled
@pytest.mark.parametrize("case", [0])
def test_is_sampled(case): assert False
"""


def test_only_a_failed_assertion_in_a_quick_test_is_a_catch(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    (tmp_path / "test_cases.py").write_text(CASES)
    command = [sys.executable, "-P", ROOT / "tools/mutants/trial.py", "out.json", "test_cases.py"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    outcomes = json.loads((tmp_path / "out.json").read_text())
    verdicts = [verdict({name: outcome}) for name, outcome in outcomes.items()]
    assert verdicts == ["SURVIVED", "caught", "ERROR", "ERROR", "ERROR"]
    assert verdict({}) == "ERROR"  # as after an error in collection
