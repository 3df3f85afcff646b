"""Sparse data is never made dense, even where a narrow matrix takes a direct method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jsketch as js
from tests.helpers import assert_close, on_cpu, random, run_python

pytestmark = pytest.mark.sampled

PAIRS = np.array([[0, 1], [5, 2], [3, 3]])


def projected(Q):
    return Q @ Q[:3].conj().T


# Each is exact, or accurate to its tolerance, on a matrix with a side of 40 or less.
CALLS = {
    "svd": lambda k, A: js.svd(k, A, 2).s,
    "svd's vectors": lambda k, A: projected(js.svd(k, A, 2).U),
    "pca": lambda k, A: js.pca(k, A, 3).spread,
    "pca's components": lambda k, A: projected(js.pca(k, A, 2).components.T),
    "spectral_norm": js.spectral_norm,
    "stable_rank": js.stable_rank,
    "nuclear_norm": js.nuclear_norm,
    "block_krylov": lambda k, A: projected(js.block_krylov(k, A, 2, iters=12)),
    "row_norms": lambda k, A: js.row_norms(k, A, queries=64),
    "pairwise_distances": lambda k, A: js.pairwise_distances(k, A, queries=64, pairs=PAIRS),
    "leverage_scores": lambda k, A: js.leverage_scores(k, A, queries=64),
    "lstsq": lambda k, A: js.lstsq(k, A, jnp.ones(A.shape[0], A.dtype)).x,
}
calls = pytest.mark.parametrize("name", CALLS)
shapes = pytest.mark.parametrize("wide", [False, True], ids=["tall", "wide"])


def temporary(call, key, shape):
    """The compiler's count of bytes, for one entry in each long row or column."""
    values = jax.ShapeDtypeStruct((max(shape),), np.float32)
    indices = jax.ShapeDtypeStruct((max(shape), 2), np.int32)
    program = jax.jit(lambda *entries: call(key, BCOO(entries, shape=shape)))
    return program.lower(values, indices).compile().memory_analysis().temp_size_in_bytes


@shapes
@calls
@on_cpu
def test_a_narrow_sparse_matrix_takes_less_than_its_dense_form(name, wide, key):
    shape = (40, 2**22) if wide else (2**22, 40)
    assert temporary(CALLS[name], key, shape) < 4 * 40 * 2**22


@on_cpu
def test_many_components_take_no_left_vectors(key):
    assert temporary(lambda k, A: js.pca(k, A, 50), key, (2**21, 200)) < 4 * 200 * 2**21 / 10


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@shapes
@calls
@pytest.mark.slow
def test_bands_give_the_dense_answer(name, wide, dtype, key, rng):
    A = random(rng, (3000, 30), dtype) * 0.8 ** np.arange(30) * (rng.random((3000, 30)) < 0.1)
    A = (A.T if wide else A).astype(dtype)
    A[:, 4] += 3
    with js.work_limit(2**14):
        found = CALLS[name](key, scipy.sparse.csr_array(A))
    assert_close(found, CALLS[name](key, A), 2e-3)


@shapes
@pytest.mark.slow
def test_sizes_from_the_data_need_only_bands(wide, key, rng, monkeypatch):
    A = random(rng, (3000, 30)) * 0.8 ** np.arange(30) * (rng.random((3000, 30)) < 0.1)
    A = np.float32(A.T if wide else A)

    def sizes(A):
        ranks = [js.sketch_size(key, A, eps=0.5, rule=rule) for rule in ("rank", "stable")]
        return *ranks, len(js.svd(key, A, error=0.2).s), len(js.pca(key, A, variance=0.9).spread)

    expected = sizes(A)
    monkeypatch.setattr(js.operators.SparseOperator, "todense", None)
    with js.work_limit(2**14):
        assert sizes(scipy.sparse.csr_array(A)) == expected


@pytest.mark.parametrize("k", [None, 199])
@pytest.mark.slow
def test_the_estimator_holds_no_dense_copy_of_one_hot_rows(k):
    """That copy would take 320 MB. NumPy reports to `tracemalloc`, and JAX is not used."""
    code = f"""
import tracemalloc, numpy as np, scipy.sparse, jsketch.sklearn
n, jsketch.spectral.pca = 200_000, None
X = scipy.sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) % 200)))
tracemalloc.start()
fit = jsketch.sklearn.PCA({k}).fit(X)
assert np.allclose(fit.explained_variance_[:199], 1000 / (n - 1)) and fit.noise_variance_ < 1e-15
print(tracemalloc.get_traced_memory()[1])
"""
    assert int(run_python(code).stdout) < 120e6
