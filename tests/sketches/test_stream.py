"""A key stands for one matrix, for good. A failure here breaks users' stored data."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jsketch as js
from jsketch.kernels.sketching.threefry import threefry
from jsketch.sketches import subkey
from tests.helpers import FAMILIES, OBLIVIOUS, ROOT, assert_close
from tests.sketches import reference

GOLDEN = json.loads((ROOT / "tests/fixtures/golden.json").read_text())
WORDS = [0x243F6A88, 0x85A308D3]
KEY = np.array(WORDS, np.uint32)


@pytest.mark.parametrize(
    ("word", "expected"),
    [  # the known answers published with Random123
        (0, [0x9C6CA96A, 0xE17EAE66, 0xFC10ECD4, 0x5256A7D8]),
        (0xFFFFFFFF, [0x2A881696, 0x57012287, 0xF6C7446E, 0xA16A6732]),
    ],
)
def test_generator_is_threefry(word, expected):
    words = np.full(4, word, np.uint32)
    assert list(map(int, threefry(jnp.asarray(words), *words))) == expected
    assert reference.threefry([word] * 4, [word] * 4) == expected


@pytest.mark.parametrize(("t", "d", "start"), [(3, 7, 0), (133, 2**40, 2**39 + 2**32 - 3)])
@pytest.mark.parametrize("family", OBLIVIOUS)
def test_entries_follow_the_documented_definition(family, t, d, start, x64):
    entry = getattr(reference, family.__name__)
    expected = np.array(
        [[entry([*WORDS, 0, 0], t, d, i, start + j) for j in range(6)] for i in range(t)]
    )
    block = family(KEY, t, d).columns(start, 6)
    assert_close(block.todense(), expected, 1e-13)
    assert_close(block @ np.eye(6), expected, 1e-13)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_golden_values(family, wide):
    with jax.enable_x64(wide):
        sketched = family(KEY, 6, 1000) @ np.cos(np.arange(1000.0))
        assert_close(sketched, np.array(GOLDEN[family.__name__]), 2e-5)


TREE = [np.zeros(shape) for shape in ((40,), (6, 4, 30), (12, 20))]
STRUCTURED = {
    "rotation": lambda x: (js.rotation(KEY, 1000) @ x)[::199],
    "rotation of 512": lambda x: (js.rotation(KEY, 512) @ x[:512])[::101],
    "kron": lambda x: js.kron(js.gaussian(KEY, 2, 25), js.rademacher(KEY, 3, 40)) @ x,
    "khatri_rao": lambda x: js.khatri_rao(js.gaussian(KEY, 6, 25), js.rademacher(KEY, 6, 40)) @ x,
    "layerwise": lambda x: js.layerwise(KEY, 6, TREE) @ x,
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_golden_values_of_the_structured_sketches(name):
    golden = json.loads((ROOT / "tests/fixtures/golden_structured.json").read_text())
    assert_close(STRUCTURED[name](np.cos(np.arange(1000.0))), np.array(golden[name]), 2e-5)


@pytest.mark.slow
def test_layerwise_follows_its_definition(x64):
    """The first leaf can be cut in two equally good places, and the last has a side of 1."""
    S = js.layerwise(KEY, 5, [np.zeros(shape) for shape in ((2, 3, 2), (0, 2), (), (1, 3))])
    subkeys = [jax.random.key_data(subkey(KEY, i)).tolist() for i in range(8)]
    assert_close(S.todense(), reference.layerwise(subkeys, 5, [(2, 6), (0,), (1,), (3,)]), 1e-13)


def test_golden_defaults_and_subkeys():
    x = np.cos(np.arange(1000.0))[None]
    assert_close(js.matmul_factors(KEY, x, x.T, t=6)[0][0], np.array(GOLDEN["sparse_sign"]))
    assert_close(js.embed(KEY, x, t=6).points[0], np.array(GOLDEN["srht"]))
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        assert jax.random.key_data(subkey(KEY, 5)).tolist() == GOLDEN["subkey"]


def test_pickles_of_the_first_release_still_load():
    stored = pickle.loads((ROOT / "tests/fixtures/sketches.pickle").read_bytes())
    assert len(stored) >= 7
    for name, S in stored.items():
        assert_close(S @ np.cos(np.arange(1000.0)), np.array(GOLDEN[name]))


def test_every_word_of_a_long_key_matters():
    sketches = [js.gaussian(np.uint32([1, 2, 3, last]), 2, 3).todense() for last in (4, 5)]
    assert (sketches[0] != sketches[1]).all()
    typed = jax.random.wrap_key_data(np.uint32([1, 2, 3, 4]), impl="rbg")
    assert_close(js.gaussian(typed, 2, 3).todense(), sketches[0])


def test_gaussian_entries_are_normal(key):
    entries = np.ravel(js.gaussian(key, 400, 1000).todense()) * 20
    assert scipy.stats.kstest(entries, "norm").pvalue > 1e-4


@pytest.mark.parametrize("power", [-100, 0, 125])
def test_sampling_draws_the_same_at_any_scale(power):
    weights = np.float32((1.0 + np.arange(1000) % 5) * 2.0**power)
    assert_close(
        js.sampling(KEY, 6, weights) @ np.cos(np.arange(1000.0)), np.array(GOLDEN["sampling"])
    )
