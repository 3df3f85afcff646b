"""Operators can be copied and pickled."""

import copy
import functools
import gc
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import jsketch as js
from tests.helpers import assert_close

M = np.float32([[2, 1, 0], [1, 3, 1], [0, 1, 4]])
X = np.float32([0, 1, 3])
SUMS = np.tri(3)


def loss(params, rows):
    return (jax.nn.relu(rows @ params["w"]) ** 2).mean()


def model(w, rows):
    return rows @ w


def error(out, y):
    return ((out - y) ** 2).sum() / 2


def call(name, *args):
    """A jitted function, such as one of jax.numpy, cannot be pickled itself."""
    return getattr(jnp, name)(*args)


DOT, CUMSUM, LOG1P = (functools.partial(call, name) for name in ("dot", "cumsum", "log1p"))


def sums():
    return js.operator(CUMSUM, (3, 3))


def from_lineax():
    return pytest.importorskip("lineax").MatrixLinearOperator(jnp.asarray(M))


OPERATORS = {
    "operator": (lambda: js.operator(functools.partial(DOT, M), (3, 3)), M),
    "algebra": (lambda: (2 * sums().T @ sums() + M).shifted(1), 2 * SUMS.T @ SUMS + M + np.eye(3)),
    "hessian": (lambda: js.hessian(loss, {"w": X}, M), 2 / 3 * M @ M),
    "gauss_newton": (lambda: js.gauss_newton(model, error, X, M, X), M @ M),
    "kernel_operator": (lambda: js.kernel_operator(DOT, np.int32(M)), M @ M),
    "distance_kernel": (lambda: js.distance_kernel(LOG1P, X), np.log1p((X - X[:, None]) ** 2)),
    "scipy": (lambda: sums() + aslinearoperator(M.copy()), SUMS + M),
    "lineax": (lambda: sums() + from_lineax(), SUMS + M),
}


def pickled(A):
    return pickle.loads(pickle.dumps(A))


@pytest.mark.sampled
@pytest.mark.parametrize(("build", "matrix"), OPERATORS.values(), ids=OPERATORS)
def test_a_copy_outlives_its_original(build, matrix):
    copies = [copy.deepcopy(build()), pickled(copy.deepcopy(pickled(build())))]
    gc.collect()
    for A in copies:
        assert_close((jax.jit(lambda A: A @ X)(A), A.H @ X), (matrix @ X, matrix.T @ X))


class Owner:
    def __init__(self):
        self.scale, self.power = 2.0, 1
        self.A = js.operator(self.product, (3, 3))

    def product(self, x):
        return self.scale * jnp.roll(x, self.power)


def test_a_pickle_has_the_values_that_the_operator_was_built_with():
    owner = Owner()
    owner.scale = 5.0
    assert_close(pickled(owner).A @ X, 2 * np.roll(X, 1))
    owner.power = 2
    with pytest.raises(pickle.UnpicklingError, match="does not trace as it did"):
        pickled(owner).A @ X


def test_any_operator_has_a_deep_copy_but_not_a_pickle():
    A = jax.tree.map(jnp.asarray, js.operator(lambda x: M @ x, (3, 3)))
    assert_close(copy.deepcopy(A) @ X, M @ X)
    with pytest.raises(pickle.PicklingError, match="as it was built"):
        pickle.dumps(A)


@pytest.mark.slow
def test_another_process_loads_a_pickle():
    built = [(build(), matrix) for build, matrix in OPERATORS.values()]
    script = """
import pickle, sys, numpy as np
for A, matrix in pickle.load(sys.stdin.buffer):
    np.testing.assert_allclose(A.todense(), matrix, atol=1e-4)
"""
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(built), check=True)
