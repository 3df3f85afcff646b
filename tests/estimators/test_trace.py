import jax
import numpy as np
import pytest

import jsketch as js
from tests.helpers import (
    assert_close,
    assert_rate_at_most,
    assert_unbiased,
    keys,
    random,
    with_eigenvalues,
    with_spectrum,
)

pytestmark = pytest.mark.sampled

INDEX = np.arange(1.0, 201)
SPECTRA = [
    np.linspace(1, 3, 200),
    INDEX**-0.5,
    INDEX**-2,
    0.7**INDEX,
    np.where(INDEX <= 15, 1, 1e-3),
    (-1) ** INDEX / INDEX,
    INDEX**0,
]


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_unbiased_on_a_general_matrix(dtype, rng):
    A = random(rng, (20, 20), dtype) / np.arange(1, 21, dtype=np.float32) + np.eye(
        20, dtype=np.float32
    )
    traces, diagonals = jax.jit(
        jax.vmap(lambda k: (js.trace(k, A, queries=9).value, js.diagonal(k, A, queries=9)))
    )(keys(3000))
    for part in (np.real, np.imag):
        assert_unbiased(part(traces), part(np.trace(A)))
        assert_unbiased(part(diagonals), part(np.diagonal(A)))


@pytest.mark.parametrize("queries", [6, 20, 60])
def test_two_standard_errors_cover_nine_in_ten(queries, rng):
    run = jax.jit(
        jax.vmap(
            lambda k, A: (
                js.trace(k, A, queries=queries),
                js.diagonal(k, A, queries=queries, stderr=True),
            ),
            (0, None),
        )
    )
    for spectrum in [*SPECTRA, np.where(queries // 2 >= INDEX, 1, 1e-3)]:
        A = with_eigenvalues(rng, spectrum)
        trace, diagonal = run(keys(300), A)
        error = abs(trace.value - np.trace(A, dtype=np.float64))
        assert_rate_at_most(error > 2 * trace.stderr, 0.1)
        assert_rate_at_most((abs(diagonal.value - np.diagonal(A)) > 2 * diagonal.stderr)[:, 0], 0.1)
        # Nor is it idly large, unless the error is all rounding.
        assert np.median(trace.stderr) < 6 * np.sqrt(np.mean(error**2)) + 1e-5 * abs(spectrum).sum()


@pytest.mark.parametrize("rank", [0, 1, 9])
def test_exact_below_half_the_budget(rank, key, rng):
    A = with_spectrum(rng, (100, 100), 1 / np.arange(1, 11) * (np.arange(10) < rank))
    assert_close(js.trace(key, A, queries=20).value, np.trace(A), 1e-4, floor=1)
    assert_close(js.diagonal(key, A, queries=20), np.diagonal(A), 1e-4, floor=1)
