"""Wrong arguments and limits."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jsketch as js

A, KEY = np.ones((8, 6), np.float32), jax.random.key(0)
SUMS = js.operator(jnp.cumsum, (6, 6))
TALL = jax.ShapeDtypeStruct((2**17, 1), np.float32)

WRONG = [
    (lambda k: js.gaussian(k, 4, 7) @ A, ValueError, r"\(8, 6\).*\(4, 7\)"),
    (lambda k: A @ js.srht(k, 4, 7).T, ValueError, r"\(8, 6\).*\(4, 7\)"),
    (lambda k: js.srht(k, 4, 7) @ js.srht(k, 4, 7), ValueError, "compose"),
    (lambda k: js.gaussian(k, 0, 7), ValueError, "t must be at least 1, got 0"),
    (lambda k: js.gaussian(k, 4.0, 7), TypeError, "t must be an integer, got 4.0"),
    (lambda k: js.gaussian(k, True, 7), TypeError, "t must be an integer"),
    (lambda k: js.gaussian(k, 2**31, 7), ValueError, r"limit of 2\*\*31"),
    (lambda k: js.srht(k, 4, 2**40 + 1), ValueError, r"limit of 2\*\*40"),
    (lambda k: js.srht(k, 4, 2**40).todense(), ValueError, r"limit of 2\*\*31"),
    (lambda k: js.srht(k, 4, 10).columns(8, 3), ValueError, "past the last column"),
    (lambda k: js.srht(k, 4, 10).columns(-1, 3), ValueError, "start must be at least 0"),
    (lambda k: js.srht(jax.random.split(k), 4, 10), ValueError, "vmap"),
    (lambda k: js.sparse_sign(k, 4, 10, nnz=0), ValueError, "nnz"),
    (lambda k: js.sampling(k, 4, [1.0, -1.0]), ValueError, "negative, got -1.0 at index 1"),
    (lambda k: js.sampling(k, 4, [0.0, 0.0]), ValueError, "all zero"),
    (lambda k: js.hadamard(A), ValueError, "power-of-two"),
    (lambda k: js.hadamard(A, 2), ValueError, "axis 2"),
    (lambda k: js.approx_matmul(k, A, A, t=2), ValueError, r"\(8, 6\).*\(8, 6\)"),
    (lambda k: js.approx_matmul(k, A, A.T), ValueError, "exactly one of t and eps"),
    (lambda k: js.approx_matmul(k, A, A.T, t=2, eps=0.1), ValueError, "exactly one"),
    (lambda k: js.approx_matmul(k, A, A.T, t=2.0), TypeError, "t must be an integer"),
    (lambda k: js.approx_matmul(k, A, A.T, eps=1.0), ValueError, "eps must lie"),
    (lambda k: js.approx_matmul(k, A, A.T, eps=0.1, delta=0), ValueError, "delta must lie"),
    (lambda k: js.approx_matmul(k, A, A.T, t=2, deflate=2), ValueError, "deflate"),
    (lambda k: js.approx_matmul(k, A, A.T, t=2, sketch="srht"), TypeError, "js.srht"),
    (lambda k: js.approx_matmul(k, [[1, 2], [3]], A, t=2), ValueError, "rectangular"),
    (lambda k: js.sampled_matmul(k, js.operator(jnp.cumsum, (8, 8)), A, t=2), TypeError, "entries"),
    (lambda k: js.sketched_dot(k, A, A, t=2), ValueError, r"\(8, 6\), got \(8, 6\)"),
    (lambda k: js.sketched_dot(k, A, A.T, t=99.0), TypeError, "t must be an integer"),
    (lambda k: js.sketched_dot(k, A, A.T, t=99, sketch="srht"), TypeError, "js.srht"),
    (lambda k: js.optim.low_rank(k, optax.adam, 2), TypeError, "inner must be an optax"),
    (lambda k: js.optim.low_rank(k, optax.sgd(1.0), 2, every=0), ValueError, "every must be at"),
    (lambda k: js.optim.compress(k, 0), ValueError, "rank must be at least 1"),
    (lambda k: js.optim.compress(3, 1), TypeError, r"jax.random.key\(3\)"),
    (lambda k: js.matmul_error(k, A, A.T, A), ValueError, r"\(8, 6\).*\(8, 8\)"),
    (lambda k: js.sketch_size(k, A, eps=0.1, rule="best"), ValueError, "'auto', 'stable'"),
    (lambda k: js.jl_size(0, eps=0.1), ValueError, "n must be at least 1"),
    (lambda k: js.embed(k, A, t=2, error="absolute"), ValueError, "'relative', 'additive'"),
    (lambda k: js.embed(k, A, t=2).transform(A.T), ValueError, r"\(\.\.\., 6\)"),
    (lambda k: js.learn_embedding(k, A, t=2, optimizer="adam"), TypeError, "optax"),
    (lambda k: js.distortion(A, A.T), ValueError, r"\(8, 6\) and \(6, 8\)"),
    (lambda k: js.distortion(A, A, pairs=[[0, 8]]), ValueError, "0 to 7, got 8"),
    (lambda k: js.svd(k, A, 7), ValueError, "k must be at most 6"),
    (lambda k: js.svd(k, A[0], 1), ValueError, "must be a matrix"),
    (lambda k: js.svd(k, A, 1, tol=0), ValueError, "tol"),
    (lambda k: js.svd(k, jnp.cumsum, 1), TypeError, "js.operator"),
    (lambda k: js.svd(k, A, 1, method="qr"), ValueError, "'gram', 'lanczos'"),
    (lambda k: js.svd(k, A, 1, start=A), ValueError, r"\(6, p\).*got shape \(8, 6\)"),
    (lambda k: js.eigh(k, A[:6], 1, which="LA"), ValueError, "'largest', 'smallest'"),
    (lambda k: js.eigh(k, A, 1), ValueError, "square"),
    (lambda k: js.block_krylov(k, A, 1, iters=2, eps=0.1), ValueError, "not both"),
    (lambda k: js.operator(jnp.cumsum, (3, 4)), ValueError, r"returned \(4,\)"),
    (lambda k: js.hessian(jnp.sum, jnp.arange(3)), TypeError, "floating"),
    (lambda k: js.hessian(lambda p: p, A[0]), ValueError, r"one number, got shape \(6,\)"),
    (lambda k: js.hessian(jnp.vdot, A, A, A.T, batch_size=2), ValueError, r"\(8, 6\), \(6, 8\)"),
    (lambda k: js.hessian(jnp.vdot, A, A, batch_size=0), ValueError, "batch_size must be at"),
    (
        lambda k: js.hessian(lambda p: 0.0, {"w": A}).ravel({"w": A.T}),
        ValueError,
        r"\['w'\].*\(6, 8\)",
    ),
    (lambda k: js.hessian(jnp.sum, A).unravel(A[0]), ValueError, r"\(48,\), got \(6,\)"),
    (lambda k: js.gauss_newton(A, jnp.vdot, A, A, A), TypeError, "model must be a function"),
    (lambda k: js.kernel_operator(jnp.subtract, A), ValueError, r"one number.*returned \(6,\)"),
    (lambda k: js.kernel_operator(jnp.vdot, A, A.T), ValueError, r"\(8, 6\).*\(6, 8\)"),
    (lambda k: js.kernel_operator(jnp.vdot, A).columns([8]), ValueError, "0 to 7, got 8"),
    (lambda k: js.distance_kernel(jnp.subtract, A), TypeError, "one number.*kernel_operator"),
    (lambda k: js.distance_kernel(lambda s: s * A[0], A), ValueError, r"returned \(6,\)"),
    (lambda k: js.distance_kernel(jnp.exp, A, A.T), ValueError, r"\(8, 6\).*\(6, 8\)"),
    (lambda k: js.solve_psd(k, SUMS, A[0], shift=A[:, 0]), ValueError, r"\(6,\).*\(8,\)"),
    (lambda k: js.solve_psd(k, SUMS, A[0], start=A[:, 0]), ValueError, r"start.*\(6,\).*\(8,\)"),
    (lambda k: js.solve_psd(k, SUMS, A[0], preconditioner=A), ValueError, r"prec.*got \(8, 6\)"),
    (lambda k: js.solve_psd(k, SUMS, A[0], preconditioner=np.sqrt), TypeError, "LinearOperator"),
    (lambda k: js.solve_psd(k, SUMS, A[0], preconditioner=jnp.sum), ValueError, "preconditioner"),
    (lambda k: js.logdet(k, SUMS, preconditioner=SUMS), TypeError, "js.preconditioner"),
    (
        lambda k: js.solve_psd(k, js.hessian(lambda p: p["w"].sum(), {"w": A}), {"w": A.T}),
        ValueError,
        r"b\['w'\].*\(6, 8\)",
    ),
    (lambda k: SUMS + A, ValueError, r"\(6, 6\) and \(8, 6\)"),
    (lambda k: SUMS @ js.operator(jnp.cumsum, (8, 8)), ValueError, r"\(6, 6\) and \(8, 8\)"),
    (lambda k: SUMS + 1.0, TypeError, "shifted"),
    (lambda k: SUMS * SUMS, TypeError, "use @"),
    (lambda k: SUMS.shifted(A[0]), ValueError, "one number"),
    (lambda k: js.solve_psd(k, A, A), ValueError, "square"),
    (lambda k: js.solve_psd(k, SUMS, A), ValueError, r"\(6, 6\), got \(8, 6\)"),
    (lambda k: js.solve_psd(k, SUMS, A[0], shift=1j), ValueError, "shift must be one real"),
    (lambda k: js.solve_psd(k, SUMS, A[0], method="lu"), ValueError, "'direct', 'cg'"),
    (lambda k: js.logdet(k, SUMS, probes=0), ValueError, "probes must be at least 1"),
    (lambda k: js.apply_function(np.exp, SUMS, A[0]), TypeError, "jnp in place of np"),
    (lambda k: js.apply_function(jnp.exp, SUMS, A[0], tol=2), ValueError, "tol"),
    (lambda k: js.trace_function(k, SUMS, jnp.exp), TypeError, "A must be an array or an op"),
    (lambda k: js.spectral_density(k, SUMS, steps=2.0), TypeError, "steps must be an integer"),
    (lambda k: js.pivoted_cholesky(k, SUMS, 7), ValueError, "k must be at most 6"),
    (lambda k: js.pivoted_cholesky(k, js.operator(abs, (2**15,) * 2), 1), ValueError, "nystrom"),
    (lambda k: js.interpolative(k, A, 7), ValueError, "k must be at most 6"),
    (lambda k: js.cur(k, A, 0), ValueError, "k must be at least 1"),
    (lambda k: js.svd(k, A), TypeError, "one of k and error, got neither"),
    (lambda k: js.pca(k, A, 2, variance=0.9), TypeError, "got k=2 and variance=0.9"),
    (lambda k: js.pca(k, A, 0.95), TypeError, "give variance="),
    (lambda k: js.row_norms(k, A, queries=0), ValueError, "queries"),
    (lambda k: js.row_norms(k, A, queries=4, method="x"), ValueError, "'adaptive'"),
    (lambda k: js.pairwise_distances(k, A, queries=4, pairs=[[-1, 0]]), ValueError, "got -1"),
    (lambda k: js.pairwise_distances(k, A, queries=4, pairs=[[0.0, 1.0]]), TypeError, "integers"),
    (
        lambda k: jax.eval_shape(lambda A: js.pairwise_distances(k, A, queries=4), TALL),
        ValueError,
        r"2\*\*31",
    ),
    (lambda k: js.lstsq(k, A, A[0]), ValueError, r"\(8, 6\), got \(6,\)"),
    (lambda k: js.lstsq(k, A, A[:, 0], ridge=-1), ValueError, "ridge must not be negative"),
    (lambda k: js.sketch_tree(js.srht(k, 2, 5), [A]), ValueError, "48 numbers"),
    (lambda k: js.streaming_svd(k, (8, 6), 2).update(A, 1), ValueError, "pass the end"),
    (lambda k: js.experiments.error_vs_t(k, A, A.T, [], trials=2), ValueError, "ts"),
    (
        lambda k: js.experiments.error_vs_t(k, A, A.T, [2], trials=2, norm=2),
        ValueError,
        "'spectral'",
    ),
]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(
    ("call", "error", "message"), WRONG, ids=[str(i) for i in range(len(WRONG))]
)
def test_wrong_arguments_are_named(call, error, message, transform):
    with pytest.raises(error, match=message):
        transform(call)(KEY)


SIZING = [
    lambda A: js.approx_matmul(KEY, A, A.T, eps=0.1),
    lambda A: js.embed(KEY, A, eps=0.9, precision="default"),
    lambda A: js.embed(KEY, A, eps=0.9, error="additive"),
    *(
        lambda A, rule=rule: js.sketch_size(KEY, A, eps=0.1, rule=rule)
        for rule in ("auto", "rank", "nuclear")
    ),
]


@pytest.mark.parametrize("call", SIZING[1:3])
def test_a_shape_from_traced_data_shows_the_fix(call):
    for traced in (lambda: jax.jit(call)(A), jax.jit(lambda: call(A))):
        with pytest.raises(TypeError, match="Give max_t"):
            traced()


@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("call", SIZING)
def test_sizing_refuses_nan_and_infinity(call, poison):
    with pytest.raises(ValueError, match="NaN or infinity"):
        call(np.where(np.eye(8, 6), poison, A))


def test_a_traced_size_shows_the_fix():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda t: js.gaussian(KEY, t, 8))(4)
