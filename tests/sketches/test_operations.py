"""Every operation agrees with the dense matrix."""

import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

import jsketch as js
from tests.helpers import FAMILIES, OBLIVIOUS, assert_close, keys, on_cpu, random

pytestmark = pytest.mark.sampled

families = pytest.mark.parametrize("family", FAMILIES)


def assert_acts_as(S, M, rng):
    t, d = M.shape
    A, Y = random(rng, (2, d, 3)), random(rng, (t, 3), np.complex64)
    sparse = scipy.sparse.random_array((d, 4), density=0.3, rng=rng, format="csr")

    @jax.jit
    def products(S):
        return (
            S @ A,
            A[0].T @ S.T,
            S @ A[0, :, 0],
            S.T @ Y,
            Y.T @ S,
            S @ sparse,
            sparse.T @ S.T,
            S.T.todense(),
        )

    assert S.shape == M.shape
    expected = (
        M @ A,
        A[0].T @ M.T,
        M @ A[0, :, 0],
        M.T @ Y,
        Y.T @ M,
        M @ sparse,
        sparse.T @ M.T,
        M.T,
    )
    assert_close(products(S), expected, floor=1)


@pytest.mark.parametrize(
    "shape",
    [
        (7, 45),
        pytest.param((20, 6), marks=pytest.mark.slow),
        pytest.param((1, 1), marks=pytest.mark.slow),
    ],
)
@families
def test_products(family, shape, key, rng):
    S = family(key, *shape)
    assert_acts_as(S, np.asarray(S.todense()), rng)


@families
def test_columns_of_columns(family, key, rng):
    S = family(key, 7, 300)
    block = jax.jit(lambda start: S.columns(100, 150).columns(start, 45))(17)
    assert_acts_as(block, np.asarray(S.todense())[:, 117:162], rng)


@pytest.mark.parametrize("family", [js.gaussian, js.sparse_sign, js.srht])
def test_materialize(family, key, rng):
    S = family(key, 7, 45)
    cached = S.materialize()
    assert sum(leaf.size for leaf in jax.tree.leaves(cached)) >= 4 * 45
    assert_acts_as(cached, np.asarray(S.todense()), rng)


def test_a_float32_cache_does_not_limit_float64_data(key, rng, x64):
    S, x = js.gaussian(key, 7, 45), rng.standard_normal(45)
    assert_close(S.materialize(np.float32) @ x, S @ x, 1e-14)


def test_compositions_and_their_views(key, rng):
    outer, inner = js.gaussian(key, 5, 20), js.countsketch(key, 20, 45)
    M = np.asarray(outer.todense() @ inner.todense())
    assert_acts_as(outer @ inner, M, rng)
    assert_acts_as((outer @ inner).columns(3, 30).materialize(), M[:, 3:33], rng)
    assert_acts_as((outer @ inner).T.columns(1, 3), M.T[:, 1:4], rng)


@families
def test_is_an_immutable_pytree_that_pickles(family, key):
    S, x = family(key, 4, 9), jnp.arange(9.0)
    assert_close(pickle.loads(pickle.dumps(S)) @ x, S @ x)
    with pytest.raises(dataclasses.FrozenInstanceError):
        S.d = 3
    batch = jax.vmap(lambda k: family(k, 4, 9))(keys(3))
    _, scanned = jax.lax.scan(lambda _, S: (None, S @ x), None, batch)
    assert_close(scanned[2], family(keys(3)[2], 4, 9) @ x)
    with pytest.raises(ValueError, match="vmap"):
        batch @ x


def test_new_keys_and_offsets_do_not_retrace():
    chex.clear_trace_counter()
    apply = jax.jit(chex.assert_max_traces(lambda S: S @ jnp.ones(8), n=1))
    results = [apply(js.srht(k, 4, 100).columns(i, 8)) for i, k in enumerate(keys(3))]
    assert len({tuple(r.tolist()) for r in results}) == 3


@pytest.mark.parametrize("family", OBLIVIOUS)
def test_huge_sketches_are_lazy_and_take_sparse_data(family, key):
    S, far = family(key, 5, 2**40), 2**39 + 12345
    assert sum(leaf.size for leaf in jax.tree.leaves(S)) == 1
    A = scipy.sparse.coo_array(([2.0, 3.0], ([7, far], [0, 1])), (2**40, 2))
    expected = np.hstack([2 * S.columns(7, 1).todense(), 3 * S.columns(far, 1).todense()])
    assert_close(S @ A, expected)


def test_sparse_vectors_empty_matrices_and_jax_arrays_on_the_left(key):
    S, x = js.sparse_sign(key, 5, 9), np.arange(9.0) % 3
    assert_close(S @ scipy.sparse.coo_array(x), S @ x)
    assert_close(S.apply(BCOO.fromdense(x[None]), -1), x[None] @ S.T)
    assert not (S @ scipy.sparse.csr_array((9, 2))).any()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("family", [js.sparse_sign, js.srht, js.tiled, FAMILIES[-1]])
def test_large_host_arrays_go_in_blocks(family, order, key, rng, monkeypatch, tmp_path):
    A, S = rng.integers(-9, 9, (1000, 37)).astype(np.float32, order=order), family(key, 6, 1000)
    np.save(tmp_path / "A.npy", A)
    expected = S @ A
    monkeypatch.setattr("jsketch.inputs.rows.BLOCK_BYTES", 2**14)
    for data in (A, A.astype(np.int16), np.load(tmp_path / "A.npy", mmap_mode="r")):
        assert_close(S @ data, expected)
        assert_close(js.approx_matmul(key, data.T, data, t=6, sketch=family), expected.T @ expected)
    assert_close(jax.jit(lambda: S @ A)(), expected)


@pytest.mark.parametrize("family", [js.gaussian, js.sparse_sign, js.srht, js.tiled])
@on_cpu
def test_work_memory_does_not_grow_with_d(family, key):
    def temporary(d):
        gradient = jax.jit(jax.grad(lambda x: ((family(key, 512, d) @ x) ** 2).sum()))
        x = jax.ShapeDtypeStruct((d, 2), np.float32)
        return gradient.lower(x).compile().memory_analysis().temp_size_in_bytes - 3 * x.size * 4

    assert temporary(2**24) < 2**28  # the whole sketch would take 2**35 bytes


@pytest.mark.parametrize("bits", [0, 1, 3, 5, 10])
def test_hadamard_is_sylvester(bits, rng):
    x, H = random(rng, (3, 2**bits, 5)), scipy.linalg.hadamard(2**bits) / 2 ** (bits / 2)
    assert_close(js.hadamard(x, 1), H @ x)
    assert_close(js.hadamard(x.mT), x.mT @ H)


def test_long_hadamard_transforms(rng):
    n, row = 2**18, 0b101100111000101011
    walsh = (1 - 2.0 * (np.bitwise_count(np.arange(n) & row) & 1)) / 2**9
    assert_close(js.hadamard(walsh), np.arange(n) == row)
    assert_close(js.hadamard(np.stack([walsh, 0 * walsh], 1), 0)[:, 0], np.arange(n) == row)
