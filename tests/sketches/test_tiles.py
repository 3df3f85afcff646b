"""What is particular to `tiled`: its layout, its accuracy on coherent data, and its sizes."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits

import jsketch as js
from jsketch import inputs
from jsketch.kernels.runtime.library import use_kernels
from jsketch.matmul import to_error
from tests.helpers import assert_close, assert_unbiased, keys, random
from tests.sketches import reference

pytestmark = pytest.mark.sampled
D, T = 16384, 1024


def spikes(at, d=D):
    return np.float32(np.arange(d)[:, None] == at)


def median_error(family, A, t=T):
    G = A.T @ A
    sketched = np.asarray(jax.vmap(lambda key: family(key, t, len(A)) @ A)(keys(15)))
    return np.median(np.linalg.norm(sketched.mT @ sketched - G, 2, (1, 2))) / np.linalg.norm(G, 2)


def digits():
    A = np.resize(load_digits().data, (D, 64)).astype(np.float32)
    return A - A.mean(0)


DATA = {
    "digits": digits,
    "identity": lambda: spikes(np.arange(64)),
    "random spikes": lambda: spikes(np.random.default_rng(0).choice(D, 64, replace=False)),
    "stride 128": lambda: spikes(128 * np.arange(64)),
    "stride 192": lambda: spikes(192 * np.arange(64)),
    "stride 256": lambda: spikes(256 * np.arange(64)),
    "two runs": lambda: spikes(np.r_[:32, 4096:4128]),
}


@pytest.mark.parametrize("name", DATA)
def test_gram_error_is_near_a_gaussians(name):
    A = DATA[name]()
    assert median_error(js.tiled, A) <= 1.25 * median_error(js.gaussian, A)


def test_chunks_spread_data_that_repeats_at_the_period():
    """Within a chunk these spikes meet in 128 rows. Far apart, they see the whole sketch."""
    period, k = 128 * 11, 32
    rows = period * 64 * np.arange(k)
    A = scipy.sparse.coo_array((np.ones(k, np.float32), (rows, np.arange(k))), (rows[-1] + 1, k))
    sketched = np.array([js.tiled(key, T, A.shape[0]) @ A for key in keys(15)])
    errors = np.linalg.norm(sketched.mT @ sketched - np.eye(k), 2, (1, 2))
    assert np.median(errors) <= 1.25 * (2 * (k / T) ** 0.5 + k / T)  # the Marchenko-Pastur edge


@pytest.mark.parametrize("t", [128, 300, 1024])
def test_whole_tiles_that_fit_keep_their_lengths(t, key):
    S = np.float64(js.tiled(key, t, t // 128 * 128).todense())
    assert_close(S.T @ S, np.eye(S.shape[1]))


@pytest.mark.parametrize("t", [100, 256, 700])
def test_the_variance_is_at_most_nine_eighths_of_a_gaussians(t, rng):
    x = random(rng, 128 * 3 * 7 * 2)
    x /= np.linalg.norm(x)
    lengths = np.asarray(jax.vmap(lambda k: ((js.tiled(k, t, len(x)) @ x) ** 2).sum())(keys(8000)))
    assert_unbiased(lengths, 1.0)
    squares = (lengths - 1.0) ** 2
    assert squares.mean() <= 9 / 8 * 2 / t + 5.5 * squares.std() / len(squares) ** 0.5


@pytest.mark.parametrize(
    ("t", "start"), [(1, 0), (129, 2**16 - 2), (3200, 2**40 - 4), (4200, 2**17 - 2)]
)
def test_entries_across_laps_and_chunks_follow_the_definition(t, start):
    words, rows = [5, 6, 0, 0], range(0, t, 1 + t // 150)
    true = np.array([[reference.tiled(words, t, 0, i, start + j) for j in range(4)] for i in rows])
    S = js.tiled(np.uint32(words[:2]), t, 2**40).columns(start, 4)
    for M in (S.todense(), S @ np.eye(4), S @ scipy.sparse.eye_array(4)):
        assert_close(M[np.array(rows)], true, floor=1)


@pytest.mark.parametrize("kernels", [True, False])
def test_a_traced_size_gives_the_same_matrix(kernels, key, rng):
    x, sizes = random(rng, (70000, 2)), np.array([7, 128, 129, 700, 4500])
    with inputs.padded_to(4500), use_kernels(kernels):
        found = jax.vmap(lambda t: js.tiled(key, t, len(x)) @ x)(sizes)
    for t, padded in zip(sizes, found, strict=True):
        assert_close(padded, np.pad(js.tiled(key, t, len(x)) @ x, ((0, 4500 - t), (0, 0))))


def test_eps_holds_on_the_worst_data(monkeypatch, always_sketch):
    """Spikes at the period of the first size tried meet in 128 rows, so that size must fail."""
    sizes, build = [], to_error.build
    monkeypatch.setattr(to_error, "build", lambda *args: sizes.append(args[2]) or build(*args))

    def error(X):
        sizes.clear()
        C = js.approx_matmul(keys(1)[0], X, X.T, eps=0.4, sketch=js.tiled)
        return np.linalg.norm(C - np.eye(24), 2)

    assert error(spikes(np.arange(24), 2**16).T) <= 0.4
    first = sizes[1]
    bins = next(p for p in (3, 5, 7, 11, 13, 17) if 128 * p >= first)
    assert first % 128 == 0
    assert 0.01 < error(spikes(128 * bins * np.arange(24), 2**16).T) <= 0.4
    assert sizes[1:3] == [first, 2 * first]
