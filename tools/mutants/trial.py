"""Runs tests on the package in the current folder, and writes their outcomes to a file.

python -m tools.mutants.trial OUTCOMES.json TEST...
"""

import json
import pathlib
import sys

import pytest


class Outcomes:
    """Only an assertion that fails in a test's body is "failed". A crash is not a catch."""

    def __init__(self):
        self.seen = {}

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        report = yield
        sampled = item.get_closest_marker("sampled") and hasattr(item, "callspec")
        if sampled or item.get_closest_marker("slow"):
            self.seen[item.nodeid] = "is slow or sampled"
        elif report.skipped:
            self.seen[item.nodeid] = "was skipped"
        elif report.failed:
            asserted = call.excinfo and call.excinfo.errisinstance(
                (AssertionError, pytest.fail.Exception)
            )
            self.seen[item.nodeid] = "failed" if asserted and call.when == "call" else "crashed"
        elif call.when == "call":
            self.seen[item.nodeid] = "passed"
        return report


def main(outcomes_file, *tests):
    # An editable install's finder would send each import to the working tree.
    sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in finder.__module__]
    outcomes = Outcomes()
    status = pytest.main(["-q", "--tb=short", "-p", "no:cacheprovider", *tests], [outcomes])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit("The tests did not run.")
    ours = [m.__file__ for name, m in sys.modules.items() if name.partition(".")[0] == "jsketch"]
    for file in ours:
        if not pathlib.Path(file).resolve().is_relative_to(pathlib.Path.cwd()):
            sys.exit(f"{file} was imported, and is not part of the copy.")
    pathlib.Path(outcomes_file).write_text(json.dumps(outcomes.seen))


if __name__ == "__main__":
    main(*sys.argv[1:])
