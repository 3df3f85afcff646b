import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

import jsketch as js
from tests.helpers import (
    assert_close,
    assert_unbiased,
    keys,
    needs_data,
    public_matrix,
    random,
    with_eigenvalues,
    with_spectrum,
)

pytestmark = pytest.mark.sampled

methods = pytest.mark.parametrize("method", ["adaptive", "split", "jl"])


@methods
def test_lengths_and_distances_are_unbiased(method, rng):
    A = with_spectrum(rng, (20, 30), 1 / np.arange(1, 21))

    def both(key):
        return js.row_norms(key, A, queries=13, method=method), js.pairwise_distances(
            key, A, queries=13, method=method
        )

    lengths, distances = jax.jit(jax.vmap(both))(keys(2000))
    assert_unbiased(lengths, (A**2).sum(1))
    assert_unbiased(distances, pdist(A, "sqeuclidean"))
    assert (distances >= 0).all()


@pytest.mark.parametrize("queries", [2, 14, 50])
@pytest.mark.parametrize(
    "estimate",
    [
        js.row_norms,
        js.pairwise_distances,
        js.trace,
        js.diagonal,
        lambda *a, **k: js.row_norms(*a, **k, method="split"),
    ],
)
def test_the_budget_is_kept(estimate, queries, key, rng):
    M, calls = jnp.asarray(random(rng, (30, 30))), []

    def counted(M):
        def matvec(x):
            jax.debug.callback(lambda x: calls.append(1), x)
            return M @ x

        return matvec

    jax.block_until_ready(
        estimate(key, js.operator(counted(M), M.shape, rmatvec=counted(M.T)), queries=queries)
    )
    jax.effects_barrier()
    assert min(queries - 2, 29) < len(calls) + 1 <= queries + 1


@pytest.mark.parametrize(("decay", "gain"), [(1, 4), (2, 300)])
def test_adaptive_beats_jl_on_the_worst_row(decay, gain, rng):
    A = jnp.asarray(with_eigenvalues(rng, np.arange(1.0, 1501) ** -decay))
    true = (np.float64(A) ** 2).sum(1)
    adaptive, jl = (
        np.mean(
            [abs(js.row_norms(k, A, queries=200, method=method) / true - 1).max() for k in keys(5)]
        )
        for method in ("adaptive", "jl")
    )
    assert gain * adaptive <= jl


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_close_points_far_from_the_origin(container, key, rng):
    A = (rng.integers(-8, 8, (60, 3)) @ rng.integers(-4, 4, (3, 50)) + 2**20).astype(np.float32)
    pairs = np.array([[0, 1], [59, 2], [5, 5]])
    assert_close(
        js.pairwise_distances(key, container(A), queries=15), pdist(A, "sqeuclidean"), 1e-4
    )
    listed = js.pairwise_distances(key, container(A), queries=15, pairs=pairs)
    assert_close(listed, ((A[pairs[:, 0]] - A[pairs[:, 1]]) ** 2).sum(1), 1e-4)


def exact_leverage(A):
    U, s, _ = np.linalg.svd(A, full_matrices=False)
    return (U[:, s > 1e-5 * s[0]] ** 2).sum(1)


@pytest.mark.parametrize("rank", [120, 70, 5])
def test_leverage_scores(rank, key, rng):
    A = (random(rng, (6000, rank)) * rng.lognormal(size=(6000, 1))) @ with_spectrum(
        rng, (rank, 120), np.geomspace(1, 1e-2, rank)
    )
    true = exact_leverage(A)
    assert_close(js.leverage_scores(key, A, queries=120), true, 1e-3)
    scores = js.leverage_scores(key, A, queries=60)
    assert scores.sum() == pytest.approx(rank, rel=0.03)
    # The probes add a variance of 2/queries to each score, and the sketch 2/t.
    assert np.sqrt(np.mean((scores / true - 1) ** 2)) < 1.2 * np.sqrt(2 / 60 + 2 / 1380)


@needs_data
def test_leverage_of_a_singular_public_matrix(key, x64):
    A = public_matrix("karate")
    assert_close(js.leverage_scores(key, A, queries=34), exact_leverage(A.toarray()), 1e-9)
