"""The checks of the search with a cap, each on the input that it exists for."""

import jax
import jax.numpy as jnp
import numpy as np

import jsketch as js
from jsketch.inputs import Sparse
from jsketch.linalg.lanczos import LanczosResult, Plan
from jsketch.operators import DenseOperator, SparseOperator
from jsketch.operators.centered import Centered
from jsketch.operators.derived import Scaled
from jsketch.operators.frobenius import squared_norm
from jsketch.spectral.methods.check import Decomposition, Triplets, from_right_vectors
from jsketch.spectral.rank import rounds
from jsketch.stats import tally
from tests.helpers import assert_close

N, K = 40, 3
AXES = np.eye(N, K, dtype=np.float32)


@jax.jit
def _ended(A, V, total, count, error):
    task = rounds.Task(Scaled(DenseOperator(A), jnp.float32(1)), total, error, jnp.float32(1e-3))
    zero = jnp.int32(0)
    nothing = rounds.Ranked(Decomposition(Triplets(*[None] * 4), False, tally("lanczos", 0)), zero)
    last = rounds._Round(True, zero, zero, zero, zero, zero, None, nothing)
    pairs = LanczosResult(None, V, None, zero, jnp.bool(True), None, count)
    plan = Plan(K, 1, K, 2 * K, 1)
    found, rank = rounds._end_of_round(jax.random.key(0), task, last, pairs, plan, 9).result
    return found.converged, rank


def ended(s, error, V=AXES, count=K):
    """Whether a round that ends with the vectors V of diag(s) has converged, and its rank."""
    s = np.float32(np.pad(s, (0, N - len(s))))
    converged, rank = _ended(np.diag(s), V, (s**2).sum(), np.int32(count), np.float32(error))
    return bool(converged), int(rank)


def test_a_remainder_that_rounding_hides_in_the_difference_is_measured():
    """In float32, 1 + 2e-8 − 1 is zero, but a rank of one leaves an error of 1.4e-4."""
    s = [1, 0, 0, 1e-4, 1e-4]
    assert ended(s, 1e-4)[1] > K
    assert ended(s, 2e-4) == (True, 1)


def test_the_remainder_is_measured_until_the_rank_is_sure():
    """The 32 probes of the first block cannot tell a remainder from one that is 4% larger."""
    assert ended([1, 0, 0, 1e-3], 1.02e-3) == (True, 1)


def test_triplets_out_of_order_hide_no_part_of_the_error():
    """Sorting cuts the third value from 1e-3 to 1e-4, and the rest of it must still count."""
    assert ended([1, 1e-4, 1e-3], 9.6e-4)[1] > 1


def test_a_round_vouches_only_for_the_pairs_that_it_tested():
    assert ended([1, 0.9, 0.8], 0.1) == (True, 3)
    assert ended([1, 0.9, 0.8], 0.1, count=2) == (False, 3)


def test_a_round_fails_with_an_inaccurate_triplet():
    V = AXES.copy()
    V[[0, 5], 0] = np.cos(0.05), np.sin(0.05)
    assert ended([1, 0.9, 0.8], 0.1, V) == (False, 3)


def test_a_round_fails_with_values_that_squares_cannot_resolve():
    assert ended([1, 1e-3, 1e-3], 1e-4) == (False, 3)


def test_a_deflated_vector_passes_no_residual_on_to_far_smaller_values(key):
    A = Scaled(DenseOperator(np.diag(np.float32([1, 1e-2, 0]))), np.float32(1))
    V = np.float32([[1, -1e-3], [1e-3, 1], [0, 0]])
    locked = jax.jit(lambda V: rounds._locked(key, A, from_right_vectors(key, A, V), 1))(V)
    assert abs(locked[1, 0]) <= 1e-3 * 1e-2


def test_the_direct_method_notices_a_wrong_adjoint(key):
    A = js.operator(lambda x: x, (3, 3), rmatvec=lambda y: 2 * y)
    result, stats = js.svd(key, A, error=0.1, max_k=3, return_stats=True)
    assert not result.converged and not stats.converged


def test_a_traced_sparse_norm_adds_duplicates_and_does_not_cancel():
    """A constant column with one gap has a variance of 1/n of its mean square."""
    n = 4000

    @jax.jit
    def centred_norm(values, rows):
        A = SparseOperator(Sparse(values, rows, 0 * rows, (n, 1)))
        return squared_norm(Centered(A, None), 1.0)

    values, rows = np.full(n, 0.7, np.float32), np.arange(n, dtype=np.int32)
    for last in (n, 0):  # a position past the end is not stored, and the first is a duplicate
        rows[-1] = last
        column = np.bincount(rows, values)[:n]
        assert_close(centred_norm(values, rows), n * np.pad(column, (0, n - len(column))).var())
