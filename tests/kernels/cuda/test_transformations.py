"""Batches, traced sizes and derivatives stay on the CUDA kernels."""

import dataclasses

import jax
import numpy as np
import pytest

import jsketch as js
from tests.helpers import assert_close, keys, needs_data, public_matrix, random
from tests.kernels.cuda.card import (
    FAMILIES,
    by_fallback,
    calls,
    lowered,
    needs_kernels,
    through_cuda,
)

pytestmark = needs_kernels
families = pytest.mark.parametrize("family", FAMILIES)


@pytest.mark.sampled
@families
def test_nested_batches_of_keys_and_data(family, rng):
    def both_ways(key, x):
        S = family(key, 20, 1100)
        return S @ x, S.T @ x[:20]

    # Both operands, then the data alone, then the key alone.
    nested = jax.vmap(jax.vmap(jax.vmap(both_ways, (0, None)), (None, 0)))
    ks, x = keys(6).reshape(2, 3), random(rng, (2, 2, 1100, 3))
    M = np.asarray(jax.vmap(lambda key: family(key, 20, 1100).todense())(keys(6)), np.float64)
    M = M.reshape(2, 1, 3, 20, 1100)
    expected = M @ x[:, :, None], M.mT @ x[:, :, None, :20]
    assert_close(through_cuda(nested, ks, x), expected)
    assert calls(lowered(nested, ks, x)) == 2


@pytest.mark.sampled
@families
def test_a_batch_of_traced_sizes_and_offsets(family, key, rng):
    def both_ways(t, start, x):
        S = dataclasses.replace(family(key, 300, 9000), active=t).columns(start, 1500)
        return S @ x, S.T @ x[:300]

    args = np.array([1, 3, 129, 300]), np.array([0, 7001, 1024, 5]), random(rng, (1500, 3))
    batched = jax.vmap(both_ways, (0, 0, None))
    assert_close(through_cuda(batched, *args), by_fallback(batched, *args))


@pytest.mark.sampled
@families
def test_second_derivatives_are_the_gram_matrix(family, key):
    S = family(key, 8, 64)
    hessian = jax.hessian(lambda x: ((S @ x) ** 2).sum() / 2)
    M = np.asarray(S.todense(), np.float64)
    assert_close(through_cuda(hessian, np.ones(64, np.float32)), M.T @ M)


@pytest.mark.sampled
@pytest.mark.parametrize("axis", [0, 1])
def test_a_batch_of_gradients_of_the_hadamard_transform(axis, rng):
    x = random(rng, (3, 32, 64))
    gradients = jax.vmap(jax.grad(lambda x: (js.hadamard(x, axis) ** 3).sum()))
    assert_close(through_cuda(gradients, x), by_fallback(gradients, x))


@needs_data
@pytest.mark.sampled
@pytest.mark.parametrize("family", [js.sparse_sign, js.tiled, js.srht])
def test_a_batch_of_gradients_of_a_product_on_public_data(family):
    A = public_matrix("illc1033")[:, :40].toarray().astype(np.float32)

    def loss(A, key):
        return (js.approx_matmul(key, A.T, A, t=64, sketch=family) ** 2).sum() / 4

    found = through_cuda(jax.vmap(jax.grad(loss), (None, 0)), A, keys(2))
    for gradient, key in zip(found, keys(2), strict=True):
        S = np.asarray(family(key, 64, len(A)).todense(), np.float64)
        B = S @ A
        assert_close(gradient, S.T @ B @ B.T @ B)
