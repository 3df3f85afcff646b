"""Every function under JAX's transformations, and lowered for accelerators."""

import contextlib
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from jsketch.execution import SCAN_KEEPS_RULES, platform
from tests.contract.cases import CASES, ELSEWHERE, SMALL, each
from tests.helpers import assert_close, keys

pytestmark = pytest.mark.sampled


def scalar(case, key):
    def loss(A):
        out = jnp.ravel(case.call(key, A))
        return (out * jnp.cos(jnp.arange(out.size))).sum().real

    return loss


def test_every_public_function_is_in_the_table():
    functions = {name for name in js.__all__ if name.islower()}
    assert functions <= {case.name for case in CASES} | ELSEWHERE


@pytest.mark.runs_nothing
@each(lambda case: case.reaches, large=True)
def test_the_table_reaches_each_method(case, shape, key, x64):
    called = set()
    jax.clear_caches()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_name))
    try:
        case.call(key, case.matrix(shape, np.float64))
    finally:
        sys.setprofile(None)
    assert (case.reaches in called) == (shape == case.shapes[-1])
    assert case.reaches == "preconditioned_cg" or "preconditioned_cg" not in called


@each(large=True)
def test_vmap_over_keys_and_data_matches_a_loop(case, shape):
    batch, data = keys(2), np.stack([case.matrix(shape, seed=seed) for seed in range(2)])
    nested = jax.jit(jax.vmap(jax.vmap(case.call, (None, 0)), (0, None)))(batch, data)
    assert_close(nested, np.array([[case.call(k, A) for A in data] for k in batch]), 1e-3)


@pytest.mark.runs_nothing
@each(large=True)
def test_a_vmap_has_a_gradient_whatever_it_maps(case, shape, key):
    A = case.matrix(shape)
    for axes, arguments in (((0, None), (keys(2), A)), ((None, 0), (key, np.stack([A, A])))):
        mapped = jax.jit(jax.vmap(lambda key, A: scalar(case, key)(A), axes))
        slope = jax.eval_shape(jax.grad(lambda *both, f=mapped: f(*both).sum(), 1), *arguments)
        assert slope.shape == arguments[1].shape


@each(large=True)
def test_derivatives_to_second_order_match_finite_differences(case, shape, key, x64):
    """On a decaying spectrum and a flat one, and in both modes."""
    direction = case.matrix(shape, np.float64, seed=1)
    if shape != SMALL and not case.twice:
        with pytest.raises(NotImplementedError, match="only first derivatives"):
            jax.eval_shape(jax.hessian(scalar(case, key)), direction)
        return
    loss, step = scalar(case, key), 1e-5
    in_a_scan = case.name.startswith(("subspace_iteration", "block_krylov")) and shape != SMALL
    if (in_a_scan or case.name == "power steps from a start") and not SCAN_KEEPS_RULES:
        with pytest.raises(NotImplementedError, match="Differentiation rule"):
            jax.eval_shape(jax.grad(lambda A: jax.grad(loss)(A).sum()), direction)
        return

    def slope(A):
        value, gradient = jax.value_and_grad(loss)(A)
        return jnp.vdot(gradient, direction), value

    @jax.jit
    def everything(A):
        (first, value), second = jax.value_and_grad(slope, has_aux=True)(A)
        return value, first, jnp.vdot(second, direction), jax.jvp(loss, (A,), (direction,))[1]

    for A in (case.matrix(shape, np.float64, flat=flat) for flat in (False, True)):
        if not case.twice:  # single nodes have no second derivative where they repeat
            A += np.diag(np.linspace(0, 0.02, len(A)))
        value, first, second, forward = everything(A)
        above, below = everything(A + step * direction), everything(A - step * direction)
        assert_close(forward, first, 1e-6, floor=1e-3)
        assert np.isfinite(second)
        if case.smooth and not case.is_noisy(shape):
            for i, derivative in enumerate((first, second)):
                difference = (above[i] - below[i]) / (2 * step)
                assert_close(derivative, difference, 1e-3, floor=1e-3 * abs(value))


@each(large=True)
def test_gradients_are_finite_on_degenerate_data_and_at_extreme_scales(case, shape, key):
    gradient = jax.jit(jax.grad(scalar(case, key)))
    for A in (np.zeros(shape), np.ones(shape), np.eye(*shape)):
        assert np.isfinite(gradient(case.adapt(A.astype(np.float32)))).all()
    A, far = case.matrix(shape), 2.0 ** (66 if case.degree in (0, 1) else 33)
    for scale in () if case.degree is None else (far, 1 / far):
        rescaled = np.float64(gradient(A * np.float32(scale))) / scale ** (case.degree - 1)
        assert_close(rescaled, gradient(A), 1e-2)


@each(lambda case: case.smooth and case.name != "as_sketch")  # a sketch is real
def test_complex_gradients_match_finite_differences(case, shape, key, x64):
    A, direction = (case.matrix(shape, np.complex128, seed) for seed in range(2))
    both = jax.jit(jax.value_and_grad(scalar(case, key)))
    slope = (both(A + 1e-6 * direction)[0] - both(A - 1e-6 * direction)[0]) / 2e-6
    assert_close((both(A)[1] * direction).sum().real, slope, 1e-4, floor=1e-3)


@pytest.mark.runs_nothing
@pytest.mark.parametrize("target", ["cuda", "tpu"])
@each(large=True)
def test_lowers_for_accelerators_at_full_precision(case, shape, target, key):
    exported = jax.export.export(jax.jit(case.call), platforms=[target])(key, case.matrix(shape))
    text = exported.mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [name for name in targets if re.search("jsketch|callback|lapack", name)]
    # These cases multiply the results once themselves. Every other product must ask for precision.
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    ours = case.name not in (
        "matmul_factors",
        "subspace_iteration",
        "subspace step from a start",
        "subspace_iteration from a sketch",
        "block_krylov",
        "block_krylov from a sketch",
        "pivoted_cholesky",
    )
    assert sum("HIGHEST" not in line for line in products) <= (not ours)


@each(large=True)
def test_an_accelerators_form_has_the_same_value_and_gradient(case, shape, key):
    both, A = jax.jit(jax.value_and_grad(scalar(case, key))), case.matrix(shape)
    for device in ("gpu", "tpu"):
        with platform.changed(name=device):
            found = both(A)
        assert_close(found, both(A), 10 * case.agreement(shape), floor=1e-2)


@each(lambda case: case.keyed)
def test_legacy_and_typed_keys_agree(case, shape):
    A = case.matrix(shape)
    assert_close(case.call(jax.random.PRNGKey(7), A), case.call(jax.random.key(7), A), 1e-6)


@pytest.mark.runs_nothing
@each(lambda case: case.keyed)
def test_an_integer_seed_is_refused_with_the_fix(case, shape):
    with pytest.raises(TypeError, match=r"jax\.random\.key\(3\)"):
        case.call(3, case.matrix(shape))


@contextlib.contextmanager
def careful_settings():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
    ):
        yield


@each(large=True)
def test_jax_settings_change_nothing(case, shape, key):
    """With `disable_jit` as well, and on rank one, where factorisations fail and fall back."""
    matrices = case.matrix(shape), case.adapt(np.ones(shape, np.float32))
    expected = [case.call(key, A) for A in matrices]
    with careful_settings(), jax.disable_jit():
        found = [case.call(key, A) for A in matrices]
    assert_close(found, expected)


@each(large=True)
def test_jax_settings_change_no_derivative(case, shape, key):
    A = jnp.asarray(case.matrix(shape))

    def gradient(A):
        out, pull = jax.vjp(lambda A: case.call(key, A), A)
        return pull(out)[0]

    with careful_settings():
        found = gradient(A)
        jax.jit(gradient).lower(A)
    assert_close(found, gradient(A))


def test_jax_settings_change_nothing_outside_the_table(key):
    A = np.cos(np.arange(48, dtype=np.float32) ** 2).reshape(8, 6)
    x = jnp.asarray(A[0])

    def everything():
        S, fit, state = (
            js.srht(key, 4, 8),
            js.pca(key, A, 2, whiten=True),
            js.streaming_svd(key, (8, 6), 1),
        )
        H, found = js.hessian(lambda x: (x**4).sum(), x), js.svd(key, A, 2)
        results = js.experiments.sweep(key, lambda _, t: t, [2, 4], trials=2)
        return [
            js.sketch_size(key, A, eps=0.5),
            js.approx_matmul(key, A, A.T, eps=0.5),
            js.embed(key, A, t=2).transform(A),
            js.sketch_stream(S, [A[:3], A[3:]]),
            js.unsketch_tree(S, js.sketch_tree(S, [A[:, 0]]), [A[:, 0]]),
            js.experiments.synthetic_matrix(key, (4, 3), [2.0, 1.0]),
            (S.columns(1, 6).materialize() @ A.T, A.T @ S.T, S.todense()),
            (H @ A.T, A @ H, H.todense(), H.H.todense(), js.operator(jnp.cumsum, (6, 6)) @ A.T),
            (fit.inverse_transform(fit.transform(A)), fit.explained_variance),
            (found.pinv(), found.residual, js.eigh(key, H, 1).residual),
            state.update(A, 0).merge(state).result().error,
            (results.median, results.failure_rate(3.0)),
        ]

    with careful_settings():
        found = everything()
    assert_close(found, everything())
