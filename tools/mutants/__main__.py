"""Plants each fault in a scratch copy of the package, and fails unless its test catches it."""

import argparse
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import tempfile

from tools.mutants.faults import FAULTS

ROOT = pathlib.Path(__file__).resolve().parents[2]
_TIMEOUT = 1200  # seconds; a fault may keep a loop from ending


def copy_project(folder):
    for name in ("jsketch", "tests", "tools"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", folder)


def trial(folder, tests):
    """The outcome of each case that ran in the copy, and pytest's output."""
    outcomes = folder / "outcomes.json"
    outcomes.unlink(missing_ok=True)
    environment = {
        "JAX_COMPILATION_CACHE_DIR": str(ROOT / ".jax_cache"),  # keyed by the program itself
        "JSKETCH_DATA": str(ROOT.parent / "shared" / "data"),
        **os.environ,
    }
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-m", "tools.mutants.trial", outcomes]
    command += [f"tests/{test}" for test in tests]
    try:
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=_TIMEOUT
        )
    except subprocess.TimeoutExpired:
        return {}, f"No result after {_TIMEOUT} s."
    return json.loads(outcomes.read_text()) if outcomes.exists() else {}, done.stdout + done.stderr


def verdict(outcomes):
    seen = set(outcomes.values())
    if seen == {"passed"}:
        return "SURVIVED"
    return "caught" if seen - {"passed"} == {"failed"} else "ERROR"


def _write(path, text):
    """Python trusts its bytecode if the size and the second of the last change are the same."""
    path.write_text(text, "utf-8")
    for bytecode in path.parent.glob(f"__pycache__/{path.stem}.*"):
        bytecode.unlink()


def with_fault(folder, fault):
    path = folder / "jsketch" / fault.file
    source = path.read_text("utf-8")
    _write(path, fault.planted(source))
    try:
        return trial(folder, [fault.test])
    finally:
        _write(path, source)


def main():
    parser = argparse.ArgumentParser(prog="python -m tools.mutants", description=__doc__)
    parser.add_argument("--match", default="", help="a pattern for the name, file or test")
    pattern = parser.parse_args().match
    faults = [f for f in FAULTS if any(re.search(pattern, s) for s in (f.name, f.file, f.test))]
    if not faults:
        sys.exit(f"No fault matches {pattern!r}.")
    with tempfile.TemporaryDirectory(prefix="jsketch-mutants-") as name:
        folder = pathlib.Path(name)
        copy_project(folder)
        outcomes, output = trial(folder, sorted({fault.test for fault in faults}))
        if set(outcomes.values()) != {"passed"}:
            others = "".join(f"{t} {how}\n" for t, how in outcomes.items() if how != "passed")
            sys.exit(f"{output}{others}The tests must run and pass with no fault planted.")
        caught = 0
        for fault in faults:
            outcomes, output = with_fault(folder, fault)
            found = verdict(outcomes)
            caught += found == "caught"
            print(f"{found:9}{fault.file}: {fault.name}", flush=True)
            if found == "ERROR":
                print(output, flush=True)
    print(f"{caught} of {len(faults)} faults were caught.")
    sys.exit(caught < len(faults))


if __name__ == "__main__":
    main()
