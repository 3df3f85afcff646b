"""Sizes and methods follow the platform that a program is lowered for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from jsketch.execution import cond, per_platform, platform, while_loop
from tests.helpers import assert_close, gaussian_kernel, keys, on_cpu


@on_cpu
def test_a_form_is_traced_only_for_the_platform_that_needs_it():
    seen = []

    @per_platform
    def sized(x):
        seen.append((platform.current().name, platform.work()))
        return x + 1

    with js.work_limit(2**25):
        traced = jax.jit(jax.vmap(sized)).trace(jnp.ones(4))
    assert traced.lower().compile()(jnp.ones(4)).tolist() == [2] * 4
    assert seen == [("cpu", 2**22)]
    for target in ("cuda", "tpu"):
        traced.lower(lowering_platforms=(target,))
    assert seen[1:] == [("gpu", 2**23), ("tpu", 2**22)]


@on_cpu
def test_the_default_device_decides_the_platform(monkeypatch):
    device = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(None):
        assert platform.work() == 2**28 and not platform.on_one_cpu()
    for choice in ("cpu", device):
        with jax.default_device(choice):
            assert platform.work() == 2**22 and platform.on_one_cpu()


@on_cpu
def test_a_sweep_runs_on_the_default_devices_backend(key, monkeypatch):
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend else [])
    with jax.default_device("cpu"):
        js.experiments.sweep(key, lambda key, t: 1.0 / t, [2, 4], trials=2)


@on_cpu
def test_an_exported_lstsq_iterates_where_it_has_no_exact_kernel(key):
    loss = jax.grad(lambda A: js.lstsq(key, A, A[:, 0] ** 2).x.sum())
    traced = jax.jit(loss).trace(jnp.ones((50_000, 100)))
    cpu, gpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert "_by_plain_cg" in gpu and "_by_plain_cg" not in cpu


@pytest.mark.parametrize("steps", [0, 3, 4, 9])
def test_a_strided_loop_gives_the_same_result(steps):
    def going(i):
        return i < steps

    def run(i):
        i = while_loop(going, lambda i: i + 1, i, stride=4)
        return cond(i > 3, lambda: i, lambda: -i, cheap=True)

    with platform.changed(name="gpu"):
        assert jax.jit(run)(0) == (steps if steps > 3 else -steps)
        names = [e.primitive.name for e in jax.make_jaxpr(run)(0).eqns]
    assert names.count("while") == 1 and "cond" not in names


@pytest.mark.slow
def test_an_accelerator_takes_the_pivots_and_steps_of_a_cpu(key, rng):
    K = np.float32(gaussian_kernel(rng.random((700, 2))))
    with platform.changed(name="gpu"):
        solved = js.solve_psd(key, K, K[0], shift=0.1, method="cg")
        value, stderr = js.logdet(key, K, shift=0.1, method="cg")
        pivots = js.pivoted_cholesky(key, K, 12).pivots
    M = np.float64(K) + 0.1 * np.eye(700)
    assert solved.converged and abs(value - np.linalg.slogdet(M)[1]) <= 5 * stderr
    assert_close(M @ solved.x, K[0], 1e-4)
    np.testing.assert_array_equal(pivots, js.pivoted_cholesky(key, K, 12).pivots)


def test_an_accelerator_mends_the_hard_items_of_a_batch_in_groups(key, rng):
    A = rng.standard_normal((24, 30, 6), np.float32)
    A[[1, 2, 17], :, 0] /= 1000
    with platform.changed(name="gpu"):
        found = js.polar(A)
    U, _, Vh = np.linalg.svd(np.float64(A), full_matrices=False)
    assert_close(found, U @ Vh, 1e-3)


def test_the_limit_changes_no_result(rng):
    A = rng.standard_normal((3000, 20), np.float32)
    sketched = jax.vmap(lambda key: js.gaussian(key, 50, 3000) @ A)
    with js.work_limit(4096):
        found = sketched(keys(2))
    assert_close(found, sketched(keys(2)))
    with pytest.raises(ValueError, match="entries must be"):
        js.work_limit(10)
