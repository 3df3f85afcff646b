"""Each kind of stored data is read in blocks, along its chunks, and sparse data stays sparse."""

import decimal
import tempfile
import tracemalloc

import h5py
import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.decomposition

import jsketch as js
from jsketch.inputs import rows
from jsketch.sklearn import PCA, RandomProjection, TruncatedSVD
from tests.helpers import assert_close, random
from tests.streaming.test_on_disk import BLOCK, Counted, assert_decomposes, assert_fits, table


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    """The settings of the tests make an error of the warning that data is loaded whole."""
    monkeypatch.setattr(rows, "BLOCK_BYTES", BLOCK)
    monkeypatch.setattr("jsketch.spectral.methods.choice.WIDEST_GRAM", 200)


class Chunked:
    """Counts the entries in all the chunks that each read touches."""

    def __init__(self, A, chunks):
        self.A, self.shape, self.dtype, self.chunks = A, A.shape, A.dtype, chunks
        self.passes = 0

    def __getitem__(self, where):
        where = where if isinstance(where, tuple) else (where, slice(0, self.shape[1]))
        share = 1
        for part, sizes, n in zip(where, self.chunks, self.shape, strict=True):
            ends = np.cumsum(sizes) if np.ndim(sizes) else np.append(np.arange(sizes, n, sizes), n)
            lengths = np.diff(ends, prepend=0)
            touched = (ends > part.start) & (ends - lengths < part.stop) & (part.start < part.stop)
            share *= lengths[touched].sum() / n
        self.passes += share
        return self.A[where].copy()


def counts(rng, shape, density=0.05):
    """With one column that has no gap and a large mean."""
    A = abs(table(rng, shape)) * (rng.random(shape) < density)
    A[:, 2] = 1000 + rng.random(shape[0]) / 4
    return A


def backed(A, layout, folder):
    anndata = pytest.importorskip("anndata")
    anndata.AnnData(scipy.sparse.csr_matrix(A).asformat(layout)).write_h5ad(folder / "A.h5ad")
    return anndata.read_h5ad(folder / "A.h5ad", backed="r").X


class SparseRows(Counted):
    def __getitem__(self, where):
        return scipy.sparse.coo_array(self.A[where])


def in_dask(A, height):
    return pytest.importorskip("dask.array").from_array(A, (height, -1))


SPARSE = {
    "csr": lambda A, folder: backed(A, "csr", folder),
    "csc": lambda A, folder: backed(A, "csc", folder),
    "any": lambda A, _: SparseRows(A),
    "dask": lambda A, _: in_dask(A, 999).map_blocks(scipy.sparse.csr_matrix),
}


@pytest.mark.sampled
@pytest.mark.parametrize("shape", [(20_000, 100), (3000, 600), (60, 30_000)])
@pytest.mark.parametrize("kind", SPARSE)
@pytest.mark.slow
def test_sparse_blocks_from_any_source(kind, shape, key, rng, tmp_path):
    A = counts(rng, shape)
    file = SPARSE[kind](A, tmp_path)
    assert js.inputs.in_blocks("A", file, ()).is_sparse
    assert_fits(fit := js.pca(key, file, 4), A)
    assert_close(fit.transform(file), (A - fit.mean) @ fit.components.T, 1e-3)
    S = js.sparse_sign(key, 9, len(A))
    assert_close((S @ file, js.embed(key, file, t=3).points), (S @ A, js.embed(key, A, t=3).points))


@pytest.mark.slow
@pytest.mark.parametrize("density", [0.05, 0.4])
def test_the_other_readers_take_sparse_blocks(density, key, rng):
    A = counts(rng, (20_000, 100), density)
    A[:, 2] -= 999
    A[:, 7] = A[:, 8]
    b, S = random(rng, len(A)), js.srht(key, 9, len(A))
    _, s, Vh = js.svd(key, SparseRows(A), 100)
    assert_decomposes(A, s, Vh)
    assert_close(js.lstsq(key, SparseRows(A), b).x, np.linalg.lstsq(np.float64(A), b)[0], 1e-3)
    assert_close(js.sketch_stream(S, SparseRows(A)), S @ A, 1e-4)
    state = js.streaming_svd(key, A.shape, 2)
    assert_close(state.update(SparseRows(A), 0), state.update(A, 0), 1e-4)
    assert_fits(js.pca(key, SparseRows(A), variance=0.5), A)


def test_small_sparse_data_is_loaded_as_it_is(rng):
    A = counts(rng, (2000, 300), 0.002)
    found = js.inputs.data("A", js.inputs.in_blocks("A", SparseRows(A), ()))
    assert isinstance(found, js.inputs.Sparse)
    assert_close(found.todense(), A)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "chunks", [(9000, 1), (9000, 16), (5000, 7), ((100, 2000, 37, 1863, 2500, 2500), 100)], ids=str
)
def test_each_chunk_is_read_once(chunks, key, rng):
    A = table(rng, (9000, 100))
    assert_fits(js.pca(key, file := Chunked(A, chunks), 3), A)
    assert file.passes == pytest.approx(1)


def test_tall_chunks_are_read_again_if_there_is_no_room_for_a_copy(key, rng, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    A = table(rng, (9000, 100))
    assert_fits(js.pca(key, file := Chunked(A, (9000, 4)), 3), A)
    assert file.passes == pytest.approx(4)


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("chunks", [None, (1, 20_000), (40, 500)], ids=str)
@pytest.mark.slow
def test_a_short_wide_file_is_not_loaded(chunks, dtype, key, rng):
    A = table(rng, (20_000, 40), dtype).T + np.float32(100)
    file = Counted(A) if chunks is None else Chunked(A, chunks)
    _, s, Vh = found = js.svd(key, file, 3, method="direct")
    assert_decomposes(A, s, Vh)
    assert_close(found.U * s, A @ Vh.conj().T, 1e-4)
    assert_fits(js.pca(key, file, 30), A)
    assert js.svd(key, file, error=0.5).converged


def filtered(A, _):
    X = in_dask(np.vstack([np.full((1500, A.shape[1]), 99, A.dtype), A]), 700)
    return X[X[:, 0] < 99]


def of_vectors(A, folder):
    file = h5py.File(folder / "A.h5", "w")
    file.create_dataset("A", A.shape[:1], np.dtype((A.dtype, A.shape[1:])))[...] = A
    return file["A"]


def rectilinear(A, folder):
    zarr = pytest.importorskip("zarr")
    if not hasattr(zarr.Array, "read_chunk_sizes"):
        pytest.skip("this version of Zarr has only regular chunks")
    with zarr.config.set({"array.rectilinear_chunks": True}):
        chunks = [[10, len(A) // 2, len(A) - len(A) // 2 - 10], [20, A.shape[1] - 20]]
        file = zarr.create_array(folder / "A.zarr", shape=A.shape, dtype=A.dtype, chunks=chunks)
        file[...] = A
    return file


@pytest.mark.parametrize("n", [50, 4000])
@pytest.mark.parametrize("store", [filtered, of_vectors, rectilinear])
def test_unusual_containers(store, n, key, rng, tmp_path):
    A = table(rng, (n, 70))
    file = store(A, tmp_path)
    shape = str(file.shape)
    assert_fits(js.pca(key, file, 3), A)
    assert_close(PCA(3).fit(file).singular_values_, PCA(3).fit(A).singular_values_, 1e-3)
    assert str(file.shape) == shape


def test_decimals_become_floats(key):
    polars, pandas = pytest.importorskip("polars"), pytest.importorskip("pandas")
    columns = {"a": list(map(decimal.Decimal, "30")), "b": list(map(decimal.Decimal, "04"))}
    for frame in (polars.DataFrame, pandas.DataFrame):
        assert_close(js.svd(key, frame(columns), 2).s, np.array([4, 3]))
        assert np.isnan(js.svd(key, frame(columns | {"a": [None, decimal.Decimal(1)]}), 1).s)


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
@pytest.mark.parametrize("mapped", [False, True])
def test_loading_stored_data_whole_warns_once_with_its_size(mapped, dtype, key, tmp_path):
    np.save(tmp_path / "A.npy", A := np.ones((30_000, 100), dtype))
    file = np.load(tmp_path / "A.npy", mmap_mode="r") if mapped else Counted(A)
    for call in (
        lambda key: js.svd(key, file, 1),
        lambda key: js.countsketch(key, 4, len(A)) @ file,
        lambda key: js.pca(key, A[:9], 1).transform(file),
    ):
        with pytest.warns(RuntimeWarning, match=f"whole: {A.nbytes // 10**6} MB") as caught:
            jax.eval_shape(call, key)
        assert [w.filename for w in caught] == [__file__]


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["bytes", "sparse"])
@pytest.mark.parametrize("k", [5, 0.6])
@pytest.mark.slow
def test_the_estimators_read_blocks(k, kind, rng, tmp_path):
    if kind == "bytes":
        np.save(tmp_path / "A.npy", A := np.uint8(abs(50 * table(rng, (40_000, 64)))))
        file = np.load(tmp_path / "A.npy", mmap_mode="r")
    else:
        file = SparseRows(A := counts(rng, (20_000, 128)) % np.float32(1000))
    ours = PCA(k).fit(file)
    true = sklearn.decomposition.PCA(k, svd_solver="full").fit(np.float64(A))
    for name in ("mean_", "explained_variance_ratio_", "noise_variance_"):
        assert_close(getattr(ours, name), getattr(true, name), 1e-3)
    assert_close(ours.score(file), true.score(A), 1e-3)
    for estimator in (ours, TruncatedSVD(k), RandomProjection(8, random_state=0)):
        found = estimator.fit_transform(file)
        assert_close(found, estimator.transform(A), 1e-4)
        tracemalloc.start()
        estimator.fit(file).transform(file)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3 * found.nbytes + A.size * found.itemsize / 2


def test_the_estimators_find_nan_in_stored_data(rng):
    A = table(rng, (5000, 70))
    fit = PCA(2).fit(A)
    A[4000, 3] = np.nan
    for method in (PCA(2).fit, TruncatedSVD(2).fit, fit.transform):
        with pytest.raises(ValueError, match="NaN"):
            method(Counted(A))
