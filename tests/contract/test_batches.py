"""Leading batch axes, and what one hard item may do to the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch as js
from tests.contract.cases import each
from tests.helpers import assert_close, keys, random, with_spectrum

pytestmark = pytest.mark.sampled

# Each maps (key, A, b) to arrays, and says whether A is to be positive definite.
CALLS = {
    "svd": (lambda key, A, b: js.svd(key, A, 2).todense(), False),
    "svd by gram": (lambda key, A, b: js.svd(key, A, 2, method="gram").s, False),
    "svd by lanczos": (lambda key, A, b: js.svd(key, A, 2, method="lanczos").s, False),
    "pca": (lambda key, A, b: js.pca(key, A, 2).spread, False),
    "eigh": (lambda key, A, b: js.eigh(key, A, 2).w, True),
    "polar": (lambda key, A, b: js.polar(A), False),
    "polar by steps": (lambda key, A, b: js.polar(A, iters=4), False),
    "lstsq": (lambda key, A, b: js.lstsq(key, A, b).x, False),
    "solve_psd": (lambda key, A, b: js.solve_psd(key, A, b).x, True),
    "solve_psd by cg": (lambda key, A, b: js.solve_psd(key, A, b, method="cg").x, True),
    "logdet": (lambda key, A, b: js.logdet(key, A).value, True),
    "spectral_norm": (lambda key, A, b: js.spectral_norm(key, A), False),
    "nuclear_norm": (lambda key, A, b: js.nuclear_norm(key, A), False),
}
each_call = pytest.mark.parametrize("name", CALLS)


def stack(rng, count, definite):
    A = np.stack([with_spectrum(rng, (60, 44), 0.95 ** np.arange(44)) for _ in range(count)])
    A = A.mT @ A if definite else A
    return A, random(rng, A.shape[:2])


@each_call
def test_batch_axes_give_each_item_its_own_result(name, key, rng):
    call, definite = CALLS[name]
    A, b = stack(rng, 6, definite)
    found = call(key, A.reshape(2, 3, *A.shape[1:]), b.reshape(2, 3, -1))
    alone = np.array([call(key, *item) for item in zip(A, b, strict=True)])
    assert_close(found, alone.reshape(2, 3, *alone.shape[1:]), 1e-4)


@each_call
def test_an_empty_batch_gives_empty_results(name, key, rng):
    call, definite = CALLS[name]
    A, b = stack(rng, 1, definite)
    one = jax.eval_shape(call, key, A[0], b[0])
    found = call(key, A[None, :0], b[None, :0])
    assert (found.shape, found.dtype) == ((1, 0, *one.shape), one.dtype)


@pytest.mark.slow
@each(large=True)
def test_an_empty_vmap_gives_empty_results(case, shape, key):
    A = case.matrix(shape)
    one = jax.eval_shape(case.call, key, A)

    @jax.jit
    def both(keys, stack):
        over_keys = jax.vmap(case.call, (0, None))(keys, A)
        found, pull = jax.vjp(jax.vmap(lambda A: case.call(key, A)), stack)
        return over_keys, found, *pull(found)

    *found, slope = both(keys(0), A[None][:0])
    assert [(x.shape, x.dtype) for x in found] == [((0, *one.shape), one.dtype)] * 2
    assert slope.shape == (0, *A.shape)


@pytest.mark.slow
def test_an_empty_batch_of_points(key, rng):
    A, none = random(rng, (9, 8)), np.empty((0, 4, 8), np.float32)
    fit = js.pca(key, A, 2)
    for points in (none, none[:, 0]):
        Z = fit.transform(points)
        assert Z.shape == js.embed(key, A, t=2).transform(points).shape == (*points.shape[:-1], 2)
        assert fit.inverse_transform(Z).shape == points.shape
    assert (js.srht(key, 3, 4) @ none).shape == (0, 3, 8)
    assert js.hadamard(none).shape == none.shape
    assert not jax.grad(lambda w: js.sketched_dot(key, none, w, t=2).sum())(A.T).any()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["axes", "vmap", "vmap of operators"])
def test_a_batch_of_preconditioners(how, key, rng):
    A, b = stack(rng, 2, True)
    form = (lambda A: js.operator(A.dot, A.shape)) if "operators" in how else lambda A: A

    def build(A):
        return js.preconditioner(key, form(A), shift=0.1)

    def solve(A, b, P):
        options = {"shift": 0.1, "preconditioner": P, "method": "cg"}
        return js.solve_psd(key, form(A), b, **options).x, js.logdet(key, form(A), **options)

    mapped = (lambda fn: fn) if how == "axes" else jax.vmap
    x, (value, stderr) = mapped(solve)(A, b, mapped(build)(A))
    M = np.float64(A + 0.1 * np.eye(44))
    assert_close(x, np.linalg.solve(M, b[..., None])[..., 0], 1e-4)
    assert (abs(value - np.linalg.slogdet(M)[1]) <= 5 * stderr + 1e-3).all()


@each_call
def test_a_singular_and_a_nan_item_change_no_other(name, key, rng):
    call, definite = CALLS[name]
    A, b = stack(rng, 5, definite)
    jitted = jax.jit(call)
    clean = np.asarray(jitted(key, A, b))
    A[1], A[3, 2, 2] = 1, np.nan
    found = np.asarray(jitted(key, A, b))
    np.testing.assert_array_equal(found[::2], clean[::2])
    assert np.isnan(found[3]).any()
    if name in ("svd", "lstsq"):
        assert_close(found[1], A[1] if name == "svd" else np.full(44, b[1].mean() / 44))


@pytest.mark.parametrize("name", ["svd by gram", "polar", "lstsq", "solve_psd", "logdet"])
def test_the_gradient_of_a_batch_is_that_of_each_item(name, key, rng):
    call, definite = CALLS[name]
    A, b = stack(rng, 2, definite)
    gradient = jax.jit(jax.grad(lambda A, b: jnp.sin(call(key, A, b)).sum()))
    assert_close(gradient(A, b)[1], gradient(A[1], b[1]), 1e-3)


def test_only_the_hard_item_reports_the_fallback(key, rng):
    A = np.stack([with_spectrum(rng, (300, 80), r ** np.arange(80)) for r in (0.9, 0.05, 0.9)])
    found, stats = js.svd(key, A, 4, method="gram", return_stats=True)
    assert stats.used("gram").tolist() == [True, False, True] and found.converged.all()
    assert_close(found.s, np.linalg.svdvals(A)[:, :4])


def test_a_start_and_a_shift_carry_the_batch_axes(key, rng):
    A, b = stack(rng, 3, True)
    earlier = js.eigh(key, A, 2)
    for start in (earlier, earlier.V):
        assert_close(js.eigh(key, A, 2, start=start, method="lanczos").w, earlier.w, 1e-3)
    shift = rng.uniform(0.1, 2, b.shape).astype(np.float32)
    M = np.float64(A + shift[..., None] * np.eye(44))
    B = np.stack([b, b**2], -1)
    assert_close(js.solve_psd(key, A, B, shift=shift).x, np.linalg.solve(M, B), 1e-4)
    assert_close(js.logdet(key, A, shift=shift).value, np.linalg.slogdet(M)[1], floor=44)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, "matrix-free"])
@pytest.mark.slow
def test_an_iteration_takes_a_vector_as_its_shift(container, key, rng):
    (A,), (b,) = stack(rng, 1, True)
    shift = np.geomspace(0.01, 10, 44, dtype=np.float32)
    given = js.operator(jnp.asarray(A).dot, A.shape) if isinstance(container, str) else container(A)
    M = np.float64(A + np.diag(shift))
    assert_close(
        js.solve_psd(key, given, b, shift=shift, method="cg").x, np.linalg.solve(M, b), 1e-4
    )
    value, stderr = js.logdet(key, given, shift=shift, method="cg")
    assert abs(value - np.linalg.slogdet(M)[1]) <= 5 * stderr
    slope = jax.grad(lambda shift: js.logdet(key, given, shift=shift, method="direct").value)(shift)
    assert_close(slope, np.linalg.inv(M).diagonal(), 1e-4)


def test_a_batch_of_fits_transforms_its_own_points_or_shared_ones(key, rng):
    A, _ = stack(rng, 3, False)
    fits = jax.vmap(lambda A: js.pca(key, A, 2, whiten=True))(A)
    one = js.pca(key, A[2], 2, whiten=True)
    assert_close(fits.transform(A)[2], one.transform(A[2]), 1e-4)
    assert_close(fits.transform(A[0])[2], one.transform(A[0]), 1e-4)
    Z = fits.transform(A)
    assert_close(fits.inverse_transform(Z)[2], one.inverse_transform(Z[2]), 1e-4)
    embeddings = jax.vmap(lambda key, A: js.embed(key, A, t=5))(keys(3), A)
    assert_close(embeddings.transform(A), embeddings.points)


A = np.ones((3, 4, 4), np.float32)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: js.svd(key, A, error=0.1), "error= could give each"),
        (lambda key: js.pca(key, A, variance=0.9), "variance= could give each"),
        (lambda key: js.lstsq(key, A, A[0, 0]), r"b must have shape \(3, 4\).*got \(4,\)"),
        (lambda key: js.logdet(key, A, shift=np.ones(3)), r"shift must have shape \(3, 4\)"),
        (lambda key: js.svd(key, A[0], 1, start=js.svd(key, A, 1)), "must be one result"),
        (lambda key: js.svd(key, A, 1, start=js.svd(key, A[0], 1)), "a batch of results"),
        (lambda key: js.logdet(key, A[0], shift=np.ones(3)), r"vector of shape \(4,\)"),
        (lambda key: js.svd(key, A, 1, start=A[0]), "start must have shape"),
        (lambda key: js.pca(key, A, 1).transform(A[:2]), "batch of fits"),
        (lambda key: js.polar(A[:, :0]), "empty axis"),
        (
            lambda key: js.solve_psd(key, A, A, preconditioner=js.preconditioner(key, A[:2])),
            r"a batch of the shape \(3, 4, 4\)",
        ),
    ],
)
def test_wrong_batches_are_refused(call, message, key):
    with pytest.raises(ValueError, match=message):
        call(key)
