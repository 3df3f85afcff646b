"""Programs and data from each release keep working. tools/pin_release.py records them."""

import json
import pickle

import pytest

import jsketch as js
from tests.helpers import ROOT, assert_close
from tools.pin_release import layout, numbers, objects, public_names

RELEASES = sorted((ROOT / "tests/fixtures/releases").iterdir())
RECORDS = {r: pickle.loads((r / "objects.pickle").read_bytes()) for r in RELEASES}
releases = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


@releases
def test_every_name_still_takes_its_arguments(release):
    today = public_names()
    for name, before in json.loads((release / "names.json").read_text()).items():
        assert name in today
        if before is None:
            continue
        # A required argument may gain a default.
        now = {p[0]: p for p in today[name]}
        before = [[*p[:2], p[2] or now[p[0]][2]] for p in before]
        positional = [p for p in before if p[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert today[name][: len(positional)] == positional, name
        assert all(p in today[name] for p in before), name
        new = [p for p in today[name] if p not in before and p[1] != "VAR_POSITIONAL"]
        assert all(p[2] is not None for p in new), name


@pytest.mark.slow
def test_results_keep_their_leaves():
    today = {name: layout(item) for name, item in objects().items()}
    pinned = [json.loads(path.read_text()) for r in RELEASES for path in r.glob("leaves.json")]
    assert pinned
    for before in pinned:
        assert {name: today[name] for name in before} == before


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(r, name, id=f"{r.name}-{name}") for r in RELEASES for name in RECORDS[r]],
)
def test_pickles_load_and_give_the_same_numbers(release, name):
    stored, expected = RECORDS[release][name]
    item = pickle.loads(stored)
    assert_close(numbers(item), expected)
    assert_close(numbers(pickle.loads(pickle.dumps(item))), expected)


def test_a_pickled_function_or_class_is_still_found():
    pinned = [json.loads(path.read_text()) for r in RELEASES for path in r.glob("modules.json")]
    assert pinned
    for name, module in (item for modules in pinned for item in modules.items()):
        assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(js, name)


@releases
def test_every_public_class_that_holds_data_has_a_pickle(release):
    kinds = {type(pickle.loads(stored)).__name__ for stored, _ in RECORDS[release].values()}
    paths = [name.split(".") for name in json.loads((release / "names.json").read_text())]
    names = {name for *owners, name in paths if all(map(str.islower, owners))}  # and no members
    unpinned = {n for n in names if n[0].isupper() and len(n) > 2} - kinds
    assert unpinned - {"Curvature"} == {"Operator", "Sketch"}  # a traced function has no pickle


@releases
def test_a_saved_stream_continues(release):
    state = js.StreamingSVD.load(release / "streaming_svd.npz")
    assert_close(numbers(state), RECORDS[release]["StreamingSVD"][1])
