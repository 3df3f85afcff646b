import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import jsketch as js
from tests.helpers import assert_close, matrix_free, random

pytestmark = pytest.mark.sampled

RNG = np.random.default_rng(0)
MATRICES = [random(RNG, (5, 5), dtype) for dtype in (np.float32, np.complex64, np.float32)]
OPERATORS = [
    matrix_free(MATRICES[0]),
    js.kernel_operator(jnp.dot, MATRICES[1], np.eye(5)),
    js.kernel_operator(jnp.dot, MATRICES[2], np.eye(5)),
]
STEPS = {
    "sum": lambda A, B, c: A + B,
    "difference": lambda A, B, c: B - A,
    "product": lambda A, B, c: A @ B,
    "multiple": lambda A, B, c: c * A,
    "quotient": lambda A, B, c: -A / c,
    "transpose": lambda A, B, c: A.T,
    "adjoint": lambda A, B, c: A.H if isinstance(A, js.Operator) else A.conj().T,
    "shift": lambda A, B, c: A.shifted(c) if isinstance(A, js.Operator) else A + c * np.eye(5),
}
steps = st.tuples(st.sampled_from(list(STEPS)), st.integers(0, 2), st.sampled_from([2, -0.5, 1j]))


@hypothesis.given(st.integers(0, 2), st.lists(steps, min_size=1, max_size=4))
def test_any_expression_matches_numpy(first, expression):
    A, M, X = OPERATORS[first], MATRICES[first], MATRICES[1][:, :2]
    for name, other, c in expression:
        A, M = STEPS[name](A, OPERATORS[other], c), STEPS[name](M, MATRICES[other], c)
    assert isinstance(A, js.Operator)
    found = jax.jit(lambda A: (A @ X, X.T @ A, A.todense(), A.diagonal(), A.columns([3, 0])))(A)
    assert_close(found, (M @ X, X.T @ M, M, np.diagonal(M), M[:, [3, 0]]), floor=10)


@pytest.mark.parametrize("container", [np.asarray, jnp.asarray, scipy.sparse.csr_array])
def test_either_side_of_a_sum_may_be_an_array(container, rng):
    M, N = random(rng, (2, 6, 4))
    A, B = matrix_free(M), container(N)
    for found, true in ((A + B, M + N), (B + A, M + N), (A - B, M - N), (B - A, N - M)):
        assert_close((found @ N.T, found.diagonal()), (true @ N.T, np.diagonal(true)))
    assert_close(sum([A, A, B]).todense(), 2 * M + N)
    assert_close((A.T @ aslinearoperator(N)).todense(), M.T @ N)


def test_numbers_do_not_widen_and_operators_do(x64):
    A = matrix_free(MATRICES[0])
    assert (np.float64(2) * A).shifted(jnp.float64(1)).dtype == np.float32
    assert ((A + np.eye(5)) @ MATRICES[0]).dtype == np.float64


def test_what_is_known_about_symmetry_is_kept():
    A, H = OPERATORS[1], js.hessian(lambda x: (x**3).sum(), jnp.ones(5))
    declared = js.operator(jnp.flip, (5, 5), hermitian=True)
    for M in (H, 2 * H - declared, H.shifted(1).T, A.H @ A, A + A.H, (A @ A.H).T, H @ H):
        assert M.is_hermitian and M.H is M
        assert_close(M.todense(), M.todense().conj().T)
    assert not any(M.is_hermitian for M in (A, H + A, 1j * H, H.shifted(1j), H @ declared, A - A.H))


def test_gradients_reach_every_part(rng):
    def value(parts, wrap, shifted):
        M, N, c = parts
        return ((shifted(c * wrap(M) @ wrap(N).T, c) - N) @ jnp.arange(5.0)).prod()

    parts = *jnp.asarray(random(rng, (2, 5, 5))), 0.7
    found = jax.grad(value)(parts, matrix_free, js.Operator.shifted)
    assert_close(found, jax.grad(value)(parts, jnp.asarray, lambda M, c: M + c * jnp.eye(5)), 1e-4)
