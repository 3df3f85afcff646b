"""Data that stays on disk, with blocks made small so that small files take that path."""

import threading

import h5py
import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.inputs import rows
from tests.helpers import assert_close, random, run_python, with_spectrum
from tests.spectral.test_pca import sorted_indicators

BLOCK = 2**18


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", BLOCK)
    monkeypatch.setattr("jsketch.spectral.methods.choice.WIDEST_GRAM", 200)


class Counted:
    """Has nothing but a shape, a dtype and slices of rows."""

    def __init__(self, A, fails_at=None):
        self.A, self.shape, self.dtype, self.fails_at = A, A.shape, A.dtype, fails_at
        self.reads = []

    def __getitem__(self, where):
        self.reads.append((where.start, where.stop))
        if self.fails_at in range(where.start, where.stop):
            raise OSError("bad sector")
        block = self.A[where].copy()
        assert block.nbytes <= 4 * BLOCK
        return block

    @property
    def passes(self):
        return sum(stop - start for start, stop in self.reads) / len(self.A)


def table(rng, shape, dtype=np.float32):
    return random(rng, shape, dtype) * np.arange(1, shape[1] + 1, dtype=np.float32) ** -0.5


def assert_decomposes(A, s, Vh, tol=1e-3):
    """Each value is within the tolerance of LAPACK's, and each vector gives its value."""
    A = A.astype(np.result_type(A, np.float64))
    true = np.linalg.svdvals(A)[: len(s)]
    for values in (s, np.linalg.norm(A @ np.conj(Vh).T, axis=0)):
        assert (abs(values - true) <= tol * true + 1e-5 * true[0]).all()
    assert_close(Vh @ Vh.conj().T, np.eye(len(s)), 1e-4)


def assert_fits(fit, A):
    mean = A.mean(0, dtype=np.result_type(A, np.float64))
    assert fit.converged
    assert_close(fit.mean, mean)
    assert_decomposes(A - mean, fit.spread * (len(A) - 1) ** 0.5, fit.components)


def stored(kind, A, folder):
    if kind == "h5py":
        with h5py.File(folder / "A.h5", "w") as file:
            file.create_dataset("A", data=A, chunks=(300, 32), compression="gzip")
        return h5py.File(folder / "A.h5")["A"]
    if kind == "zarr":
        zarr = pytest.importorskip("zarr")
        zarr.create_array(folder / "A.zarr", data=A, chunks=(300, 32))
        return zarr.open_array(folder / "A.zarr", mode="r")
    np.save(folder / "A.npy", np.asfortranarray(A) if kind == "fortran" else A)
    return np.load(folder / "A.npy", mmap_mode="r")


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["h5py", "zarr", "map", "fortran"])
def test_real_files_give_what_memory_does(kind, key, rng, tmp_path):
    A = (100 * table(rng, (5000, 70))).astype(">i2")
    file, S, dense = stored(kind, A, tmp_path), js.sparse_sign(key, 9, len(A)), np.float32(A)
    assert_fits(fit := js.pca(key, file, 5), A)
    assert_close(fit.transform(file), (dense - fit.mean) @ fit.components.T)
    assert_close(js.svd(key, file, 5).todense(), js.svd(key, dense, 5).todense(), 1e-3)
    for sketch in (S @ file, js.sketch_stream(S, file)):
        assert_close(sketch, S.todense() @ dense)
    embedding = js.embed(key, file, t=8)
    for points in (embedding.points, embedding.transform(file), embedding.map.apply(file, 1)):
        assert_close(points, dense @ embedding.map.todense().T)


@pytest.mark.sampled
@pytest.mark.parametrize(("shape", "passes"), [((6000, 100), 1), ((1500, 700), 8)])
def test_few_passes_suffice_with_a_large_mean_that_drifts(shape, passes, key, rng):
    A = table(rng, shape) + np.float32(1e4)
    A[:, 3] += np.linspace(0, 5, len(A))
    assert_fits(js.pca(key, file := Counted(A), 10), A)
    assert file.passes <= passes
    file = Counted(A - np.float32(1e4))
    assert js.svd(key, file, 10).converged and file.passes <= passes + 1


HARD = {
    "low rank": lambda rng, shape: random(rng, (shape[0], 3)) @ random(rng, (3, shape[1])),
    "graded": lambda rng, shape: with_spectrum(rng, shape, 0.2 ** np.arange(20), np.float32),
    "huge": lambda rng, shape: 1e20 * table(rng, shape),
    "complex": lambda rng, shape: table(rng, shape, np.complex64),
    "zero": lambda _, shape: np.zeros(shape, np.float32),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3000, 60), (600, 400), (300, 900)])
@pytest.mark.parametrize("make", HARD.values(), ids=HARD)
def test_hard_data_is_as_accurate_as_in_memory(make, shape, key, rng):
    A = make(rng, shape)
    assert_fits(js.pca(key, file := Counted(A), 8), A)
    assert file.passes <= 24
    U, s, Vh = found = js.svd(key, Counted(A), 8)
    assert found.converged
    assert_decomposes(A, s, Vh)
    assert_close(U.conj().T @ U, np.eye(8), 1e-4)
    assert_close(U * s, A @ Vh.conj().T, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.2, 1e-4])
@pytest.mark.parametrize("shape", [(3000, 60), (900, 800)])
def test_a_rank_from_an_error(shape, error, key, rng):
    A = with_spectrum(rng, shape, 0.7 ** np.arange(60), np.float32)
    least = np.ceil(np.log(error) / np.log(0.7))
    found, fit = (
        js.svd(key, Counted(A), error=error),
        js.pca(key, Counted(A), variance=1 - error**2),
    )
    assert np.linalg.norm(A - found.todense()) <= error * np.linalg.norm(A)
    assert len(found.s) <= least + 1 and least <= len(fit.spread) <= least + 1
    assert_fits(fit, A)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(8000, 50), (50, 8000)])
@pytest.mark.parametrize("s", [np.ones(50), np.geomspace(1, 1e-7, 50), np.ones(30)])
def test_least_squares(s, shape, key, rng, x64):
    A, b = with_spectrum(rng, shape, s, np.float64), rng.standard_normal(shape[0])
    found = js.lstsq(key, Counted(A), b)
    assert found.converged and found.rank == len(s)
    assert_close(found.x, np.linalg.lstsq(A, b, rcond=1e-12)[0], 1e-6)


def test_a_long_vector_is_one_point(key, rng):
    x = random(rng, BLOCK)
    S, embedding = js.countsketch(key, 4, len(x)), js.embed(key, x[None], t=4)
    assert_close(S @ Counted(x), S @ x, 1e-4)
    with pytest.warns(RuntimeWarning, match="whole"):
        assert_close(embedding.transform(Counted(x)), embedding.points[0], 1e-4)


@pytest.mark.slow
def test_a_stream_and_other_functions_take_the_same_objects(key, rng):
    A = table(rng, (5000, 70))
    state = js.streaming_svd(key, (6000, 70), 2)
    assert_close(state.update(Counted(A), 1000), state.update(A, 1000), 1e-4)
    for call in (
        js.spectral_norm,
        jax.jit(lambda key, A: js.svd(key, A, 1).s[0], static_argnums=1),
    ):
        with pytest.warns(RuntimeWarning, match="whole"):
            assert_close(call(key, Counted(A)), np.linalg.norm(A, 2), 1e-3)


@pytest.mark.parametrize("shape", [(6000, 100), (1500, 700)])
def test_a_bad_block_ends_the_work(shape, key, rng):
    A, threads = table(rng, shape), threading.active_count()
    with pytest.raises(OSError, match="bad sector") as caught:
        js.pca(key, file := Counted(A, fails_at=1400), 3)
    assert "rows {}:{} of A".format(*file.reads[-1]) in caught.value.__notes__[0]
    assert threading.active_count() == threads
    A[1400, 7] = np.nan
    for decompose in (js.pca, js.svd):
        file = Counted(A)
        assert not decompose(key, file, 3).converged and file.passes <= 2
    file.shape = (shape[0] + 1, shape[1])
    with pytest.raises(ValueError, match="file is whole"):
        js.svd(key, file, 3)


def test_the_next_block_is_read_before_this_ones_result_is_needed(rng):
    file = Counted(A := table(rng, (6000, 100)))
    for at, found in js.inputs.reader("A", file).map(lambda at, block: (at, 2 * block)):
        assert file.reads[-1][1] > at.stop or at.stop == len(A)
        assert np.array_equal(found, 2 * A[at])


def test_a_file_is_read_while_the_caller_holds_its_lock(tmp_path, rng):
    """h5py keeps its lock from one item to the next. A hang needs a process of its own."""
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file["A"] = table(rng, (6000, 100))
    code = f"""
import sys, h5py, jax, jsketch as js
js.inputs.rows.BLOCK_BYTES, key = {BLOCK}, jax.random.key(0)
for _, X in h5py.File(sys.argv[1]).items():
    print(js.pca(key, X, 2).transform(X).shape, (js.countsketch(key, 4, 6000) @ X).shape)
"""
    assert run_python(code, tmp_path / "A.h5", timeout=120).stdout == "(6000, 2) (4, 100)\n"


def test_reads_take_whole_chunks_and_show_progress(key, rng, capsys):
    file = Counted(table(rng, (6000, 100)))
    file.chunks = (250, 10)
    js.pca(key, file, 3, progress=True)
    assert {start % 250 for start, _ in file.reads} == {0}
    assert "A, pass 1: 100%" in capsys.readouterr().err
    file.chunks = (6000, 1)  # then the limit on one read comes first
    assert js.pca(key, file, 3).converged


@pytest.mark.sampled
@pytest.mark.parametrize("copies", [1, 4])
def test_sorted_indicators(copies, key, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", 4 * BLOCK)
    A = sorted_indicators(10**6, [0.3, 0.3003] * copies, 0.37)
    assert_fits(js.pca(key, Counted(A), 2), A)


def test_the_gram_method_forms_no_square_of_the_longer_side(key, rng):
    A = random(rng, (3, 200_000))
    assert_fits(js.pca(key, Counted(A), 2, method="gram"), A)
