import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jsketch as js
from jsketch.execution import platform
from tests.helpers import assert_close, assert_unbiased, keys, random

LENGTHS = 3, 7, 4


def built(kind, families=(js.gaussian, js.srht, js.sparse_sign)):
    """A sketch, and its matrix from NumPy or SciPy."""
    rows = (2, 9, 3) if kind is js.kron else (6, 6, 6)
    factors = [f(*x) for f, *x in zip(families, keys(3), rows, LENGTHS, strict=False)]
    dense = [np.asarray(S.todense()) for S in factors]
    if kind is js.kron:
        return kind(*factors), functools.reduce(np.kron, dense)
    columns = functools.reduce(scipy.linalg.khatri_rao, [M.T for M in dense])
    return kind(*factors), columns.T * 6 ** ((len(dense) - 1) / 2)


both = pytest.mark.parametrize("kind", [js.kron, js.khatri_rao])


@pytest.mark.sampled
@pytest.mark.parametrize("limit", [2**30, 100])
@both
def test_every_operation_applies_the_same_matrix(kind, limit, rng):
    S, M = built(kind)
    t, d = M.shape
    x, y = random(rng, (2, d, 3)), random(rng, (t, 2))
    A = scipy.sparse.random(d, 5, 0.2, random_state=0, dtype=np.float32)
    with platform.changed(limit=limit):
        assert_close(S @ x, M @ x)
        assert_close(S.T @ y, M.T @ y)
        assert_close(S @ A, M @ A.toarray())
        assert_close(S.apply(A.T, 1), A.T.toarray() @ M.T)
        assert_close(pickle.loads(pickle.dumps(S.materialize())).todense(), M)
    block = jax.jit(lambda start: S.columns(start, 9).todense())
    for start in (0, 25, d - 9):
        assert_close(block(start), M[:, start : start + 9])


@pytest.mark.sampled
@pytest.mark.parametrize("limit", [2**30, 100])
@both
def test_apply_outer_sketches_the_sum_of_the_outer_products(kind, limit, rng):
    S, M = built(kind)
    a, b, c = (
        random(rng, (2, 1, 11, 3)),
        random(rng, (4, 11, 7), np.complex64),
        random(rng, (11, 4)),
    )
    whole = np.einsum("xyja,yjb,jc->xyabc", np.broadcast_to(a, (2, 4, 11, 3)), b, c)
    with platform.changed(limit=limit):
        assert_close(S.apply_outer(a, b, c), whole.reshape(2, 4, -1) @ M.T)
        assert_close(S.apply_outer(a, b, scipy.sparse.csr_array(c)), whole.reshape(2, 4, -1) @ M.T)
    assert_close(
        S.apply_outer(a[0, 0, 0], b[0, 0], c[0]), M @ np.kron(np.kron(a[0, 0, 0], b[0, 0]), c[0])
    )
    assert S.apply_outer(a[:0], b, c).shape == (0, 4, len(M))


@pytest.mark.sampled
@both
def test_nothing_of_the_long_length_is_formed(kind):
    """The vector would have 2⁴⁰ entries, and its last one is past any 32-bit index."""
    n = 2**20
    first, second = (js.srht(key, 4, n) for key in keys(2))
    S = kind(first, second)
    a, b = np.zeros((2, n), np.float32)
    a[-2] = b[5] = 1
    parts = first @ a, second @ b
    expected = np.kron(*parts) if kind is js.kron else 2 * parts[0] * parts[1]
    place = (n - 2) * n + 5
    assert_close(S.apply_outer(a, b), expected)
    assert_close(S.columns(place - 1, 2) @ np.float32([0, 1]), expected)
    one = scipy.sparse.coo_array(([np.float32(1)], ([0], [place])), shape=(1, n * n))
    assert_close(S.apply(one, 1)[0], expected)


@pytest.mark.parametrize(
    ("kind", "rows", "variance"), [(js.khatri_rao, 16, 8 / 16), (js.kron, 4, 1.25)]
)
def test_squared_lengths_have_the_stated_mean_and_variance(kind, rows, variance):
    def squared_length(key):
        S = kind(*(js.gaussian(k, rows, 2) for k in jax.random.split(key)))
        return (S.apply_outer(jnp.array([0.6, 0.8]), jnp.array([1.0, 0.0])) ** 2).sum()

    samples = jax.vmap(squared_length)(keys(40000))
    assert_unbiased(samples, 1.0)
    assert_unbiased((samples - 1) ** 2, variance)


@pytest.mark.slow
def test_a_traced_size_scales_by_the_rows_in_use(key, rng):
    def family(key, t, d):
        first, second = jax.random.split(key)
        return js.khatri_rao(js.gaussian(first, t, 4).materialize(), js.gaussian(second, t, d // 4))

    X = random(rng, (3, 20))
    traced, static = (
        js.experiments.error_vs_t(key, X, X.T, [3, 16], sketch=family, trials=2, static=s).errors
        for s in (False, True)
    )
    assert_close(traced, static, 1e-4)


def test_wrong_arguments_are_named(key):
    S = js.gaussian(key, 3, 4)
    pair = js.kron(S, S)
    for call, error, message in [
        (lambda: js.kron(S, np.eye(2)), TypeError, "as_sketch"),
        (js.khatri_rao, TypeError, "one or more sketches"),
        (lambda: js.khatri_rao(S, S.T), ValueError, "same number of rows"),
        (lambda: js.kron(*[js.gaussian(key, 1, 2**21)] * 2), ValueError, r"2\*\*40"),
        (lambda: js.kron(*[js.gaussian(key, 2**16, 1)] * 2), ValueError, r"2\*\*31"),
        (lambda: pair.apply_outer(np.ones(4)), TypeError, "2 factors, got 1"),
        (lambda: pair.apply_outer(np.ones(4), np.ones(5)), ValueError, r"d = \(4, 4\)"),
        (lambda: pair.apply_outer(np.ones(4), np.ones((2, 4))), ValueError, "number of terms"),
        (lambda: pair.apply_outer(np.ones((2, 1, 4)), np.ones((3, 1, 4))), ValueError, "broadcast"),
    ]:
        with pytest.raises(error, match=message):
            call()
