"""Every function on every kind of data."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pandas
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from scipy.sparse.linalg import aslinearoperator

import jsketch as js
from tests.contract.cases import each
from tests.helpers import assert_close

pytestmark = pytest.mark.sampled


@each()
def test_dense_containers_agree_and_nothing_is_touched(case, shape, key, tmp_path, capfd):
    A, settings = case.matrix(shape), dict(jax.config.values)
    np.save(tmp_path / "A.npy", A)
    containers = [
        jnp.asarray(A),
        np.asfortranarray(A),
        np.repeat(A, 2, axis=1)[:, ::2],
        A[::-1].copy()[::-1],
        A.astype(">f4"),
        np.load(tmp_path / "A.npy", mmap_mode="r"),
        A.tolist(),
        pandas.DataFrame(A),
        pandas.DataFrame(A).astype("Float32"),
    ]
    expected = case.call(key, A)
    for container in containers:
        assert_close(case.call(key, container), expected)
    assert np.array_equal(A, case.matrix(shape))
    assert dict(jax.config.values) == settings
    assert capfd.readouterr() == ("", "")


@pytest.mark.runs_nothing  # unless torch is installed
@each()
def test_torch_tensors_agree(case, shape, key):
    torch = pytest.importorskip("torch")
    A = case.matrix(shape)
    assert_close(case.call(key, torch.from_numpy(A)), case.call(key, A))


@each(large=True)
def test_sparse_formats_agree(case, shape, key):
    A = case.matrix(shape)
    A[1] = A[:, 1] = 0
    M = scipy.sparse.coo_array(A)
    expected = case.call(key, A)
    formats = [M.asformat(name) for name in ("coo", "csr", "csc", "lil", "dok")]
    formats += [scipy.sparse.csr_matrix(A), BCOO.fromdense(A), BCSR.fromdense(A)]
    for container in formats:
        assert_close(case.call(key, container), expected, case.agreement(shape))


@each()
def test_duplicates_stored_zeros_and_padding_change_nothing(case, shape, key):
    A = case.matrix(shape)
    A[0, 1] = A[1, 0] = 0
    A = A + np.eye(*A.shape, dtype=A.dtype) if case.psd else A
    i, j = np.tile(np.indices(A.shape).reshape(2, -1), 2)
    parts = np.concatenate([A.ravel() * 3, A.ravel() * -2])
    duplicated = scipy.sparse.coo_array((parts, (i, j)), A.shape)
    for container in (duplicated, BCOO.fromdense(A, nse=2 * A.size)):
        assert_close(case.call(key, container), case.call(key, A), 1e-3)
    assert duplicated.nnz == 2 * A.size


@each(lambda case: case.operators, large=True)
def test_operators_agree(case, shape, key):
    A = jnp.asarray(case.matrix(shape))
    for operator in (js.operator(lambda x: A @ x, A.shape), aslinearoperator(np.asarray(A))):
        assert_close(case.call(key, operator), case.call(key, A), case.agreement(shape))


def test_lineax_operators_need_no_wrapping(key, rng):
    A = jnp.asarray(rng.standard_normal((8, 6)))
    foreign = lineax.MatrixLinearOperator(A)
    assert_close(js.svd(key, foreign, 2).s, np.linalg.svd(A)[1][:2])
    S = js.srht(key, 3, 8)
    assert_close(S @ foreign, S @ A)
    assert_close(js.approx_matmul(key, foreign, A.T, t=4), js.approx_matmul(key, A, A.T, t=4))


@each(large=True)
def test_precision_is_kept_with_x64_on(case, shape, key):
    A = case.matrix(shape)
    without = case.call(key, A)
    with jax.enable_x64(True):
        single, double = case.call(key, A), case.call(key, A.astype(np.float64))
        assert (single.dtype, double.dtype) == (np.float32, np.float64)
        assert_close(single, without, 1e-4)
        assert_close(double, without, 1e-3)


@each()
def test_narrow_types_become_float32_before_any_arithmetic(case, shape, key):
    whole = np.round(100 * case.matrix(shape) / abs(case.matrix(shape)).max())
    whole += 20 * np.eye(*whole.shape, dtype=np.float32)  # rounding must leave it semidefinite
    for A in (
        whole.astype(np.int8),
        np.eye(*whole.shape, dtype=bool),
        jnp.asarray(whole * 256, jnp.float16),
        jnp.asarray(whole, jnp.bfloat16),
    ):
        result = case.call(key, A)
        assert result.dtype == np.float32
        assert_close(result, case.call(key, np.asarray(A, np.float32)))


@each(lambda case: case.exact and case.name != "distortion")
def test_complex_input_is_right(case, shape, key):
    A = case.matrix(shape, np.complex64)
    assert_close(case.call(key, A), case.exact(A), 1e-3)


@each(lambda case: case.degree is not None, large=True)
def test_extreme_scales(case, shape, key):
    A, far = case.matrix(shape), 2.0 ** (70 // max(1, case.degree))  # 2**70 is about 1e21
    for scale in (far, 1 / far):
        result = np.float64(case.call(key, A * np.float32(scale)))
        assert_close(result / scale**case.degree, case.call(key, A), 1e-4)


def assert_right(case, key, A):
    result = case.call(key, case.adapt(A.astype(np.float32)))
    assert np.isfinite(result).all()
    if case.exact:
        assert_close(result, case.exact(case.adapt(A)), 1e-3, floor=1e-3)


@each()
def test_degenerate_data(case, shape, key):
    for A in (np.zeros(shape), np.ones(shape), np.eye(*shape)):
        assert_right(case, key, A)


@pytest.mark.parametrize("thin", [(1, 5), (8, 1), (4, 7)])
@each()
def test_one_row_one_column_and_wide(case, shape, thin, key, rng):
    assert_right(case, key, rng.standard_normal(thin))


@pytest.mark.filterwarnings("ignore:.*logdet gives NaN")
@each(lambda case: case.name != "sampling", large=True)
def test_nan_or_infinity_in_gives_no_number_out(case, shape, key):
    for poison in (np.nan, np.inf):
        A = case.matrix(shape)
        A[0, 0] = poison
        if case.sized:
            with pytest.raises(ValueError, match="NaN or infinity"):
                case.call(key, A)
        call = jax.jit(case.call) if case.sized else case.call
        assert not np.isfinite(call(key, A)).all()


@pytest.mark.runs_nothing
@each()
def test_unusable_data_is_refused(case, shape, key):
    A = case.matrix(shape)
    with pytest.raises(TypeError, match="must hold numbers"):
        case.call(key, A.astype(str))
    with pytest.raises(TypeError, match="masked"):
        case.call(key, np.ma.masked_less(A, 0))
    with pytest.raises(ValueError, match=r"empty axis|at least 1"):
        jax.jit(case.call)(key, A[:, :0])
