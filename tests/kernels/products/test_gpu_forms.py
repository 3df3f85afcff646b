"""What a GPU's factorisations and scatters are given, and the second try of a factorisation."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jsketch as js
from jsketch.execution import platform
from jsketch.kernels.products import small
from jsketch.kernels.runtime.library import use_kernels
from tests.helpers import assert_close, random

slow = pytest.mark.slow


@pytest.mark.parametrize("shape", [(7, 100, 16), (7, 16, 100)])
def test_a_stack_makes_no_square_factor_of_its_longer_side(shape, key):
    traced = jax.jit(js.nuclear_norm).trace(key, jax.ShapeDtypeStruct(shape, np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert {"gesvdj", "gesvd"} == set(re.findall(r"solver_(gesvd\w?)_ffi", text))
    assert "100x100" not in text


@pytest.fixture
def stubborn(monkeypatch):
    """JAX's default methods fail, as Jacobi's does, on a matrix whose first entry is large."""

    def failing(solve, option):
        def call(M, **options):
            found = solve(M, **options)
            fails = abs(M[0, 0]) > 0.5 * jnp.linalg.norm(M) if option not in options else False
            return jax.tree.map(lambda x: jnp.where(fails, np.nan, x), found)

        return call

    monkeypatch.setattr(lax.linalg, "svd", failing(lax.linalg.svd, "algorithm"))
    monkeypatch.setattr(lax.linalg, "eigh", failing(lax.linalg.eigh, "implementation"))
    with platform.changed(name="gpu"):
        yield


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((5, 11), np.complex64),
        pytest.param((11, 5), np.float32, marks=slow),
        pytest.param((5, 5), np.float32, marks=slow),
    ],
)
def test_an_svd_that_does_not_converge_is_tried_again(shape, dtype, stubborn, rng):
    A = random(rng, (3, *shape), dtype)
    A[1, 0, 0] = 30
    (U, s, V), values = jax.jit(jax.vmap(lambda M: (small.svd(M), small.singular_values(M))))(A)
    true = np.linalg.svd(np.complex128(A), compute_uv=False)
    assert_close((s, values), (true, true))
    assert_close(np.asarray(U) * np.asarray(s)[:, None] @ np.conj(V).mT, A)


def test_an_eigendecomposition_that_does_not_converge_is_tried_again(stubborn, rng):
    B = random(rng, (5, 5))
    A = B + B.T + np.diag(np.float32([30, 0, 0, 0, 0]))
    (w, V), largest = jax.jit(lambda M: (small.eigh(M), small.largest_eigenvalue(M)))(A)
    assert_close(largest, np.linalg.eigvalsh(np.float64(A))[-1])
    assert_close(np.asarray(V) * np.asarray(w) @ np.asarray(V).T, A)


def test_a_scatter_has_no_more_terms_than_a_buffer(key):
    """With `xla_gpu_deterministic_ops`, it stores them several times over."""
    product = jax.jit(lambda A: js.sparse_sign(key, 2048, 65536) @ A)
    with use_kernels(False):
        traced = product.trace(jax.ShapeDtypeStruct((65536, 8192), np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    updates = re.findall(r"\}\) : \(tensor<2048x8192xf32>, \S+, tensor<(\S+)xf32>\)", text)
    assert max(np.prod([int(n) for n in shape.split("x")]) for shape in updates) == 2**28
