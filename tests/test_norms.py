import jax
import numpy as np
import pytest
import scipy.sparse

import jsketch as js
from tests.helpers import assert_close, with_spectrum

pytestmark = pytest.mark.sampled

INDEX = np.arange(1.0, 3001)


@pytest.mark.parametrize(
    "s",
    [
        INDEX**0,
        INDEX**-0.5,
        1 / INDEX,
        0.9**INDEX,
        1.0 * (INDEX <= 100),
        np.where(INDEX <= 60, 1, 0.01),
        0 * INDEX,
    ],
    ids=["flat", "slow", "harmonic", "geometric", "rank 100", "floor", "zero"],
)
def test_estimates_are_within_five_percent(s, key):
    A = scipy.sparse.coo_array((s, (np.arange(3000), np.arange(3000))), (3000, 3100))
    top = s[0] or 1
    assert js.nuclear_rank(key, A) == pytest.approx(s.sum() / top, rel=0.05)
    assert js.stable_rank(key, A) == pytest.approx((s**2).sum() / top**2, rel=0.05)


@pytest.mark.slow
def test_gradient_of_the_estimated_nuclear_norm(key, rng):
    """Scaling a singular value moves the norm by as much. The probes add about 1% of noise."""
    A = with_spectrum(rng, (600, 550), INDEX[:550] ** -0.5)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    slopes = np.diagonal(U.T @ jax.grad(lambda A: js.nuclear_norm(key, A))(A) @ Vh.T)
    assert_close(slopes[:5], np.ones(5), 0.03)
    assert slopes @ s == pytest.approx(s.sum(), rel=0.05)
