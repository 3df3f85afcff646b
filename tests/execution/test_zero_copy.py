"""NumPy data is read in place, never written to, and not read after the call returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from jsketch.execution import entry_point
from jsketch.execution.host import aligned_empty
from jsketch.operators import as_operator
from tests.helpers import assert_close, on_cpu, run_python

pytestmark = pytest.mark.sampled

N, D = 3001, 130
B = np.cos(np.arange(N, dtype=np.float32))
CALLS = {
    "sparse_sign": lambda k, A: js.sparse_sign(k, 64, N) @ A,
    "tiled": lambda k, A: js.embed(k, A, t=200, sketch=js.tiled).points,
    "srht": lambda k, A: js.embed(k, A, t=16).points,
    "gaussian": lambda k, A: js.gaussian(k, 64, N) @ A,
    "approx_matmul": lambda k, A: js.approx_matmul(k, A.T, A, t=64),
    "deflated": lambda k, A: js.approx_matmul(k, A.T, A, t=64, deflate=2, sketch=js.rademacher),
    "with eps": lambda k, A: js.approx_matmul(k, A.T, A, eps=0.1),
    "sketch_size": lambda k, A: np.float32(js.sketch_size(k, A, eps=0.1)),
    "svd": lambda k, A: js.svd(k, A, 3).todense(),
    "svd by Lanczos": lambda k, A: js.svd(k, A.T, 3, method="lanczos", start=B).todense(),
    "svd by LAPACK": lambda k, A: js.svd(k, A, 3, method="direct").todense(),
    "pca": lambda k, A: js.pca(k, A, 3).components,
    "lstsq": lambda k, A: js.lstsq(k, A, B).x,
    "wide lstsq": lambda k, A: js.lstsq(k, A.T, B[:D]).x,
    "complex lstsq": lambda k, A: js.lstsq(k, A, 1j * B).x,
    "leverage_scores": lambda k, A: js.leverage_scores(k, A, queries=D),
    "row_norms": lambda k, A: js.row_norms(k, A, queries=D),
    "power_iteration": lambda k, A: js.power_iteration(k, A).s,
    "block_krylov": lambda k, A: js.block_krylov(k, A, 2, iters=4),
    "trace": lambda k, A: js.trace(k, A[:D], queries=10).value,
}


@pytest.mark.parametrize("name", CALLS)
def test_any_layout_agrees_with_a_jax_array(name, key, rng):
    data = np.float32(rng.standard_normal((N, D)) / np.arange(1, D + 1) + 0.01)
    data[:, -1] = data[:, -2]  # so that the fallbacks run
    expected = CALLS[name](key, jnp.array(data))
    for order, offset in (("C", 0), ("C", 1), ("F", 1)):
        A = aligned_empty((N * D + 1,), data.dtype)[offset:][: N * D].reshape(N, D, order=order)
        A[:] = data
        found = CALLS[name](key, A)
        untouched, A[:] = np.array_equal(A, data), np.nan
        assert untouched
        assert_close(found, expected, 2e-3)


@pytest.mark.slow
def test_a_symmetric_memory_map(key, rng, tmp_path):
    G = rng.standard_normal((600, 600), np.float32) / np.arange(1, 601, dtype=np.float32)
    np.save(tmp_path / "A.npy", G @ G.T)
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    for estimate in (lambda A: js.nystrom(key, A, 3).w, lambda A: js.diagonal(key, A, queries=8)):
        assert_close(estimate(A), estimate(jnp.array(A)), 1e-4)
    for method in ("lanczos", "direct"):
        found = js.eigh(key, A, 3, method=method)
        assert_close(found.w, np.linalg.svd(G, compute_uv=False)[:3] ** 2, 1e-4)


INTERRUPTED = """
import gc, signal, sys, time, weakref
import jax, numpy as np, jsketch as js
from jsketch.kernels.runtime import zero_copy

key, rng = jax.random.key(0), np.random.default_rng(0)
A = rng.standard_normal((6000, 1500))  # in float64, so that the call reads a copy of its own


def solve(A):
    return js.svd(key, A, 20, method="lanczos", tol=1e-5).s


def interrupt(*_):
    raise [KeyboardInterrupt, TimeoutError][turn % 2]


expected, began = np.asarray(solve(A)), time.perf_counter()
solve(A)
whole, caught = time.perf_counter() - began, 0
signal.signal(signal.SIGALRM, interrupt)
for turn, share in enumerate([0.05, 0.2, 0.4, 0.6]):
    data = A if turn < 2 else np.float32(A)
    try:
        signal.setitimer(signal.ITIMER_REAL, share * whole)
        solve(data)
        signal.setitimer(signal.ITIMER_REAL, 0)
    except (KeyboardInterrupt, TimeoutError):
        caught += 1
    held, data = weakref.ref(data), None
    gc.collect()
    assert not zero_copy._arrays and (turn < 2 or held() is None)
    assert np.array_equal(solve(A), expected)  # which also waits for whatever was left running
assert caught >= 2
"""


@pytest.mark.skipif(not js.kernel_status().native, reason="only the kernels read with no copy")
@pytest.mark.slow
@on_cpu
def test_an_interrupted_call_leaves_nothing_that_reads_its_input():
    run_python(INTERRUPTED)


@pytest.mark.skipif(not js.kernel_status().native, reason="only the kernels read with no copy")
@on_cpu
def test_a_program_that_outlives_its_call_stops_with_an_error(key):
    A = np.ones((N, D), np.float32)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="the call has ended"):
        (entry_point(as_operator)("A", A) @ A[0]).block_until_ready()
