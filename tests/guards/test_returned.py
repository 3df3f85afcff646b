"""`converged` is false if the result, as it is returned, fails the equation."""

import jax.numpy as jnp
import numpy as np

import jsketch as js
from tests.helpers import random


def test_a_positive_definite_solution_that_underflows(key, either_path):
    A, b = np.eye(3, dtype=np.float32), np.float32([1, 0, 2])
    assert js.solve_psd(key, A * 1e15, b * 1e-15).converged
    found = js.solve_psd(key, A * 1e25, b * 1e-25)
    assert not found.x.any() and not found.converged


def test_the_direct_svd_of_an_operator_with_a_wrong_adjoint(key, rng):
    A = jnp.asarray(random(rng, (12, 4)))

    def converged(factor):
        operator = js.operator(lambda x: A @ x, A.shape, rmatvec=lambda y: factor * A.T @ y)
        return js.svd(key, operator, 2, method="direct").converged

    assert converged(jnp.float32(1)) and not converged(jnp.float32(1.1))
