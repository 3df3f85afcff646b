"""A shift for each row, a start, the caller's preconditioner, and trees as right sides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import jsketch as js
from tests.helpers import (
    assert_close,
    assert_unbiased,
    flax_nnx,
    gaussian_kernel,
    keys,
    matrix_free,
    random,
    with_eigenvalues,
)

N = 300
X = np.float32(np.random.default_rng(1).random((N, 3)))
K = np.float32(gaussian_kernel(X))
M = np.float64(K) + 0.1 * np.eye(N)
INVERSE = np.linalg.inv(M)
B = random(np.random.default_rng(2), N)


def kernel(length=0.3):
    return js.distance_kernel(lambda r2: jnp.exp(-r2 / (2 * length**2)), X)


def dense(length):
    return jnp.exp(-((X[:, None] - X) ** 2).sum(2) / (2 * length**2))


FORMS = {
    "direct": (dense, "direct"),
    "kernel": (kernel, "cg"),
    "matrix-free": (lambda length: matrix_free(dense(length)), "cg"),
}
forms = pytest.mark.parametrize(("form", "method"), FORMS.values(), ids=FORMS)


@pytest.mark.sampled
@forms
@pytest.mark.slow
def test_a_shift_for_each_row_may_be_negative_and_has_a_gradient(form, method, key, rng):
    shift = np.float32(rng.uniform(-0.3, 2, N))
    inverse = np.linalg.inv(np.float64(K) + np.diag(0.5 + shift))
    A = form(0.3) + 0.5 * scipy.sparse.eye_array(N) if method == "cg" else K + 0.5 * np.eye(N)

    def fit(shift):
        return B @ js.solve_psd(key, A, B, shift=shift, method=method).x

    assert_close(jax.value_and_grad(fit)(shift), (B @ inverse @ B, -((inverse @ B) ** 2)), 1e-3)
    slope = jax.grad(lambda shift, key: js.logdet(key, A, shift=shift, method=method).value)
    assert_unbiased(
        jax.vmap(slope, (None, 0))(shift, keys(40))[:, :20], inverse.diagonal()[:20], 1e-4
    )


@pytest.mark.sampled
@forms
def test_a_good_start_ends_at_once_and_no_start_changes_the_answer(form, method, key):
    def solve(start):
        return js.solve_psd(
            key, form(0.3), B, shift=0.1, start=start, method=method, return_stats=True
        )

    first, cold = solve(None)
    again, stats = solve(first)
    assert again.converged and stats.products <= 4 and stats.method_name == method
    np.testing.assert_array_equal(again.x, first.x)
    assert solve(first.x * 1.001)[1].products <= cold.products + 2
    for start in (first.x * 1.001, 1e30 * B, np.nan * B, 0 * B, -first.x):
        found, _ = solve(start)
        assert found.converged
        assert_close(found.x, INVERSE @ B, 1e-3)


@pytest.mark.slow
def test_a_start_at_the_limit_of_rounding_ends_at_once(key):
    def solve(**how):
        return js.solve_psd(key, K, B, shift=0.003, method="cg", return_stats=True, **how)

    first, _ = solve()
    assert first.converged and first.residual_norm > 1e-5 * np.linalg.norm(B)
    assert solve(start=first)[1].products == 2
    assert not solve(start=first, tol=1e-5)[0].converged


GOOD = {
    "array": lambda: INVERSE,
    "tiny": lambda: 1e-20 * INVERSE,
    "negated": lambda: -1e20 * INVERSE,
    "sparse": lambda: scipy.sparse.csr_array(INVERSE),
    "operator": lambda: matrix_free(INVERSE),
    "SciPy": lambda: aslinearoperator(INVERSE),
    "function": lambda: lambda r: INVERSE @ r,
    "ours": lambda: js.preconditioner(jax.random.key(1), kernel(), shift=0.1),
}


@pytest.mark.sampled
@pytest.mark.parametrize("given", GOOD.values(), ids=GOOD)
def test_a_good_preconditioner_takes_few_steps(given, key):
    """With none it takes about 60."""
    found, stats = js.solve_psd(
        key, matrix_free(K), B, shift=0.1, preconditioner=given(), tol=1e-4, return_stats=True
    )
    assert found.converged and stats.products < 16
    assert_close(found.x, INVERSE @ B, 1e-3)


def test_converged_is_the_true_residual_with_any_preconditioner(key, rng):
    def solve(given):
        found = js.solve_psd(
            key, K, B, shift=0.1, preconditioner=given, tol=1e-4, max_iters=300, method="cg"
        )
        residual = np.linalg.norm(M @ found.x - B)
        assert_close(found.residual_norm, residual, 0.1, floor=1e-4 * np.linalg.norm(B))
        assert found.converged == (found.residual_norm <= 1e-4 * np.linalg.norm(B))
        return found.converged

    assert solve(np.zeros((N, N))) and solve(np.full((N, N), np.nan)) and solve(1 / M.diagonal())
    indefinite = with_eigenvalues(rng, np.linspace(-1, 1, N))
    for given in (random(rng, (N, N)), indefinite, np.diag(np.arange(N) < 5), np.tri(N)):
        solve(np.float32(given))


@pytest.mark.sampled
@pytest.mark.parametrize("given", ["start", "rough start", "preconditioner", "broken"])
def test_neither_changes_the_derivatives(given, key):
    def ours(length, b, shift):
        exact = jnp.linalg.solve(dense(length) + shift * jnp.eye(N), b)
        how = {
            "start": {"start": exact},
            "rough start": {"start": 1.1 * exact},
            "preconditioner": {"preconditioner": lambda r: INVERSE @ r * length},
            "broken": {"preconditioner": jnp.zeros_like},
        }[given]
        return js.solve_psd(key, kernel(length), b, shift=shift, method="cg", **how).x @ B

    def plain(length, b, shift):
        return jnp.linalg.solve(dense(length) + shift * jnp.eye(N), b) @ B

    found, true = (jax.jit(jax.grad(f, (0, 1, 2)))(0.3, B, 0.1) for f in (ours, plain))
    assert_close(found, true, 2e-3)


@pytest.mark.slow
def test_a_batch_takes_a_start_and_a_preconditioner_for_each_item(key, rng):
    A = np.stack([with_eigenvalues(rng, np.geomspace(1, 100, 40)) for _ in range(3)])
    b = random(rng, (3, 40))
    how = {"method": "cg", "max_iters": 3, "return_stats": True}
    first, _ = js.solve_psd(key, A, b, preconditioner=np.linalg.inv(A), **how)
    assert first.converged.all()
    found, stats = js.solve_psd(key, A, b, start=first._replace(x=first.x.at[1].set(0)), **how)
    assert found.converged.tolist() == [True, False, True] and stats.products[0] == 2


@pytest.mark.sampled
@pytest.mark.parametrize("form", [kernel, lambda length: matrix_free(dense(length))])
@pytest.mark.slow
def test_logdet_is_unbiased_with_the_preconditioner_of_another_matrix(form, key):
    P = js.preconditioner(key, 9 * form(0.35), shift=0.5)

    def ours(length, key):
        return js.logdet(key, form(length), shift=0.1, preconditioner=P, method="cg").value

    def plain(length):
        return jnp.linalg.slogdet(dense(length) + 0.1 * jnp.eye(N))[1]

    found = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0)))(0.3, keys(60))
    assert_unbiased(np.transpose(found), np.array(jax.value_and_grad(plain)(0.3)), 1e-4)


@pytest.mark.filterwarnings("ignore:logdet did not converge")  # the assertion shows that too
@pytest.mark.parametrize("form", [np.asarray, pytest.param(matrix_free, marks=pytest.mark.slow)])
def test_logdet_takes_a_preconditioner_of_any_scale_and_drops_a_bad_one(form, key):
    x = np.linspace(0, 10, N)
    K = np.float32(np.exp(-((x[:, None] - x) ** 2)))
    truth = np.linalg.slogdet(K + 0.1 * np.eye(N))[1]
    units = np.float32(np.logspace(-4, 4, N))
    cases = [(c * K, c * 0.1 + 0 * units, 0.05) for c in (1e-10, 1e8, 1e30)]
    for other, shift, most in [*cases, (units[:, None] * K * units, 0.1 * units**2, 20)]:
        P = js.preconditioner(key, form(other), shift=shift)
        found = js.logdet(key, form(K), shift=0.1, preconditioner=P, method="cg")
        assert abs(found.value - truth) <= 3 * found.stderr and found.stderr < most


@pytest.mark.slow
def test_the_slope_of_logdet_survives_a_preconditioner_with_a_far_smaller_shift(key):
    P = js.preconditioner(key, K, shift=1e-5)

    def ours(shift, key):
        return js.logdet(key, K, shift=shift, preconditioner=P, method="cg").value

    slopes = jax.jit(jax.vmap(jax.grad(ours), (None, 0)))(0.1, keys(20))
    assert_unbiased(slopes, np.trace(INVERSE), 1e-4)
    assert slopes.std() < 0.1 * np.trace(INVERSE)


@pytest.mark.slow
def test_the_gradient_of_a_likelihood_is_within_two_percent(key, rng):
    points, y = np.float32(rng.random((3000, 4))), random(rng, 3000)
    D = np.float32(-0.18 * np.log(gaussian_kernel(points)))

    def ours(length, noise):
        A = js.distance_kernel(lambda r2: jnp.exp(-r2 / (2 * length**2)), points)
        how = {"shift": noise, "preconditioner": js.preconditioner(key, A, shift=noise)}
        return y @ js.solve_psd(key, A, y, **how).x + js.logdet(key, A, **how).value

    A = np.exp(-np.float64(D) / 0.18)
    inverse = np.linalg.inv(A + 0.1 * np.eye(3000))
    slope = inverse - np.outer(inverse @ y, inverse @ y)
    true = (slope * A * D).sum() / 0.3**3, np.trace(slope)
    assert_close(jax.jit(jax.grad(ours, (0, 1)))(0.3, 0.1), true, 0.02)


def quadratic(params):
    flat = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(params) if x.dtype.kind == "f"])
    return (jnp.arange(1, len(flat) + 1) * flat**2).sum() / 2


TREES = {
    "dict": {"w": jnp.ones((2, 3)), "b": jnp.ones(())},
    "ragged list": [jnp.ones((2, 3)), jnp.ones(2)],
    "even tuple": (jnp.ones(3), jnp.ones(3)),
    "one array": jnp.ones((2, 3)),
}


@pytest.mark.sampled
@pytest.mark.parametrize("params", TREES.values(), ids=TREES)
def test_a_newton_step_is_a_tree_like_the_parameters(params, key):
    def step(params, start=None):
        H = (js.hessian(quadratic, params) + js.hessian(quadratic, params)) / 2

        def halved(tree):
            return jax.tree.map(lambda x: x / 2, tree)

        slope = jax.grad(quadratic)(params)
        return js.solve_psd(key, H, slope, start=start, preconditioner=halved, method="cg")

    for found in (step(params), jax.jit(step)(params, step(params))):
        assert jax.tree.structure(found.x) == jax.tree.structure(params) and found.converged
        assert_close(found.x, params, 1e-4)


def test_a_complex_tree_stays_complex_and_a_strange_leaf_is_refused(key):
    H = js.hessian(quadratic, {"w": jnp.ones(2)})
    assert_close(js.solve_psd(key, H, {"w": jnp.array([1j, 4])}).x, {"w": np.array([1j, 2])})
    with pytest.raises(ValueError, match=r"b\['z'\] is no part"):
        js.solve_psd(key, H, {"w": jnp.ones(2), "z": jnp.ones(3)})
    with pytest.raises(TypeError, match=r"shift.*H\.ravel"):
        js.solve_psd(key, H, jnp.ones(2), shift={"w": jnp.ones(2)})


def test_a_preconditioner_from_a_bad_step_of_a_fit_does_no_harm(key):
    P = js.preconditioner(key, kernel(), shift=-3.0)
    value, stderr = js.logdet(key, kernel(), shift=0.1, preconditioner=P, method="cg")
    assert abs(value - np.linalg.slogdet(M)[1]) < 4 * stderr < 80


def test_a_list_that_reads_as_an_array_is_one(key):
    params = (jnp.ones(()), jnp.ones(()))
    found = js.solve_psd(key, js.hessian(quadratic, params), (1.0, 4.0)).x
    assert isinstance(found, jax.Array)
    assert_close(found, np.array([1, 2]))


def test_a_step_moves_only_the_variables(key):
    params = {"a": jnp.ones(2), "b": jnp.ones(2)}
    H = js.hessian(quadratic, params, wrt={"a": False, "b": True})
    for fixed, step in ((jnp.ones(2), np.zeros(2)), (None, None)):
        found = js.solve_psd(key, H, {"a": fixed, "b": jnp.array([3.0, 8.0])}).x
        assert_close(found, {"a": step, "b": np.array([1, 2])})


def test_a_step_for_an_nnx_model_is_like_its_gradient(key):
    nnx = flax_nnx()
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))

    def loss(model):
        return ((model(X)[:, 0] - B) ** 2).mean()

    step = js.solve_psd(key, js.hessian(loss, model), nnx.grad(loss)(model)).x
    nnx.update(model, jax.tree.map(jnp.subtract, nnx.state(model), step))
    best = np.linalg.lstsq(np.c_[X, np.ones(N)], B)[0]
    assert_close(np.append(model.kernel[...], model.bias[...]), best, 1e-3)
