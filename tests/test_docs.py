"""Every docstring example, and every snippet in the docs, runs."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from tests.helpers import ROOT
from tools.api_reference import render

pytestmark = pytest.mark.sampled

MODULES = [
    importlib.import_module(m.name)
    for m in pkgutil.walk_packages(js.__path__, "jsketch.")
    if "libjsketch" not in m.name
]
DOCSTRINGS = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]
SNIPPET = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if SNIPPET.search(p.read_text())
]


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring_example(test, key):
    test.globs = {"js": js, "jax": jax, "jnp": jnp, "np": np, "key": key}
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(compile(snippet, page.name, "exec", dont_inherit=True), names)
    assert "js" in names or "jsketch.sklearn" in page.read_text()


def test_the_api_reference_is_current():
    assert (ROOT / "docs/api.md").read_text() == render(), "run `make docs`"
