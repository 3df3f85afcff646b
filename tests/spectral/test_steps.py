"""Steps of fixed cost, and starts."""

import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

import jsketch as js
from jsketch.kernels.runtime.library import use_kernels
from jsketch.linalg.polar_express import schedule
from tests.helpers import (
    assert_close,
    assert_orthonormal,
    matrix_free,
    random,
    with_eigenvalues,
    with_spectrum,
)

pytestmark = pytest.mark.sampled


@pytest.mark.parametrize("iters", [0, 1, 4])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_power_steps_are_those_by_hand(dtype, iters, key, rng):
    A, start = random(rng, (30, 20), dtype), random(rng, 20, dtype)
    v = np.linalg.matrix_power(np.complex128(A.conj().T @ A), iters) @ start
    v /= np.linalg.norm(v)
    found = js.power_iteration(key, A, iters=iters, start=start)
    assert_close(found.todense(), np.outer(A @ v, v.conj()))
    assert not found.converged


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("first", [0, np.nan, 1])
def test_a_loop_of_single_steps_converges_from_any_start(first, k, key, rng):
    A = with_spectrum(rng, (40, 30), 0.6 ** np.arange(30))

    def step(V, _):
        found = js.power_iteration(key, A, k, iters=1, start=V)
        return found.Vh.T, (found.s, found.converged)

    s, converged = jax.lax.scan(step, jnp.full((30, k), first, np.float32), length=40)[1]
    assert_close(s[-1], 0.6 ** np.arange(k))
    assert converged[-1] and not converged[0]


def test_subspace_steps_go_on_from_their_start(key, rng):
    A = with_spectrum(rng, (80, 60), 0.9 ** np.arange(60))
    start = random(rng, (80, 7))
    Q = np.linalg.qr(np.float64(A @ (A.T @ start)))[0]
    Z = Q @ np.linalg.svd(Q.T @ A)[0][:, :3]
    found = js.subspace_iteration(key, A, 3, iters=1, start=start)
    assert_close(found @ found.T, Z @ Z.T, 1e-4)
    cold = js.subspace_iteration(key, A, 3, iters=1)
    for nothing in (0, np.nan):
        assert_close(js.subspace_iteration(key, A, 3, iters=1, start=start[:, :3] * nothing), cold)


STEPS = {
    "power": lambda key, A, V: js.power_iteration(key, A, iters=2, start=V).todense(),
    "deflated power": lambda key, A, V: js.power_iteration(key, A, 2, iters=2, start=V).todense(),
    "subspace": lambda key, A, V: js.subspace_iteration(key, A, 2, iters=1, start=V) ** 2,
    "polar": lambda key, A, V: js.polar(A[:, :20], iters=5),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_derivative_is_that_of_the_steps_on_a_flat_spectrum(name, key, rng, x64):
    A = with_spectrum(rng, (70, 70), np.linspace(1, 0.9, 70), np.float64)
    V, direction = random(rng, (70, 2), np.float64), random(rng, A.shape, np.float64)
    both = jax.jit(
        jax.value_and_grad(lambda A, V: jnp.sin(9 * STEPS[name](key, A, V)).sum(), (0, 1))
    )
    slope = (both(A + 1e-7 * direction, V)[0] - both(A - 1e-7 * direction, V)[0]) / 2e-7
    in_matrix, in_start = both(A, V)[1]
    assert_close((in_matrix * direction).sum(), slope, 1e-5)
    assert not in_start.any()


def loops(jaxpr):
    """The names of the primitives that branch or loop on data, at any depth."""
    on_data = [e for e in jaxpr.eqns if not e.params.get("branches_platforms")]
    found = {e.primitive.name for e in on_data} & {"while", "cond", "jsketch_where_pending"}
    return found.union(*map(loops, jax.extend.core.subjaxprs(jaxpr)))


@pytest.mark.parametrize("name", STEPS)
def test_steps_have_no_fallback_and_no_open_loop(name, key):
    A = np.ones((70, 70), np.complex64)  # for which no kernel hides the passes of a basis
    assert not loops(jax.make_jaxpr(STEPS[name])(key, A, A[:, :2]).jaxpr)
    assert loops(jax.make_jaxpr(js.polar)(A).jaxpr)


@given(st.floats(1e-7, 0.9), st.integers(1, 9))
def test_a_schedule_has_the_error_that_it_states(low, most):
    x = np.geomspace(low, 1, 4001)
    for a, b, c, error in schedule(low, most, 1e-12):
        x = a * x + b * x**3 + c * x**5
        assert abs(x - 1).max() <= error + 1e-12


@pytest.mark.parametrize("shape", [(200, 40), (40, 50), (30, 120)])
@pytest.mark.parametrize(
    ("iters", "low", "error"),
    [(1, 4**-1, 0.17), (3, 4**-3, 0.17), (5, 4**-5, 0.17), (6, 1e-3, 2e-3), (7, 1e-3, 1e-5)],
)
def test_polar_steps_meet_their_table(iters, low, error, shape, rng):
    # With at most 40 values of at most one, the scale is below 40^⅛ = 1.59.
    A = with_spectrum(rng, shape, np.geomspace(1, 1.6 * low, min(shape)))
    Q = js.polar(A, iters=iters)
    assert abs(np.linalg.svdvals(np.float64(Q)) - 1).max() <= error
    assert_close(scipy.linalg.polar(np.float64(Q))[0], scipy.linalg.polar(np.float64(A))[0], 1e-3)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("condition", [1, 25, 45, 1e3, 1e30])
def test_polar_is_accurate_on_both_sides_of_its_reach(condition, dtype, kernels, rng, x64):
    A = with_spectrum(rng, (150, 40), np.geomspace(1, 1 / condition, 40), dtype)
    with use_kernels(kernels):
        Q = np.asarray(js.polar(A))
    eps = np.finfo(dtype).eps
    assert_orthonormal(Q, 40 * eps)
    H = Q.conj().T @ A
    assert_close(H, H.conj().T, 200 * eps, floor=1)
    assert np.linalg.eigvalsh(H)[0] > -200 * eps


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (2, 7), (8, 8), (90, 3)])
def test_polar_of_a_batch_of_tiny_matrices_of_any_rank(shape, rng):
    A = random(rng, (6, *shape))
    A[1, :, 0] *= 1e-3
    A[2, :, -1] = A[2, :, 0]
    A[3], A[4], A[5, 0, 0] = 0, 1e20, np.nan
    *found, spoiled = np.float64(js.polar(A))
    assert np.isnan(spoiled).all()
    for Q, M in zip(found, np.float64(A), strict=False):
        assert_orthonormal(Q if len(Q) >= Q.shape[1] else Q.T)
        assert_close((Q * M).sum(), np.linalg.svdvals(M).sum())  # the most that any such Q gives


@pytest.mark.parametrize(("k", "which"), [(1, "largest"), (3, "smallest"), (2, "magnitude")])
def test_eigh_takes_just_its_iters_and_says_whether_they_sufficed(k, which, key, rng):
    w = np.r_[2, 1.5, 1.3, np.linspace(1, -1, 294), -1.2, -1.4, -1.7]
    A = matrix_free(with_eigenvalues(rng, w))
    true = {"largest": w, "smallest": w[::-1], "magnitude": w[np.argsort(-abs(w))]}[which][:k]
    for iters in (1, 4, 40):
        found, stats = js.eigh(key, A, k, which=which, iters=iters, return_stats=True)
        assert stats.products == k * (iters + 1)  # one more measures the residuals
        assert found.converged == (iters == 40)
        assert_orthonormal(found.V)
    assert_close(found.w, true)
    assert_close(js.eigh(key, A, k, which=which, iters=2, start=found).w, true)
    assert js.eigh(key, A, k, iters=300, return_stats=True)[1].used("direct")


def test_polar_steps_take_half_precision_and_keep_zero(rng):
    G = jnp.asarray(random(rng, (90, 30)), jnp.bfloat16)
    Q = js.polar(G, iters=6, precision="default", dtype=jnp.bfloat16)
    assert Q.dtype == jnp.bfloat16
    assert_close(np.float32(Q), scipy.linalg.polar(np.float32(G))[0], 1e-2)
    assert not js.polar(0 * G, iters=5).any()
    with pytest.raises(ValueError, match="needs iters"):
        js.polar(G, precision="default")


@pytest.mark.parametrize(("noise", "extra"), [(0, -16), (0.01, 0), (0.3, 2)])
@pytest.mark.slow
def test_a_warm_svd_costs_at_most_the_trial_of_one_vector_more(noise, extra, key, rng):
    A = with_spectrum(rng, (512, 512), np.arange(1, 513) ** -0.5)
    B = A + noise * A.std() * random(rng, A.shape)
    start = js.svd(key, A, 8)
    warm, spent = js.svd(key, matrix_free(B), 8, start=start, return_stats=True)
    cold = js.svd(key, matrix_free(B), 8, return_stats=True)[1]
    assert warm.converged and spent.products <= cold.products + extra
    assert_close(warm.s / np.linalg.svdvals(B)[:8], np.ones(8), 1e-3)
