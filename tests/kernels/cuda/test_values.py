"""The CUDA kernels apply the released matrices, and their adjoints."""

import functools
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jsketch as js
from tests.helpers import ROOT, assert_close, random
from tests.kernels.both_ways import assert_matches_its_matrix, both_ways
from tests.kernels.cuda.card import FAMILIES, by_fallback, needs_kernels, through_cuda

pytestmark = needs_kernels

KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
SKETCHES = [*FAMILIES, functools.partial(js.sparse_sign, nnz=7)]
# (outer, d, inner, t): one vector in parts, ragged panels along both axes, whole chunks that take
# the wide loads, several units of rows, and more rows than columns
SHAPES = [
    (1, 9001, 1, 9),
    (13, 2301, 1, 70),
    (2, 2100, 11, 133),
    (1, 3072, 16, 256),
    (1, 1100, 5, 2100),
    (3, 5, 2, 300),
]


def assert_kernels_match(S, outer, inner, **settings):
    run = functools.partial(through_cuda, both_ways, **settings)
    assert_matches_its_matrix(S, outer, inner, np.float32, run)


def test_the_golden_values():
    golden = json.loads((ROOT / "tests/fixtures/golden.json").read_text())
    x = np.cos(np.arange(1000)).astype(np.float32)
    found = through_cuda(lambda key: {f.__name__: f(key, 6, 1000) @ x for f in FAMILIES}, KEY)
    assert_close(found, {name: np.array(golden[name]) for name in found})


@pytest.mark.slow
@pytest.mark.parametrize("start", [2**16 - 777, 0])
def test_every_family_on_every_shape(start):
    for family, (outer, d, inner, t) in itertools.product(SKETCHES, SHAPES):
        assert_kernels_match(family(KEY, t, 2**17).columns(start, d), outer, inner)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_any_shape_offset_and_tuning(family):
    @given(
        *(st.integers(1, most) for most in (9, 3000, 20, 400)),
        st.sampled_from([0, 2**32 - 1500, 2**39]).flatmap(lambda at: st.integers(at, at + 3000)),
        st.fixed_dictionaries(
            {
                "panel": st.sampled_from([0, 4, 8, 16, 32, 64]),
                "blocks": st.sampled_from([1, 264]),
                "table": st.booleans(),
            }
        ),
    )
    def check(outer, d, inner, t, start, sizes):
        with jax.enable_x64(True):
            S = family(KEY, t, start + d).columns(start, d)
            assert_kernels_match(S, outer, inner, **sizes)

    check()


@pytest.mark.slow
@pytest.mark.parametrize("family", SKETCHES)
def test_every_tuning(family):
    S = family(KEY, 140, 5000).columns(5, 2200)
    for panel in (4, 8, 16, 32, 64):
        sizes = {"panel": panel, "table": panel != 8, "blocks": 1 if panel == 16 else 264}
        assert_kernels_match(S, 1, 68, **sizes)
        assert_kernels_match(S, 19, 1, **sizes)


@pytest.mark.slow
@pytest.mark.parametrize("family", SKETCHES)
def test_long_vectors_and_many_rows_agree_with_the_fallback(family, rng):
    for t, d in ((9000, 20000), (130, 140_000)):
        args = family(KEY, t, d), random(rng, (2, d)), random(rng, (2, t))
        assert_close(through_cuda(both_ways, *args), by_fallback(both_ways, *args), 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_added_up_in_float32(dtype, rng):
    def everything(x):
        sketches = [family(KEY, 130, 2048) for family in (js.tiled, js.sparse_sign, js.srht)]
        return [(S @ x, S @ x[:, :5], S.apply(x.T, 1), S.T @ x[:130]) for S in sketches]

    x = (rng.standard_normal((2048, 12)) * 10.0 ** rng.integers(-6, 3, (2048, 12))).astype(dtype)
    assert_close(through_cuda(everything, x), everything(x.astype(np.float32)), 2e-6)
    found = through_cuda(lambda x: js.hadamard(x, 0), x)
    assert_close(found, js.hadamard(x.astype(np.float32), 0), 2e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("family", FAMILIES)
def test_a_nan_stays_in_its_own_vector(family, rng):
    x = random(rng, (1100, 6))
    x[-1, 2] = np.nan
    found = through_cuda(lambda x: family(KEY, 40, 1100) @ x, x)
    assert list(np.isnan(found).any(0)) == [i == 2 for i in range(6)]


def transformed(x):
    """Along the middle axis, as a Kronecker product of two of SciPy's matrices."""
    outer, n, inner = x.shape
    low = 1 << n.bit_length() // 2
    factors = scipy.linalg.hadamard(n // low), scipy.linalg.hadamard(low)
    parts = x.astype(np.float64).reshape(outer, n // low, low, inner)
    return np.einsum("ia,jb,oabn->oijn", *factors, parts, optimize=True).reshape(x.shape) / n**0.5


@pytest.mark.sampled
@pytest.mark.parametrize("tile_bits", [10, 13, 15])
def test_the_hadamard_transform(tile_bits, rng):
    shapes = [(3, 2, 5), (37, 256, 1), (2, 2**15, 1), (1, 2**17, 1), (2, 64, 45), (1, 2**12, 33)]
    xs = [random(rng, shape) for shape in shapes]
    found = through_cuda(lambda xs: [js.hadamard(x, 1) for x in xs], xs, tile_bits=tile_bits)
    assert_close(found, list(map(transformed, xs)))
