"""`precision=` and `dtype=`, and the precision of users' own products."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax

import jsketch as js
from jsketch.matmul import to_error
from tests.helpers import FAMILIES, assert_close, keys, random, with_eigenvalues, with_spectrum

pytestmark = pytest.mark.sampled

CALLS = {
    "apply": lambda k, A, sketch, **how: sketch(k, 8, A.shape[1]).apply(A, 1, **how),
    "approx_matmul": lambda k, A, **how: js.approx_matmul(k, A, A.T, t=8, **how),
    "matmul_factors": lambda k, A, **how: js.matmul_factors(k, A, A.T, t=8, **how)[1],
    "embed": lambda k, A, **how: js.embed(k, A, t=8, **how).points,
    "transform": lambda k, A, sketch, **how: js.embed(k, A, t=8, sketch=sketch).transform(A, **how),
}
calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def stored(key, t, d):
    return js.rademacher(key, t, d).materialize()


def precisions(function, *args, platform="cuda"):
    """Of each product and convolution in the lowered program, the higher of its two."""
    text = jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {next((p for p in ("HIGHEST", "HIGH") if p in line), "DEFAULT") for line in lines}


@pytest.mark.parametrize("sketch", [js.tiled, js.rademacher, js.srht, stored])
@calls
def test_precision_reaches_every_product_and_its_gradient(call, sketch, key):
    def both(A, **how):
        return jax.value_and_grad(lambda A: (call(key, A, sketch=sketch, **how) ** 2).sum())(A)

    A = np.ones((3, 256), np.float32)
    assert precisions(functools.partial(both, precision="default"), A) == {"DEFAULT"}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(both, A) == {"HIGHEST"}


@pytest.mark.parametrize(
    ("value", "expected"),
    [("tensorfloat32", "HIGH"), (lax.Precision.HIGHEST, "HIGHEST"), (("default", "high"), "HIGH")],
)
def test_precision_takes_jaxs_values(value, expected, key):
    apply = functools.partial(js.tiled(key, 1024, 2048).apply, axis=1, precision=value)
    assert precisions(apply, np.ones((128, 2048), np.float32), platform="tpu") == {expected}


def test_precision_may_name_an_algorithm(key):
    preset, A = lax.DotAlgorithmPreset.BF16_BF16_F32_X3, np.ones((128, 2048), np.float32)
    apply = jax.jit(lambda A: js.tiled(key, 1024, 2048).apply(A, 1, precision=preset))
    assert (
        "num_primitive_operations = 3"
        in jax.export.export(apply, platforms=["tpu"])(A).mlir_module()
    )


@pytest.mark.parametrize("sketch", [js.tiled, js.gaussian, js.sparse_sign])
@calls
def test_half_precision_is_summed_in_float32_and_rounded_once(call, sketch, key, rng):
    A, call = (
        jnp.asarray(random(rng, (3, 3000)) + 1, jnp.bfloat16),
        functools.partial(call, key, sketch=sketch),
    )
    true = call(A.astype(np.float32))
    assert call(A).dtype == np.float32
    assert_close(call(A), true)
    found = call(A, precision="default", dtype=jnp.bfloat16)
    assert found.dtype == jnp.bfloat16
    assert_close(found.astype(np.float32), true, 2.0**-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_of_half_precision_data(family, key, rng):
    S, x = family(key, 8, 300), jnp.asarray(random(rng, 300), jnp.bfloat16)
    found, M = jax.grad(lambda x: (S @ x).sum())(x), S.todense()
    assert found.dtype == jnp.bfloat16
    assert_close(found.astype(np.float32), M.sum(0), 2.0**-8)


@pytest.mark.parametrize("container", [np.asarray, jnp.asarray, scipy.sparse.csr_array])
@calls
def test_a_float64_result_is_computed_in_float64(call, container, key, rng, x64):
    A = random(rng, (3, 300))
    found = call(key, container(A), sketch=js.tiled, dtype=np.float64)
    assert_close(found, call(key, np.float64(A), sketch=js.tiled), 1e-13)


@calls
def test_wrong_values_are_refused(call, key):
    call, A = functools.partial(call, key, sketch=js.tiled), np.ones((3, 30), np.float32)
    for value in ("low", 1.5, {}):
        with pytest.raises(ValueError, match=r"precision must be None, 'default'.*; got"):
            call(A, precision=value)
    for dtype in (np.int32, "half precision"):
        with pytest.raises(TypeError, match="dtype must be a floating-point"):
            call(A, dtype=dtype)
    with pytest.raises(TypeError, match="dtype must be complex"):
        call(A * 1j, dtype=np.float32)


@pytest.mark.slow
def test_eps_holds_in_bfloat16_or_is_refused(key, rng, monkeypatch):
    monkeypatch.setattr(to_error, "_SIZING", 0)
    monkeypatch.setattr(to_error, "_SKETCHING", 0)
    X, how = with_spectrum(rng, (20, 20000), 0.5 ** np.arange(20)), {"dtype": jnp.bfloat16}
    for k in keys(5):
        C = js.approx_matmul(k, X, X.T, eps=0.06, sketch=js.tiled, precision="default", **how)
        assert 1e-3 < np.linalg.norm(np.float32(C) - X @ X.T, 2) <= 0.06
    with pytest.raises(ValueError, match=r"bfloat16 rounds too coarsely for eps=0\.01"):
        js.approx_matmul(key, X, X.T, eps=0.01, **how)

    points = random(rng, (10, 2000))
    assert js.distortion(points, js.embed(key, points, eps=0.5, **how).points).relative <= 0.5
    with pytest.raises(ValueError, match="Centre the points"):
        js.embed(key, points + 1000, eps=0.5, **how)


def layer(W, x):
    return jnp.convolve(jnp.tanh(W @ x), W[0], "same", precision=None)


@jax.custom_vjp
def opaque(W, x):
    return W @ x


opaque.defvjp(lambda W, x: (W @ x, (W, x)), lambda kept, y: (jnp.outer(y, kept[1]), kept[0].T @ y))

OPERATORS = {
    "product": lambda W: js.operator(lambda x: W @ x, W.shape),
    "jitted": lambda W: js.operator(jax.jit(lambda x: W @ x), W.shape),
    "linearized": lambda W: js.operator(
        jax.linearize(jax.jit(functools.partial(layer, W)), W[0])[1], W.shape
    ),
    "custom rule": lambda W: js.operator(functools.partial(opaque, W), W.shape),
    "hessian": lambda W: js.hessian(lambda x: (layer(W, x) ** 2).sum(), W[0]),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_users_products_run_at_full_precision(name, rng):
    A = OPERATORS[name](jnp.asarray(random(rng, (6, 6))))
    assert precisions(lambda x: A.H @ (A @ x), np.ones(6, np.float32)) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_is_kept(rng):
    W, x = jnp.asarray(random(rng, (6, 6))), np.ones(6, np.float32)
    named = js.operator(lambda x: jnp.matmul(W, x, precision="default"), W.shape)
    with jax.default_matmul_precision("tensorfloat32"):
        ambient = OPERATORS["hessian"](W)
    assert precisions(lambda x: named.H @ (named @ x), x) == {"DEFAULT"}
    assert precisions(lambda x: ambient @ x, x) == {"HIGH"}


def rounding(M):
    """An operator that rounds what goes into each product to bfloat16, as a TPU would."""

    def product(M):
        return lambda x: M @ lax.reduce_precision(x, 8, 7)

    M = jnp.asarray(M)
    return js.operator(product(M), M.shape, rmatvec=product(M.T))


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("solver", [js.eigh, js.svd])
def test_a_solver_on_a_rounding_operator_ends_and_is_honest(solver, n, key, rng):
    values = 1 / np.arange(1.0, n + 1)
    M = with_eigenvalues(rng, values)
    for tol in (3e-2, 1e-5):
        result = solver(key, rounding(M), 3, tol=tol)
        found, V = (result.w, result.V) if solver is js.eigh else (result.s, result.Vh.T)
        residuals = np.linalg.norm(M @ V - V * found, axis=0)
        assert not result.converged or (residuals <= 2 * tol * found + 2e-5).all()
        assert result.converged or tol < 1e-3
        assert_close(found, values[:3], 3e-2)


@pytest.mark.parametrize("smallest", [0.7, 1e-2])
def test_lstsq_on_a_rounding_operator_is_honest(smallest, key, rng):
    M, b = with_spectrum(rng, (4000, 40), np.geomspace(1, smallest, 40)), random(rng, 4000)
    result, true = js.lstsq(key, rounding(M), b), np.linalg.lstsq(np.float64(M), b)[0]
    assert not result.converged or np.linalg.norm(result.x - true) <= 1e-4 * np.linalg.norm(true)
    assert np.isfinite(result.x).all()
