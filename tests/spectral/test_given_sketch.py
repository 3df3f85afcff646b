"""The spectral methods with a sketch of the user's, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads

import jsketch as js
from tests.helpers import (
    assert_close,
    assert_orthonormal,
    random,
    with_eigenvalues,
    with_spectrum,
)

methods = pytest.mark.parametrize("method", [js.subspace_iteration, js.block_krylov])


def projector(Z):
    return Z @ Z.conj().T


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(40, 30), (30, 40)], ids=["tall", "wide"])
@pytest.mark.parametrize("iters", [0, 1])
@methods
def test_the_basis_is_the_best_in_the_space_that_the_sketch_starts(
    method, iters, shape, dtype, key, rng
):
    A = with_spectrum(rng, shape, 0.9 ** np.arange(30), dtype)
    blocks = [A @ np.float64(js.sparse_sign(key, 6, shape[1]).todense()).T]
    blocks += [A @ (A.conj().T @ blocks[0])] * iters
    Q = np.linalg.qr(np.hstack(blocks) if method is js.block_krylov else blocks[-1])[0]
    Z = Q @ np.linalg.svd(Q.conj().T @ A)[0][:, :2]
    found = method(key, A, 2, iters=iters, sketch=js.sparse_sign)
    assert_close(projector(found), projector(Z), 1e-4)


@pytest.mark.parametrize(
    "method", [pytest.param(js.subspace_iteration, marks=pytest.mark.slow), js.block_krylov]
)
def test_eps_holds_with_a_sketch_that_misses_the_leading_vector(method, key):
    """The sketch lies in an invariant subspace, which the iteration never leaves."""
    s = np.float32(np.r_[2, np.linspace(1, 0.5, 299)])
    S = js.as_sketch(1 - np.eye(1, 300))
    Z = method(key, scipy.sparse.diags_array(s), 1, eps=0.5, sketch=S)
    assert np.linalg.norm((np.eye(300) - projector(Z)) * s, 2) <= 1.5


POOR = [np.zeros((5, 40)), np.ones((5, 40)), np.eye(5, 40) * np.logspace(-20, 20, 5)[:, None]]


@pytest.mark.slow
@methods
def test_a_poor_sketch_still_gives_an_orthonormal_basis(method, key, rng):
    for shape in ((50, 40), (30, 40)):
        A = with_spectrum(rng, shape, 0.5 ** np.arange(30))
        for M in POOR:
            Z = method(key, A, 2, iters=4, sketch=js.as_sketch(M))
            assert_orthonormal(Z)
            assert np.linalg.norm(A - projector(Z) @ A, 2) <= 1.01 * 0.25


@pytest.mark.slow
def test_nystrom_is_the_textbook_formula_and_never_too_large(key, rng):
    w = 0.8 ** np.arange(40)
    A = with_eigenvalues(rng, w)
    S = js.sparse_sign(key, 8, 40)
    M = np.float64(S.todense())
    expected = np.linalg.eigvalsh(A @ M.T @ np.linalg.solve(M @ A @ M.T, M @ A))[:-3:-1]
    assert_close(js.nystrom(key, A, 2, sketch=S).w, expected, 1e-4)
    assert_close(js.nystrom(key, A, 2, t=8, sketch=js.sparse_sign).w, expected, 1e-4)
    for M in POOR:
        found = js.nystrom(key, A, 2, sketch=js.as_sketch(M))
        assert (found.w <= w[:2] + 1e-5).all()
        assert_orthonormal(found.V)
    assert_close(js.nystrom(key, A, 2, sketch=js.as_sketch(np.zeros((50, 40)))).w, w[:2], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [js.subspace_iteration, js.block_krylov, js.nystrom])
def test_derivatives_reach_the_values(method, key, rng, x64):
    A = with_eigenvalues(rng, 0.9 ** np.arange(30), np.float64)
    S = js.sparse_sign(key, 4, 30, nnz=2).explicit()

    def result(values):
        if method is js.nystrom:
            return method(key, A, 2, sketch=S.with_values(values)).todense()
        return projector(method(key, A, 2, iters=1, sketch=S.with_values(values)))

    check_grads(jax.jit(result), (S.values * (1 + random(rng, 60) / 4),), 1, eps=1e-6)


@pytest.mark.parametrize("method", [js.subspace_iteration, js.block_krylov, js.nystrom])
def test_wrong_sketches(method, key):
    with pytest.raises(ValueError, match="rows must be at least 3, got 2"):
        method(key, np.eye(20), 3, sketch=js.srht(key, 2, 20))
    with pytest.raises(ValueError, match=r"\(t, 20\).*\(5, 9\)"):
        method(key, np.eye(20), 3, sketch=js.srht(key, 5, 9))
