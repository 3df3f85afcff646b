"""Every docstring example, and every snippet in the docs, runs."""

import doctest
import importlib
import importlib.metadata
import inspect
import pkgutil
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from benchmarks import record
from tests.helpers import ROOT
from tools.outputs import BLOCK, with_outputs

pytestmark = pytest.mark.sampled

MODULES = [
    importlib.import_module(m.name)
    for m in pkgutil.walk_packages(js.__path__, "jsketch.")
    if "libjsketch" not in m.name
]
DOCSTRINGS = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]
NUMBER = re.compile(r"(\d+\.?\d*)")
MARKDOWN = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MARKDOWN if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring_example(test, key):
    test.globs = {"js": js, "jax": jax, "jnp": jnp, "np": np, "key": key}
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_in_order_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, printed = (NUMBER.split(text) for text in (page.read_text(), with_outputs(page)))
    assert shown[::2] == printed[::2], "run `make figures` to rewrite the outputs"
    np.testing.assert_allclose(np.float64(printed[1::2]), np.float64(shown[1::2]), 0.02, 0.011)
    for saved in re.findall(r'savefig\("(.*?)"', page.read_text()):
        assert (tmp_path / saved).stat().st_size > 10_000


def public_items():
    items = {name: getattr(js, name) for name in js.__all__}
    for part in (js.experiments, js.optim, importlib.import_module("jsketch.sklearn")):
        prefix = part.__name__.removeprefix("jsketch.")
        items |= {f"{prefix}.{name}": getattr(part, name) for name in part.__all__}
    return {name: item for name, item in items.items() if not inspect.ismodule(item)}


def test_the_reference_has_each_public_name_once():
    text = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    assert sorted(re.findall(r"auto\w+:: jsketch\.(\S+)", text)) == sorted(public_items())


def test_each_result_lists_its_fields():
    for name, item in public_items().items():
        if inspect.isclass(item) and not issubclass(item, js.Sketch | js.Operator):
            fields = getattr(item, "_fields", None) or inspect.get_annotations(item)
            listed = re.findall(r"(?m)^    (\w+):", inspect.getdoc(item))
            assert {f for f in fields if f[0] != "_" and not f.isupper()} <= set(listed), name


def test_the_installed_version_is_the_source_s():
    assert importlib.metadata.version("jsketch") == js.__version__


def test_each_reference_is_in_the_bibliography_at_the_same_address():
    text = (ROOT / "docs/bibliography.md").read_text()
    works = set(re.findall(r"## (.*)\n\n\[[^]]*\]\(<?(\S+?)>?\)\.", text))
    cited = {
        (" ".join(authors.split()), address)
        for _, function in public_functions()
        for block in re.findall(r"References:\n((?:    .*\n?)+)", inspect.getdoc(function) or "")
        for authors, address in re.findall(r"(?s)(\S.*?\(\d{4}\w?\)).*?(https://\S+)", block)
    }
    assert len(cited) > 20 and not cited - works


def test_each_measured_group_is_shown():
    shown = re.findall(r"\{measurements\} (\w+)", "".join(page.read_text() for page in MARKDOWN))
    assert sorted(shown) == sorted(["machine", *record.load()[0]])


def public_functions():
    for name, item in public_items().items():
        members = vars(item).items() if inspect.isclass(item) else [("", item)]
        for member, value in members:
            value = getattr(value, "__func__", value)
            if inspect.isfunction(value) and not member.startswith("_"):
                yield f"{name}.{member}", value


def test_each_public_docstring_says_what_is_returned():
    documented = {name: f.__doc__ for name, f in public_functions() if f.__doc__}
    silent = {name for name, text in documented.items() if not re.search("Returns:|^Hook", text)}
    assert silent == {"StreamingSVD.save"}
    for name, text in documented.items():
        assert "References:" not in text or "https://" in text, name


def test_few_public_parameters_are_untyped():
    untyped = [
        (name, p.name)
        for name, f in public_functions()
        for p in inspect.signature(f).parameters.values()
        if p.annotation in (Any, str)
    ]
    assert len(untyped) <= 10, untyped


def test_each_section_that_the_source_names_exists():
    """The site's build checks the links between pages."""

    def sections(page):
        titles = re.findall(r"(?m)^#+ (.*)", (ROOT / page).read_text())
        return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}

    source = "".join(path.read_text() for path in ROOT.glob("jsketch/**/*.py"))
    links = re.findall(r"(docs/[\w-]+\.md)#([\w-]+)", source)
    assert links and not [link for link in links if link[1] not in sections(link[0])]
