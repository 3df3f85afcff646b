"""The kernel for a float32 matrix finds the rank and the solution that an SVD does."""

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.kernels.products import least_squares
from jsketch.least_squares import preconditioner
from tests.helpers import assert_close, on_cpu, random, with_spectrum

pytestmark = [on_cpu, pytest.mark.skipif(not js.kernel_status().native, reason="needs the kernels")]
N, D = 90, 45


def kahan(rng):
    """Its pivots in column order are all large, though one singular value is tiny."""
    K = np.sin(1.15) ** np.arange(D)[:, None] * (np.eye(D) - np.cos(1.15) * np.tri(D, k=-1).T)
    return np.linalg.qr(rng.standard_normal((N, D)))[0] @ K


# Each has a gap in its spectrum, at about 1e-6 of the largest value.
MATRICES = {
    "zero": (0, lambda rng: np.zeros((N, D))),
    "a rounded product": (20, lambda rng: random(rng, (N, 20)) @ random(rng, (20, D))),
    "two sets of dummies": (
        D - 1,
        lambda _: np.c_[np.eye(22)[np.arange(N) % 22], np.eye(23)[np.arange(N) % 23]],
    ),
    "Kahan's": (D - 1, kahan),
    "noise on a constant": (1, lambda rng: 1 + 1e-6 * rng.standard_normal((N, D))),
    "a faint second value": (
        2,
        lambda rng: 1 + 1e-5 * np.outer(*(rng.choice([-1, 1], n) for n in (N, D))),
    ),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_rank_and_the_shortest_solution(name, key, rng):
    rank, make = MATRICES[name]
    A, b = np.float32(make(rng)), random(rng, (N, 2))
    found = js.lstsq(key, A, b)
    assert found.converged and found.rank == rank
    U, s, Vh = np.linalg.svd(np.float64(A), full_matrices=False)
    x = Vh[:rank].T / s[:rank] @ (U[:, :rank].T @ b)
    assert_close(found.x, x, 1e-5 * s[0] / s[rank - 1] if rank else 0)


def test_values_in_the_rounding_of_the_largest_do_not_count(key, rng):
    """Each column's noise is above that column's own rounding."""
    assert (
        js.lstsq(key, np.float32(1 + 6e-6 * rng.standard_normal((N, D))), np.ones(N)).rank < D // 2
    )


@pytest.mark.parametrize("seed", [0, 6, 7])
def test_a_spectrum_with_no_gap_leaves_no_residual(seed, key):
    rng = np.random.default_rng(seed)
    A = np.float32(rng.uniform(0, rng.uniform(1, 1.5), (60, 1)) ** np.arange(60))
    found = js.lstsq(key, A, A.sum(1))
    assert found.converged and found.residual_norm < 1e-6 * np.linalg.norm(A.sum(1))


def test_a_large_array_in_either_order(key, rng):
    """Such an array is read where it lies."""
    A, b = with_spectrum(rng, (7000, 40), np.ones(30)), random(rng, 7000)
    for M in (np.ascontiguousarray(A), np.asfortranarray(A)):
        assert_close(js.lstsq(key, M, b).x, np.linalg.lstsq(np.float64(A), b, rcond=1e-5)[0])


@pytest.mark.slow
def test_the_kernels_fallback_gives_the_same_results(rng):
    A, b = with_spectrum(rng, (N, 9), np.ones(6)), random(rng, (N, 2))
    operands = A, b, np.float32(2), np.float32(0)
    plain = preconditioner._in_plain_jax
    native = least_squares.pseudoinverse(*operands, plain)
    others = jax.jit(plain)(*operands)
    assert [(x.shape, x.dtype) for x in native] == [(x.shape, x.dtype) for x in others]
    for at in (0, 1):  # the inverse and the null space, up to a rotation
        assert_close(native[at] @ native[at].T, others[at] @ others[at].T)
    assert native[2] == others[2] == 6
    assert_close(native[4], others[4])
    traced = jax.jit(lambda *xs: least_squares.pseudoinverse(*xs, plain)).trace(*operands)
    for platform in ("cuda", "tpu"):
        assert "@jsketch_" not in traced.lower(lowering_platforms=(platform,)).as_text()
