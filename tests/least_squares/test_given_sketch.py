"""`lstsq` with a sketch of the user's, good or poor, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch as js
from tests.helpers import assert_close, matrix_free, random, with_spectrum

N, D, T = 200, 12, 48


def problem(rng, kind="plain"):
    A = with_spectrum(rng, (N, D), np.logspace(0, -3 if kind == "ill" else -1, D))
    if kind == "heavy":
        A[:4] *= 1e3
    if kind == "deficient":
        A[:, 0] = A[:, 1]
    A = A.T.copy() if kind == "wide" else A
    b = random(rng, len(A))
    return A, b, np.linalg.lstsq(np.float64(A), np.float64(b))[0]


def first_rows(G, count):
    return G * (np.arange(T) < count)[:, None]


POOR = {
    "zero": lambda G: 0 * G,
    "repeated rows": lambda G: np.tile(G[:2], (T // 2, 1)),
    "misses rows": lambda G: G * (np.arange(N) >= 4),
    "barely enough": lambda G: first_rows(G, D),
    "too few": lambda G: G[: D - 2],
    "huge": lambda G: G * 1e20,
    "tiny": lambda G: G * 1e-20,
    "graded rows": lambda G: G * np.logspace(-15, 15, T)[:, None],
    "graded columns": lambda G: G * np.logspace(-15, 15, N),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "ill", "heavy", "deficient", "wide"])
def test_no_sketch_gives_a_wrong_answer(kind, key, rng):
    A, b, x = problem(rng, kind)
    G = random(rng, (T, N))
    assert js.lstsq(key, A, b, sketch=js.as_sketch(G)).converged
    for spoil in POOR.values():
        found = js.lstsq(key, A, b, sketch=js.as_sketch(spoil(G)))
        assert found.rank == np.linalg.matrix_rank(np.float64(A))
        assert_close(found.x, x, 1e-3 if kind in ("ill", "heavy") else 2e-5)


def test_a_sketch_of_too_low_a_rank_is_reported_and_does_no_harm(key, rng):
    A, b, x = problem(rng)
    found = js.lstsq(key, A, b, sketch=js.as_sketch(first_rows(random(rng, (T, N)), D - 2)))
    assert not found.converged
    assert_close(found.x, x, 2e-5)


@pytest.mark.slow
def test_a_smaller_sketch_takes_more_products(key, rng):
    A, b, x = problem(rng)
    runs = [js.lstsq(key, A, b, t=t, return_stats=True) for t in (D + 4, 16 * D)]
    for found, stats in runs:
        assert found.converged and stats.used("sketch_and_precondition")
        assert_close(found.x, x, 2e-5)
    assert runs[0][1].products > runs[1][1].products


@pytest.mark.slow
@pytest.mark.parametrize("form", [jnp.asarray, scipy.sparse.csr_array, matrix_free])
def test_a_family_is_the_sketch_that_it_makes_from_the_key(form, key, rng):
    """The matrix is too large to be factored whole, and there is a ridge."""
    A, b = random(rng, (3000, 80)), random(rng, (3000, 2))
    x = np.linalg.solve(np.float64(A).T @ A + 500 * np.eye(80), np.float64(A).T @ b)
    found = js.lstsq(key, form(A), b, ridge=500.0, sketch=js.srht, t=300)
    assert found.converged
    assert_close(found.x, x)
    same = js.lstsq(key, form(A), b, ridge=500.0, sketch=js.srht(key, 300, 3000))
    assert np.array_equal(same.x, found.x)


@pytest.mark.slow
def test_the_solution_has_no_derivative_in_the_sketch_and_nan_spoils_it(key, rng):
    A, b, _ = problem(rng)
    G = random(rng, (T, N))
    assert not jax.grad(lambda G: js.lstsq(key, A, b, sketch=js.as_sketch(G)).x.sum())(G).any()
    assert not js.lstsq(key, A, b, sketch=js.as_sketch(G * np.nan)).converged


def test_wrong_arguments(key):
    A, b, S = np.ones((9, 2)), np.ones(9), js.srht(key, 4, 9)
    for options, error, text in [
        ({"sketch": js.srht(key, 4, 8)}, ValueError, r"\(t, 9\).*\(4, 8\)"),
        ({"sketch": S, "t": 5}, ValueError, r"\(5, 9\).*\(4, 9\)"),
        ({"sketch": np.ones((4, 9))}, TypeError, "as_sketch"),
        ({"sketch": S, "eps": 0.1}, ValueError, "S @ A"),
        ({"t": 0}, ValueError, "at least 1"),
        ({"t": 4.0}, TypeError, "integer"),
        ({"t": 2**31 - 1}, ValueError, "limit"),
    ]:
        with pytest.raises(error, match=text):
            js.lstsq(key, A, b, **options)
