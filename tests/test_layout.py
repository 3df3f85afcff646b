"""Imports point down the layers of docs/architecture.md, never up, and never in a circle."""

import ast
import collections
import graphlib
import subprocess
import sys

import pytest

from tests.helpers import ROOT

LAYERS = [
    "execution",
    "progress figures floats display types",
    "inputs",
    "kernels memory",
    "sketches",
    "linalg stats",
    "operators",
    "spectral",
    "norms sizes",
    "matmul embedding estimators least_squares functions skeletons",
    "streaming trees gradients",
    "experiments optim sklearn",
    "__init__",
    "selftest __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in ROOT.glob("jsketch/**/*.py")
}


def imported(tree):
    """Our modules that this code names, inside functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in SOURCES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names if node.module in SOURCES else ():
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in SOURCES else node.module


def require_no_circle(sources):
    graphlib.TopologicalSorter({name: set(imported(sources[name])) for name in sources}).prepare()


def level(module):
    return LEVEL[[*module.split("."), "__init__"][1]]


def test_imports_point_down():
    edges = [(name, used) for name, tree in SOURCES.items() for used in imported(tree)]
    assert not [(name, used) for name, used in edges if level(used) > level(name)]


def test_no_imports_form_a_circle():
    require_no_circle(SOURCES)
    late = ast.parse("def f():\n    from jsketch.operators import convert")
    with pytest.raises(graphlib.CycleError):
        require_no_circle(SOURCES | {"jsketch.operators.base": late})


def test_a_class_name_means_one_thing():
    names = collections.Counter(
        node.name
        for module, tree in SOURCES.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and node.name[0] != "_"
    )
    assert {name for name, count in names.items() if count > 1} == {"PCA"}  # scikit-learn's name


def test_importing_loads_nothing_slow_or_optional():
    unwanted = {"scipy.linalg", "scipy.sparse", "optax", "sklearn"}
    code = f"import sys, jsketch; print({unwanted} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_part_has_a_layer():
    assert {path.stem for path in ROOT.glob("jsketch/*")} - {"py", "__pycache__"} == set(LEVEL)
