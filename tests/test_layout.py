"""Imports point down the layers of docs/architecture.md, never up."""

import ast
import subprocess
import sys

import pytest

from tests.helpers import ROOT

LAYERS = [
    "progress figures tracing floats settings",
    "inputs",
    "kernels",
    "sketches",
    "linalg",
    "operators",
    "spectral",
    "norms sizes",
    "matmul embedding estimators least_squares functions skeletons",
    "streaming trees",
    "experiments optim sklearn",
    "__init__",
    "selftest __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


@pytest.mark.parametrize("part", LEVEL)
def test_imports_point_down(part):
    for path in [*ROOT.glob(f"jsketch/{part}.py"), *ROOT.glob(f"jsketch/{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jsketch"):
                for alias in node.names:
                    used = f"{node.module}.{alias.name}".split(".")[1]
                    assert LEVEL[used] <= LEVEL[part], f"{path} imports {used}"


def test_importing_loads_nothing_slow_or_optional():
    unwanted = {"scipy.linalg", "scipy.sparse", "optax", "sklearn"}
    code = f"import sys, jsketch; print({unwanted} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_part_has_a_layer():
    assert {path.stem for path in ROOT.glob("jsketch/*")} - {"py", "__pycache__"} == set(LEVEL)
