"""Results say what happened: `return_stats`, and their reprs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import LinearOperator

import jsketch as js
from tests.helpers import (
    assert_close,
    keys,
    matrix_free,
    on_cpu,
    random,
    with_eigenvalues,
    with_spectrum,
)
from tests.test_releases import RECORDS


class Counted(LinearOperator):
    def __init__(self, M):
        super().__init__(M.dtype, M.shape)
        self.M, self.count = M, 0

    def _matmat(self, X):
        self.count += X.shape[1]
        return self.M @ X

    def _rmatmat(self, Y):
        self.count += Y.shape[1]
        return self.M.conj().T @ Y


def decaying(shape, last=0.05, rank=None):
    return with_spectrum(np.random.default_rng(0), shape, np.geomspace(1, last, rank or min(shape)))


def definite(n, last):
    return with_eigenvalues(np.random.default_rng(0), np.geomspace(1, last, n))


def heavy():
    A = decaying((600, 20))
    A[:2] *= 1e8
    return A


def sides(n):
    return random(np.random.default_rng(1), (n, 2))


def lstsq(key, A, **options):
    return js.lstsq(key, A, sides(A.shape[0]), **options)


def solve(key, A, **options):
    return js.solve_psd(key, A, sides(A.shape[0]), **options)


START = sides(200)
SPIKED = with_spectrum(np.random.default_rng(0), (300, 200), np.r_[1e4, 1 / np.arange(1, 200)])
# The function, its matrix, its options, and the method that should give the answer.
CALLS = {
    "svd": (js.svd, decaying((300, 200)), {"k": 3}, "lanczos"),
    "svd, small": (js.svd, decaying((20, 30)), {"k": 3}, "direct"),
    "svd, wide and warm": (js.svd, decaying((150, 200)), {"k": 3, "start": START}, "lanczos"),
    "svd, deflating": (js.svd, SPIKED, {"k": 3}, "lanczos"),
    "svd, gram": (js.svd, decaying((300, 60)), {"k": 3, "method": "gram"}, "gram"),
    "svd, gram fails": (js.svd, decaying((90, 9), 1e-9), {"k": 8, "method": "gram"}, "direct"),
    "svd, error": (js.svd, decaying((300, 200), 1e-9), {"error": 0.3}, "lanczos"),
    "svd, small error": (js.svd, decaying((30, 20)), {"error": 0.3}, "direct"),
    "pca": (js.pca, decaying((300, 200)), {"k": 3}, "lanczos"),
    "pca, small and wide": (js.pca, decaying((20, 30)), {"k": 3}, "direct"),
    "pca, gram": (js.pca, decaying((300, 60)), {"k": 3, "method": "gram"}, "gram"),
    "pca, probed variance": (js.pca, decaying((600, 520), 1e-9), {"k": 3}, "lanczos"),
    "pca, variance": (js.pca, decaying((300, 200), 1e-9), {"variance": 0.9}, "lanczos"),
    "eigh": (js.eigh, definite(200, 0.01), {"k": 3}, "lanczos"),
    "eigh, warm": (js.eigh, definite(200, 0.01), {"k": 2, "start": START}, "lanczos"),
    "eigh, small": (js.eigh, definite(20, 0.01), {"k": 3}, "direct"),
    "lstsq, small": (lstsq, decaying((60, 8)), {}, "direct"),
    "lstsq, wide": (lstsq, decaying((8, 60)), {}, "direct"),
    "lstsq, deficient": (lstsq, decaying((600, 20), rank=5), {}, "direct"),
    "lstsq, heavy rows": (lstsq, heavy(), {}, "direct"),
    "lstsq, cg": (lstsq, decaying((4200, 64), 0.8), {}, "cg"),
    "lstsq, sketched": (lstsq, decaying((4200, 64), 1e-3), {}, "sketch_and_precondition"),
    "lstsq, one pass": (lstsq, decaying((600, 6)), {"eps": 0.5}, "sketch_and_solve"),
    "solve_psd, small": (solve, definite(20, 0.01), {}, "direct"),
    "solve_psd": (solve, definite(200, 0.1), {}, "cg"),
    "solve_psd, second plan": (solve, definite(200, 1e-3), {}, "cg"),
}


@pytest.mark.sampled
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(("fn", "M", "options", "method"), CALLS.values(), ids=CALLS)
@on_cpu
def test_the_products_are_those_that_an_operator_counts(fn, M, options, method, transform, key):
    A = Counted(M)
    transform = (lambda f: f) if {"error", "variance"} & set(options) else transform
    call = transform(lambda key: fn(key, A, return_stats=True, **options))
    if transform is jax.jit:  # tracing asks once whether there is an adjoint
        call = call.lower(key).compile()
        A.count = 0
    result, stats = jax.block_until_ready(call(key))
    assert result.converged
    assert (stats.method_name, stats.products) == (method, A.count)
    assert f"method={method!r}" in repr(stats) and stats.used(method)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(stats))


@pytest.mark.slow
def test_a_batch_reports_each_method_and_the_result_is_unchanged(key):
    batch = np.stack([decaying((90, 9)), decaying((90, 9), 1e-9)])
    found, stats = jax.vmap(lambda A: js.svd(key, A, 8, method="gram", return_stats=True))(batch)
    assert stats.method_name == ["gram", "direct"] and stats.products[0] < stats.products[1]
    assert "'direct'" in repr(stats)
    assert_close(found.s[0], js.svd(key, batch[0], 8, method="gram").s)
    others = js.lstsq(key, batch[0], sides(90), return_stats=True)[1]
    assert jax.tree.structure(others) == jax.tree.structure(stats)
    assert pickle.loads(pickle.dumps(stats)).method_name == stats.method_name


def with_duplicates(A):
    M = BCOO.fromdense(A)
    return BCOO((jnp.tile(M.data / 2, 2), jnp.tile(M.indices, (2, 1))), shape=A.shape)


@pytest.mark.sampled
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, with_duplicates, matrix_free])
def test_the_explained_variance_ratio(form, transform, key, rng):
    A = random(rng, (200, 30)) * (rng.random((200, 30)) < 0.3) / np.arange(1, 31, dtype="f")
    A[:, 4] += 10
    squares = np.linalg.svdvals(A - A.mean(0, np.float64)) ** 2
    for scale in (1, np.float32(1e20)):
        given = form(scale * A)
        _, stats = transform(lambda key, A=given: js.pca(key, A, 3, return_stats=True))(key)
        assert_close(stats.explained_variance_ratio, squares[:3] / squares.sum(), 1e-4)


@pytest.mark.slow
def test_the_probed_ratio_has_the_stated_error():
    A = with_spectrum(np.random.default_rng(0), (600, 520), np.r_[1, 0.9, np.full(50, 1e-3)])
    squares = np.linalg.svdvals(A - A.mean(0, np.float64)) ** 2
    _, stats = jax.vmap(lambda key: js.pca(key, matrix_free(A), 1, return_stats=True))(keys(64))
    errors = stats.explained_variance_ratio[:, 0] / (squares[0] / squares.sum()) - 1
    assert 0 < np.sqrt(np.mean(errors**2)) < (1 + 4 / 128**0.5) / 16  # four deviations of 64 trials


def test_the_ratio_has_a_gradient(key, rng, x64):
    A, direction = random(rng, (2, 30, 8), np.float64)

    @jax.jit
    @jax.value_and_grad
    def both(A):
        return js.pca(key, A, 2, return_stats=True)[1].explained_variance_ratio.sum()

    slope = (both(A + 1e-6 * direction)[0] - both(A - 1e-6 * direction)[0]) / 2e-6
    assert_close((both(A)[1] * direction).sum(), slope, 1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_every_result_prints_in_a_few_lines(key):
    stored = [pickle.loads(data) for release in RECORDS.values() for data, _ in release.values()]
    results = [x for x in stored if type(x).__name__ in js.__all__ and not hasattr(x, "fit")]
    assert len({type(x) for x in results}) > 15
    for result in results:
        assert len(repr(result).splitlines()) <= 9 and len(repr(result)) < 400
    A = np.diag(np.float32([8, 7, 6, 5, 4, 3, 2, 1, 0.5]))
    text = repr(js.svd(key, A, 8))
    assert "U=float32[9, 8]" in text and "[8, 7, 6, 5, ...]" in text and "converged=True" in text
    assert "coupling" not in text
    jax.eval_shape(lambda A: results.append(repr(js.svd(key, A, 2, return_stats=True))), A)
    assert "s=float32[2]," in results[-1]
    with pytest.raises(TypeError, match=r"stats\.used"):
        jax.eval_shape(lambda A: js.svd(key, A, 2, return_stats=True)[1].method_name, A)
