import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import jsketch as js
from tests.helpers import ROOT, assert_close, assert_orthonormal, keys, run_python, with_spectrum

SHAPE, K = (300, 200), 5
FIXTURE = ROOT / "tests/fixtures/streaming_svd_v1.npz"  # the first 20 rows of STORED, with key 1
STORED = np.cos(np.outer(np.arange(40), np.arange(30)) / 50).astype(np.float32)


@pytest.mark.parametrize(
    "s", [1 / np.arange(1, 201), np.arange(1, 201) ** -0.5, 0.8 ** np.arange(200)]
)
def test_within_one_and_a_half_of_the_best_and_knows_it(s, rng):
    A = with_spectrum(rng, SHAPE, s)
    for key in keys(5):
        result = js.streaming_svd(key, SHAPE, K).update(A, 0).result()
        error = np.linalg.norm(A - result.todense())
        assert error <= 1.5 * np.linalg.norm(s[K:])
        assert_orthonormal(result.U)
        low, high = scipy.stats.chi2.ppf([1e-5, 1 - 1e-5], 16) / 16  # the widest case, rank one
        assert low < (result.error / error) ** 2 < high


def test_any_order_scan_and_merge_agree(key, rng):
    A, empty = with_spectrum(rng, SHAPE, 0.7 ** np.arange(200)), js.streaming_svd(key, SHAPE, K)
    whole, order = empty.update(A, 0), rng.permutation(10)
    scanned, _ = jax.lax.scan(
        lambda s, x: (s.update(*x), None), empty, (A.reshape(10, 30, -1)[order], 30 * order)
    )
    merged = empty.update(A[100:], 100).merge(empty.update(scipy.sparse.csr_array(A[:100]), 0))
    assert_close((scanned, merged), (whole, whole))


def test_states_that_do_not_belong_together_are_refused(key):
    state, stranger = (js.streaming_svd(k, SHAPE, K) for k in keys(2))
    with pytest.raises(ValueError, match="different keys"):
        state.merge(stranger)
    with pytest.raises(ValueError, match=r"\(300, 201\)"):
        state.merge(js.streaming_svd(key, (300, 201), K))
    assert np.isnan(jax.jit(js.StreamingSVD.merge)(state, stranger).result().s).all()
    assert np.isnan(jax.jit(state.update)(np.ones((30, 200)), 271).result().s).all()


def test_the_stored_format_resumes_in_another_process(tmp_path):
    np.save(tmp_path / "rest.npy", STORED[20:])
    resume = "import sys, numpy, jsketch; old, rest, new = sys.argv[1:]; "
    resume += "jsketch.StreamingSVD.load(old).update(numpy.load(rest), 20).save(new)"
    run_python(resume, FIXTURE, tmp_path / "rest.npy", tmp_path / "state")
    whole = js.streaming_svd(jax.random.key(1), STORED.shape, 2).update(STORED, 0)
    assert_close(js.StreamingSVD.load(tmp_path / "state"), whole)


def test_files_that_cannot_be_trusted_are_refused(tmp_path, key):
    path = tmp_path / "state.npz"
    path.write_bytes(FIXTURE.read_bytes()[:-100])
    with pytest.raises(ValueError, match="not a whole state"):
        js.StreamingSVD.load(path)
    np.savez(path, **dict(np.load(FIXTURE)) | {"version": 2})
    with pytest.raises(ValueError, match="version 2"):
        js.StreamingSVD.load(path)
    with jax.enable_x64(True):
        js.streaming_svd(key, STORED.shape, 2).update(np.float64(STORED), 0).save(path)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        js.StreamingSVD.load(path)
