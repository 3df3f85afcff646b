"""Two batched LAPACK calls at once stop jaxlib 0.10 for good on two cores, so we make none."""

import re

import pytest

from tests.helpers import ROOT, on_cpu, run_python

SOLVES = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np, jsketch as js

key, A = jax.random.key(0), np.random.default_rng(0).standard_normal((256, 60, 20), np.float32)
ridges = jax.jit(jax.vmap(lambda A: [js.lstsq(key, A, A[:, 0]**2, ridge=r).x for r in (0.1, 1.0)]))
others = jax.jit(
    jax.vmap(lambda A: [(js.polar(B), js.nystrom(key, B @ B.T, 2).w) for B in (A, A**2)])
)
for _ in range(60):
    x, _ = jax.block_until_ready((ridges(A), others(A)))
M = A[7]
assert np.allclose(x[1][7], np.linalg.solve(M.T @ M + np.eye(20), M.T @ M[:, 0] ** 2), atol=1e-4)
"""


@pytest.mark.slow
@on_cpu
def test_independent_batched_solves_finish():
    run_python(SOLVES, timeout=240)


def test_only_one_module_calls_lapack():
    calls = re.compile(r"(jnp|lax|jax\.scipy)\.linalg")
    found = {
        path.name
        for path in ROOT.glob("jsketch/**/*.py")
        for line in path.read_text().splitlines()
        if calls.search(line) and ">>>" not in line
    }
    assert found == {"small.py", "rolled.py"}  # the second has only the forms for a TPU
