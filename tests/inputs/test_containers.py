"""Containers are read as their own libraries read them."""

import array
import collections
import ctypes
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from jax.experimental import sparse

import jsketch as js
from jsketch.inputs import rows, sources
from tests.contract.cases import CASES
from tests.helpers import assert_close, random


@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i2", ">c8", np.longdouble])
def test_leaves_in_dtypes_that_jax_lacks(dtype, key):
    S, leaf = js.sparse_sign(key, 8, 12), np.arange(12).astype(dtype)
    assert_close(js.sketch_tree(S, [leaf.reshape(3, 4)]), S.todense() @ np.arange(12.0))


def test_other_big_endian_arguments(key, rng):
    A, pairs = random(rng, (12, 3)), np.array([[0, 5]])
    S, swapped = js.sparse_sign(key, 8, 12), A.astype(">f4")
    assert_close(js.sketch_stream(S, [swapped[:5], swapped[5:]]), S @ A)
    assert_close(
        js.distortion(A, A[:, :2], pairs=pairs.astype(">i4")),
        js.distortion(A, A[:, :2], pairs=pairs),
    )
    assert_close(js.hessian(lambda x: (x**3).sum(), swapped[0]).todense(), np.diag(6 * A[0]))
    weights = 1e60 * np.arange(12.0)
    assert_close(js.sampling(key, 4, weights.astype(">f8")), js.sampling(key, 4, weights))


@pytest.mark.sampled
@pytest.mark.parametrize("padding", [-np.inf, np.nan, 1e30])
@pytest.mark.parametrize("dtype", [np.int32, np.int8])
def test_negative_indices_and_padding(padding, dtype, key, rng):
    indices = np.array([[0, 0], [-1, 1], [3, 1], [1, -2], [4, 0], [2, 3], [-9, 0]], dtype)
    M = sparse.BCOO((np.float32([1, 2, 3, 4, padding, padding, padding]), indices), shape=(4, 3))
    dense, Y = np.float32([[1, 0, 0], [0, 4, 0], [0, 0, 0], [0, 5, 0]]), random(rng, (3, 2))
    assert_close(M.todense(), dense)

    def calls(A):
        return (
            js.sampled_matmul(key, A, Y, t=5),
            [family(key, 2, 4) @ A for family in (js.sparse_sign, js.gaussian)],
            js.sketch_stream(js.sparse_sign(key, 2, 4), [A]),
            js.pca(key, A, 1).transform(A),
        )

    assert_close(calls(M), calls(dense))


@pytest.mark.slow
@pytest.mark.parametrize("form", [sparse.COO, sparse.CSR, sparse.CSC])
def test_jaxs_other_sparse_formats(form, key, rng):
    A = np.triu(random(rng, (8, 6)))
    M = form.fromdense(jnp.asarray(A), nse=30)
    assert_close(js.svd(key, M, 2).s, np.linalg.svd(A)[1][:2])
    assert_close(js.sampled_matmul(key, M, A.T, t=4), js.sampled_matmul(key, A, A.T, t=4))
    assert_close(jax.jit(lambda M: js.srht(key, 3, 8) @ M)(M), js.srht(key, 3, 8) @ A)


def test_a_frame_with_columns_of_every_numeric_kind(key):
    frame = pandas.DataFrame(
        {
            "float": [0.5, 1.5, 2.5],
            "flag": [True, False, True],
            "code": pandas.Categorical([30, 10, 30]),
            "nullable": pandas.array([1, 2, 3], "Int8"),
            "maybe": pandas.array([True, True, False], "boolean"),
        }
    )
    A, S = (
        np.array([[0.5, 1, 30, 1, 1], [1.5, 0, 10, 2, 1], [2.5, 1, 30, 3, 0]]),
        js.srht(key, 2, 3),
    )
    assert_close((S @ frame, S @ frame["code"]), (S @ A, S @ A[:, 2]))
    frame["count"] = pandas.arrays.SparseArray([0, 7, 0])
    frame["ones"] = pandas.arrays.SparseArray([1.0, 1.0, 0.0], fill_value=1.0)
    assert_close(S @ frame, S @ np.column_stack([A, [0, 7, 0], [1, 1, 0]]))
    for column in ("code", "nullable"):
        gap = frame.copy()
        gap.loc[0, column] = None
        assert np.isnan(S @ gap).any()


@pytest.mark.parametrize("dtype", [object, "string", "category", "datetime64[s]"])
def test_a_column_of_text_is_named(dtype, key):
    frame = pandas.DataFrame({"x": [1.0, 2.0], "day": pandas.Series(["2020", "2021"], dtype=dtype)})
    with pytest.raises(TypeError, match="column 'day'"):
        js.pca(key, frame, 1)


def test_a_sparse_frame_stays_sparse(key, rng):
    M = scipy.sparse.random_array((20000, 2000), density=1e-3, rng=rng, dtype=np.float32)
    frame, S = pandas.DataFrame.sparse.from_spmatrix(M), js.sparse_sign(key, 8, 20000)
    expected = S @ M
    tracemalloc.start()
    found = S @ frame
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert_close(found, expected)
    assert peak < 16e6  # a tenth of the dense form


LONG = 2**31 + 5
CALLS = {
    "sketch": lambda k, A: js.sparse_sign(k, 4, A.shape[0]) @ A,
    "sketch_size": lambda k, A: js.sketch_size(k, A, eps=0.5),
    "approx_matmul": lambda k, A: js.approx_matmul(k, A, A.T, t=4),
    "with eps": lambda k, A: js.approx_matmul(k, A, A.T, eps=0.5),
    "deflated": lambda k, A: js.matmul_factors(k, A, A.T, t=4, deflate=1),
    "sampled_matmul": lambda k, A: js.sampled_matmul(k, A, A.T, t=4),
    "matmul_error": lambda k, A: js.matmul_error(k, A, A.T, np.eye(2)),
    "error_vs_t": lambda k, A: js.experiments.error_vs_t(k, A, A.T, [2], trials=1),
    "distortion": lambda _, A: js.distortion(A, A),
    "lstsq": lambda k, A: js.lstsq(k, A, np.ones(2)),
    "embed": lambda k, A: js.embed(k, A, t=4).points,
}
CALLS |= {
    case.name: case.call
    for case in CASES
    if case.name in ("hadamard", "polar", "row_norms", "leverage_scores", "learn_embedding")
    or len(case.shapes) > 1
    or case.name.endswith(("_norm", "_rank", "_iteration"))
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", CALLS)
def test_a_sparse_axis_past_int32_is_sketched_or_refused(name, key):
    A = scipy.sparse.coo_array(([3.0, 4.0], ([0, 1], [1, LONG - 1])), (2, LONG))
    if name == "embed":
        assert_close((CALLS[name](key, A) ** 2).sum(1), np.array([9, 16]))
    elif name == "approx_matmul":
        assert_close(np.diagonal(CALLS[name](key, A)), np.array([9, 16]))
    else:
        with pytest.raises(ValueError, match=r"past the limit of 2\*\*31 - 1 for an axis"):
            CALLS[name](key, A)


def lazy(A):
    return pytest.importorskip("dask.array").from_array(A, chunks=50, asarray=False)


MASKABLE = {
    "dask": lazy,
    "dask that does not announce it": lambda A: lazy(np.zeros(A.shape, A.dtype)).map_blocks(
        lambda _, block_id: A[50 * block_id[0] :][:50], meta=np.empty((0, 0), A.dtype)
    ),
    "rows": list,
    "dask rows": lambda A: [lazy(row) for row in A],
}
READERS = {
    "pca": lambda key, A: js.pca(key, A, 2).spread,
    "svd": lambda key, A: js.svd(key, A, 2).s,
    "sketch": lambda key, A: js.sparse_sign(key, 8, 200) @ A,
    "stream": lambda key, A: js.sketch_stream(
        js.sparse_sign(key, 8, 200), A if sources.is_sliceable(A) else [A]
    ),
}


@pytest.mark.sampled
@pytest.mark.parametrize("block_bytes", [rows.BLOCK_BYTES, 1000], ids=["whole", "streamed"])
@pytest.mark.parametrize("container", MASKABLE.values(), ids=MASKABLE)
@pytest.mark.parametrize("call", READERS.values(), ids=READERS)
def test_masked_entries_are_refused(call, container, block_bytes, key, rng, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", block_bytes)
    A = random(rng, (200, 5))
    assert_close(call(key, container(np.ma.masked_equal(A, -999))), call(key, A), 1e-4)
    A[-1, 2] = -999
    with pytest.raises(TypeError, match="masked"):
        call(key, container(np.ma.masked_equal(A, -999)))


def test_xarray_turns_masked_entries_into_nan(key):
    A = pytest.importorskip("xarray").DataArray(lazy(np.ma.masked_equal(np.eye(3), 1)))
    assert not js.pca(key, A, 1).converged


def test_a_mask_deep_in_a_list_is_refused(key):
    with pytest.raises(TypeError, match="masked"):
        js.srht(key, 1, 2).apply([[np.ma.masked_equal([1.0, -999], -999)]], 2)


class Endless:
    """NumPy would take it for a sequence, as it does an AnnData object, whose rows are more."""

    shape = 4, 3

    def __len__(self):
        return 4

    def __getitem__(self, _):
        pytest.fail("an unknown object was indexed")


@pytest.mark.parametrize(
    "call",
    [
        lambda key, A: js.pca(key, A, 2),
        lambda key, A: js.svd(key, [A, A], 2),
        lambda key, A: js.srht(key, 2, 4) @ A,
        lambda key, A: js.lstsq(key, np.eye(4), A),
        lambda key, A: js.sketch_stream(js.srht(key, 2, 4), [A]),
        lambda key, A: js.distance_kernel(jnp.exp, A),
        lambda key, A: js.kernel_operator(jnp.vdot, A),
        lambda key, A: js.hessian(jnp.vdot, np.ones(3), A),
        lambda key, A: js.svd(A, key, 2),
        lambda key, A: js.svd(key, np.eye(4), 2, tol=A),
    ],
)
def test_an_unknown_object_is_refused_unread(call, key):
    with pytest.raises(TypeError, match=r"Pass a JAX|Pass jax.random|must be a number"):
        call(key, Endless())


@pytest.mark.slow
def test_anndata_is_refused_with_the_fix(key):
    import jsketch.sklearn

    cells = pytest.importorskip("anndata").AnnData(np.eye(40, dtype=np.float32))
    for call in (lambda: js.pca(key, cells, 2), lambda: jsketch.sklearn.PCA(2).fit(cells)):
        with pytest.raises(TypeError, match=r"AnnData. Pass its matrix \.X"):
            call()


def test_other_sequences_and_buffers_are_arrays(key):
    S, x = js.srht(key, 2, 4), np.arange(4.0)
    for given in (range(4), collections.deque(x), array.array("d", x), (ctypes.c_double * 4)(*x)):
        assert_close(S @ given, S.todense() @ x)


def test_polars_columns_of_arrays(key, rng):
    polars = pytest.importorskip("polars")
    A, S = random(rng, (6, 3)), js.srht(key, 2, 6)
    mixed = {"flag": A[:, 0] > 0, "array": A[:, 1:]}
    for columns, expected in (
        ({"array": A}, A),
        ({"list": A.tolist()}, A),
        (mixed, np.column_stack(list(mixed.values()))),
    ):
        assert_close(S @ polars.DataFrame(columns), S.todense() @ expected)
    for column in (["a"] * 6, [[1.0]] * 5 + [[1.0, 2.0]]):
        with pytest.raises(TypeError, match="column 'bad'"):
            S @ polars.DataFrame({"x": A, "bad": column})


@pytest.mark.sampled
@pytest.mark.parametrize("block_bytes", [rows.BLOCK_BYTES, 100], ids=["whole", "streamed"])
@pytest.mark.parametrize("dense", [range(8), [1], [0, 2, 3, 4, 5, 6, 7]], ids=str)
def test_dask_blocks_need_not_be_as_sparse_as_their_meta(dense, block_bytes, key, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", block_bytes)
    A = np.tile(np.eye(400, 20, dtype=np.float32), (4, 1))

    def block(B, block_id):
        return B if block_id[0] in dense else scipy.sparse.csr_array(B)

    blocks = pytest.importorskip("dask.array").from_array(A, chunks=(200, 20))
    given = blocks.map_blocks(block, meta=scipy.sparse.csr_array((0, 0), dtype=A.dtype))
    S = js.sparse_sign(key, 8, len(A))
    assert_close(S @ given, S.todense() @ A)
