"""Each kernel agrees with its plain-JAX fallback or with NumPy, over awkward shapes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jsketch as js
from jsketch.kernels.runtime.library import use_kernels
from tests.helpers import (
    OBLIVIOUS,
    assert_close,
    keys,
    on_cpu,
    random,
)
from tests.kernels.both_ways import TOL, assert_matches_its_matrix, both_ways

KEY = jax.random.key(3)
dtypes = pytest.mark.parametrize("dtype", TOL)
SKETCHES = [*OBLIVIOUS, functools.partial(js.sparse_sign, nnz=7)]
# (outer, d, inner, t): vectors in parts, ragged tiles, short rows, panels, and sorted rows
SHAPES = [
    (1, 40001, 1, 9),
    (37, 1301, 1, 70),
    (2, 20011, 3, 33),
    (1, 700, 301, 130),
    (3, 530, 64, 2100),
    (2, 3001, 277, 480),
]


@dtypes
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("family", SKETCHES[2:] + SKETCHES[:1])
def test_every_form_applies_the_matrix(family, shape, dtype, x64):
    outer, d, inner, t = shape
    assert_matches_its_matrix(family(KEY, t, 50000).columns(77, d), outer, inner, dtype)


@pytest.mark.parametrize(
    "shape", [(1, 16400, 19, 700), (5, 16400, 1, 700), (1, 25000, 19, 60), (1, 41000, 1, 60)]
)
def test_sparse_sign_cut_early_or_into_an_even_number_of_parts(shape):
    outer, d, inner, t = shape
    assert_matches_its_matrix(js.sparse_sign(KEY, t, d), outer, inner, np.float32)


@pytest.mark.sampled
@dtypes
@pytest.mark.parametrize(
    "shape", [(1, 140000, 1, 130), (20, 3000, 1, 70), (1, 900, 1100, 300), (1, 3000, 1030, 1100)]
)
@pytest.mark.slow
def test_tiled_across_chunks_and_panels(shape, dtype, x64):
    outer, d, inner, t = shape
    assert_matches_its_matrix(js.tiled(KEY, t, 2**20).columns(2**16 - 300, d), outer, inner, dtype)


@given(
    st.sampled_from(SKETCHES),
    *(st.integers(1, most) for most in (20, 600, 40, 150)),
    st.integers(0, 2**33),
)
def test_any_shape_and_offset(family, outer, d, inner, t, start):
    with jax.enable_x64(True):
        assert_matches_its_matrix(
            family(KEY, t, start + d).columns(start, d), outer, inner, np.float32
        )


@pytest.mark.sampled
@dtypes
@pytest.mark.parametrize(
    ("t", "d", "start"),
    [(1, 1, 0), (70, 5, 0), (513, 3000, 0), (1100, 700, 2**32 - 300), (130, 900, 2**39 + 77)],
)
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_srht_of_sparse_data_applies_the_matrix(t, d, start, layout, dtype, x64, rng):
    S = js.srht(KEY, t, start + d).columns(start, d)
    A = scipy.sparse.random_array((60, d), density=0.4, rng=rng, dtype=dtype, format=layout)
    expected = A @ np.asarray(S.todense(np.float64)).T
    assert_close((S.apply(A, 1), S @ A.T), (expected, expected.T), TOL[dtype], floor=1)


@pytest.mark.parametrize("family", SKETCHES)
def test_the_two_paths_agree(family, rng):
    S = family(KEY, 133, 5000).columns(99, 2500)
    sparse = scipy.sparse.random_array((2500, 300), density=0.05, rng=rng)
    x, y = random(rng, (5, 2500, 2)), random(rng, (5, 133, 2))
    with use_kernels(False):
        plain = both_ways(S, x, y), S @ sparse, sparse.T @ S.T
    assert_close((both_ways(S, x, y), S @ sparse, sparse.T @ S.T), plain)


@pytest.mark.parametrize("family", [js.sparse_sign, js.srht])
@on_cpu
def test_transformations_stay_on_the_kernel(family):
    def loss(key, x):
        return ((family(key, 8, 64) @ x) ** 2).sum()

    nested = jax.jit(jax.vmap(jax.vmap(jax.hessian(loss, 1), (None, 0)), (0, None)))
    text = nested.lower(keys(2), np.ones((3, 64), np.float32)).as_text()
    assert ("custom_call @jsketch" in text) == js.kernel_status().native
    assert ("scatter" in text) != js.kernel_status().native
    M = family(keys(2)[1], 8, 64).todense()
    assert_close(nested(keys(2), np.ones((3, 64), np.float32))[1, 2], 2 * M.T @ M)


def test_transpose_of_a_batch_of_keys_sums_over_them(rng):
    x, y = random(rng, 30), random(rng, (3, 5))
    (back,) = jax.linear_transpose(lambda x: jax.vmap(lambda k: js.srht(k, 5, 30) @ x)(keys(3)), x)(
        y
    )
    assert_close(
        back, sum(js.srht(k, 5, 30).todense().T @ row for k, row in zip(keys(3), y, strict=True))
    )


def test_works_with_jit_disabled():
    S = js.sparse_sign(KEY, 5, 30)
    expected = S @ np.ones(30)
    with jax.disable_jit():
        assert_close(S @ np.ones(30), expected)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("family", [js.sparse_sign, js.countsketch, js.srht, js.tiled])
@pytest.mark.parametrize(("shape", "axis"), [((3001, 37), 0), ((37, 3001), 1), ((9001,), 0)])
def test_half_precision_is_sketched_as_its_float32_copy(shape, axis, family, dtype, key, rng):
    x = jnp.asarray(rng.standard_normal(shape) * 10.0 ** rng.integers(-6, 3, shape), dtype)
    S = family(key, 130, shape[axis])
    assert_close(S.apply(x, axis), S.apply(x.astype(np.float32), axis), 1e-6)


def test_many_short_vectors_get_the_same_hadamard_sketch(key, rng):
    S, x = js.srht(key, 6, 20), rng.standard_normal((700, 2, 20), np.float32)
    assert_close(S.apply(x, -1), x @ S.todense().T)
