"""Points that are integers, booleans or pytrees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch as js
from tests.helpers import assert_close, random

slow = pytest.mark.slow
TIMES = 1_700_000_000 + 10 * np.arange(60)
B = np.float32([[2, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 3]])


def gaussian(r2):
    return jnp.exp(-r2 / 200)


def exact(X, Z):
    X, Z = (np.asarray(P).reshape(len(P), -1).astype(object) for P in (X, Z))
    return np.exp(-np.float64(((X[:, None] - Z) ** 2).sum(2)) / 200)


def uses(K):
    ones = np.ones(K.shape[1], np.float32)
    return K @ ones, K.diagonal(), K.T.columns([1]), K.todense()


def of_dense(M):
    return M.sum(1), np.diagonal(M), M.T[:, [1]], M


def test_integers_compare_exactly():
    K = js.kernel_operator(lambda a, b: 1.0 * (a == b), 90_000_000 + np.arange(6))
    assert_close(K.todense(), np.eye(6), 0)


def test_a_dot_of_booleans(rng):
    X = rng.random((7, 3)) < 0.4
    counts = np.float32(X) @ X.T
    assert_close(js.kernel_operator(jnp.dot, X).todense(), counts, 0)
    assert_close(js.kernel_operator(lambda a, b: (a & b).sum(), X).todense(), counts, 0)
    K = js.kernel_operator(lambda a, b: jnp.dot(a > 0, b > 0), X)
    assert_close(K.todense(), np.float32(counts > 0), 0)


def test_booleans_subtract_beside_an_index(rng):
    X, task, B = rng.random((7, 3)) < 0.4, np.arange(7) % 2, jnp.array([[2.0, 1], [1, 3]])
    K = js.kernel_operator(
        lambda a, b: B[a["task"], b["task"]] * abs(a["x"] - b["x"]).sum(), {"x": X, "task": task}
    )
    assert_close(K.todense(), B[task[:, None], task] * (X[:, None] != X).sum(2), 0)


OVERFLOWING = {
    "int32": np.int32([*TIMES[:5], TIMES[0] + 2**16, -(2**31)]),
    "uint8": np.uint8([[0, 3], [9, 250], [16, 3], [255, 255]]),
    "int16, long": np.int16(np.arange(80).reshape(4, 20) % 3 + [[0], [1], [256], [-32768]]),
    "uint32": np.uint32([2**32 - 1, 2**32 - 8, 0, 5]),
}
SQUARES = {
    "power": lambda a, b: jnp.sum((a - b) ** 2),
    "dot": lambda a, b: jnp.vdot(a - b, a - b),
}


@pytest.mark.parametrize(
    ("points", "squares"),
    [
        pytest.param(x, y, marks=[] if (x, y) == ("int32", "power") else slow)
        for x in OVERFLOWING
        for y in SQUARES
    ],
)
def test_integer_arithmetic_does_not_wrap_around(points, squares):
    X = OVERFLOWING[points]
    K = js.kernel_operator(lambda a, b: gaussian(SQUARES[squares](a, b)), X)
    assert_close(K.todense(), exact(X, X))


def test_a_comparison_sees_the_true_difference():
    X = np.uint8([0, 2, 255])
    K = js.kernel_operator(lambda a, b: abs(a - b) < 3, X)
    assert_close(K.todense(), np.float32(abs(np.int32(X)[:, None] - X) < 3), 0)


def test_an_integer_to_a_negative_power():
    K = js.kernel_operator(lambda a, b: 2 ** -abs(a - b), np.arange(3))
    assert_close(K.todense()[0], np.float32([1, 0.5, 0.25]))


def test_integers_that_jax_cannot_hold():
    with pytest.raises(ValueError, match="neither int32 nor float32"):
        js.kernel_operator(jnp.equal, 2**40 + np.arange(3))
    K = js.kernel_operator(lambda a, b: (a - b) / 1e10, 10**10 * np.arange(3))
    assert_close(K.todense(), np.arange(3.0)[:, None] - np.arange(3))


@slow
def test_sparse_integers_stay_integers():
    X = scipy.sparse.csr_array(np.array([[0], [2], [1]]))
    K = js.kernel_operator(lambda a, b: jnp.asarray(B)[a[0], b[0]], X)
    assert_close(K.todense(), B[[0, 2, 1]][:, [0, 2, 1]], 0)


SPREAD = np.concatenate([TIMES[:9], -TIMES[:9], [0, 7, 2**31 - 1, -(2**31)]])
WIDE = np.stack([SPREAD] * 9, 1) // 3
LARGE = {
    "jax": lambda: (jnp.asarray(SPREAD), None),
    "numpy floats with jax": lambda: (TIMES + 0.25, jnp.float32(TIMES[::13])),
    "times": lambda: (jnp.asarray(TIMES), None),
    "numpy": lambda: (SPREAD, None),
    "numpy with jax": lambda: (TIMES, jnp.asarray(TIMES[:7] + 3)),
    "jax with numpy floats": lambda: (jnp.asarray(TIMES), TIMES[:7] + 0.25),
    "integers with floats": lambda: (jnp.asarray(TIMES), jnp.float32(TIMES[::13])),
    "unsigned": lambda: (jnp.asarray(np.uint32(TIMES + 2**31)), None),
    "nanoseconds": lambda: (TIMES[:9] + 1_700_000_000 * 10**9, None),
    "many coordinates": lambda: (jnp.asarray(WIDE), None),
    "many small coordinates": lambda: (jnp.asarray(WIDE % 7), None),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=slow if i > 1 else []) for i, name in enumerate(LARGE)]
)
def test_large_coordinates_keep_their_differences(name):
    X, Z = LARGE[name]()
    found = jax.jit(lambda: uses(js.distance_kernel(gaussian, X, Z)))()
    assert_close(found, of_dense(exact(X, X if Z is None else Z)))


@slow
@pytest.mark.parametrize("wide", [False, True])
def test_traced_integers_in_tiles(wide):
    times = (2**62 if wide else 0) + TIMES[0] + 3 * np.arange(200)

    def total(scale, X):
        return (js.distance_kernel(lambda r2: gaussian(r2 * scale), X) @ jnp.ones(200)).sum()

    with jax.enable_x64(wide), js.work_limit(2**14):
        found = jax.jit(jax.value_and_grad(total))(1.0, times)
    D = (times[:, None] - times) ** 2 / 200
    assert_close(found, (np.exp(-D).sum(), (-D * np.exp(-D)).sum()))


@slow
def test_the_gradient_in_floats_beside_integers():
    Z = np.float32(TIMES[::13])
    slope = jax.grad(lambda Z: js.distance_kernel(gaussian, jnp.asarray(TIMES), Z).todense().sum())
    assert_close(slope(Z), (exact(TIMES, Z) * (TIMES[:, None] - np.float64(Z)) / 100).sum(0), 1e-4)


class Observation(NamedTuple):
    position: np.ndarray
    task: np.ndarray


def multitask(p, q, xp=jnp):
    p, q = (Observation(**x) if isinstance(x, dict) else x for x in (p, q))
    return xp.asarray(B)[p.task, q.task] * xp.exp(-((p.position - q.position) ** 2).sum(-1))


def observations(rng, n):
    return Observation(random(rng, (n, 2)), rng.integers(0, 3, n))


def multitask_matrix(X, Z):
    return multitask(Observation(X.position[:, None], X.task[:, None]), Z, np)


def test_a_point_may_be_a_pytree(rng):
    X, Z = observations(rng, 9), observations(rng, 5)
    found = jax.jit(lambda X, Z: uses(js.kernel_operator(multitask, X, Z)))(X._asdict(), Z)
    assert_close(found, of_dense(multitask_matrix(X, Z)))


@slow
def test_pytrees_in_tiles_solvers_and_gradients(key, rng):
    X, y = observations(rng, 150), random(rng, 150)
    M = np.float64(multitask_matrix(X, X))
    shifted = M + np.eye(150)

    def energy(position):
        return y @ (js.kernel_operator(multitask, X._replace(position=position)) @ y)

    with js.work_limit(2**14):
        K = js.kernel_operator(multitask, X)
        solved = js.solve_psd(key, K, y, shift=1.0, method="cg")
        slopes = jax.grad(energy)(X.position)
    assert_close(solved.x, np.linalg.solve(shifted, y), 1e-3)
    assert_close(js.logdet(key, K, shift=1.0).value, np.linalg.slogdet(shifted)[1], 1e-4)
    L, pivots = js.pivoted_cholesky(key, K, 5)
    assert_close(L[pivots] @ L.T, M[pivots], 1e-4)
    weighted = (np.outer(y, y) * M)[..., None] * (X.position[:, None] - X.position)
    assert_close(slopes, -4 * weighted.sum(1), 1e-4)


def test_a_tuple_is_a_sequence_of_points():
    a, b = np.arange(3.0), np.ones(3)
    assert_close(js.kernel_operator(jnp.dot, (a, b)).todense(), np.float32([[5, 3], [3, 3]]))
    assert js.kernel_operator(lambda p, q: p["x"][0] * q["x"][1], {"x": (a, b)}).shape == (3, 3)
    with pytest.raises(ValueError, match="pass a dict or a named tuple"):
        js.kernel_operator(multitask, (np.ones((3, 2)), a))
    with pytest.raises(ValueError, match=r"one length.*\(3,\), \(2,\)"):
        js.kernel_operator(multitask, {"position": a, "task": [0, 1]})
    with pytest.raises(TypeError, match="kernel_operator"):
        js.distance_kernel(gaussian, {"position": a})
