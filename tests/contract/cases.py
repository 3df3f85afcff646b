"""One line for each public function. The tests beside this walk them all through the contract."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jsketch as js
from jsketch.settings import isolated
from tests.helpers import FAMILIES, with_spectrum

SMALL, LARGE = (8, 6), (64, 40)  # most functions are direct on one, and can iterate on the other


@dataclasses.dataclass(frozen=True)
class Case:
    """
    Attributes:
        call: `(key, A) -> arrays` that do not depend on a choice of basis.
        exact: the right answer for a NumPy matrix, on shapes as small as `SMALL`.
        degree: scaling A by c scales the result by c**degree.
    """

    name: str
    call: Callable
    exact: Callable | None = None
    degree: int = 1
    psd: bool = False  # takes a positive semidefinite matrix
    iterates: bool = False  # takes another route on `LARGE`
    operators: bool = True
    keyed: bool = True
    smooth: bool = True  # its derivative is that of the result at a fixed key
    twice: bool = True  # has second derivatives on `LARGE`
    noisy: bool = False  # on `LARGE`, each container and each derivative has an estimate of its own

    def agreement(self, shape):
        """Between containers. For `logdet`, five standard errors of 16 probes with unit spread."""
        return 5 * (2 / (16 * shape[0])) ** 0.5 if self.noisy and shape == LARGE else 1e-3

    def matrix(self, shape=SMALL, dtype=np.float32, seed=0):
        A = with_spectrum(np.random.default_rng(seed), shape, 0.7 ** np.arange(min(shape)), dtype)
        # Definite, so that a finite difference stays among the semidefinite matrices.
        return self.adapt(A) + np.eye(len(A), dtype=dtype) / 50 if self.psd else A

    def adapt(self, A):
        return A @ A.conj().T if self.psd else A


def other(A, columns=3):
    """A fixed second factor, in single precision so that it widens nothing."""
    return np.cos(np.arange(np.shape(A)[1] * columns, dtype=np.float32) ** 2).reshape(-1, columns)


def rows(A):
    return np.shape(A)[0]


def rank(A):
    return min(2, *np.shape(A))


def target(A):
    return np.cos(np.arange(rows(A), dtype=np.float32))


def left(family):
    def call(key, A):
        return family(key, 5, rows(A)) @ A

    return Case(family.__name__, call)


def product(left, right):
    return left @ right


def projector(Z):
    return product(Z, Z.conj().T)


def values(A):
    return np.linalg.svd(A, compute_uv=False)


def over_largest(x, A):
    return x / values(A)[0] if A.any() else 0.0


def spread(A):
    return values(A - A.mean(0))[:1] / max(1, len(A) - 1) ** 0.5


def leverage(A):
    return np.diagonal(A @ np.linalg.pinv(A, 1e-5)).real


def streamed(key, A):
    return js.streaming_svd(key, np.shape(A), 1).update(A, 0).result().s


def errors(key, A):
    return js.experiments.error_vs_t(key, A, other(A), [2, 5], trials=3).errors


def pairs(A):
    return np.array([[0, rows(A) - 1], [0, 0]])


def route(A, iterative):
    return {"method": iterative} if rows(A) == LARGE[0] else {}


@isolated
@jax.jit
def _positive(total):
    return total.real / 50 + (total == 0)


def shift(key, A):
    """Scales as A does, and makes any semidefinite matrix definite."""
    return _positive(js.trace(key, A, queries=rows(A)).value)


def shifted(A):
    return A + (np.trace(A).real / 50 or 1) * np.eye(len(A))


def solution(key, A):
    return js.solve_psd(key, A, target(A), shift=shift(key, A), tol=1e-12, **route(A, "cg")).x


def mean_eigenvalue(key, A):
    found = js.logdet(key, A, shift=shift(key, A), **route(A, "cg"))
    return isolated(lambda: jnp.exp(found.value / rows(A)))()


def squared(_, A):
    return js.apply_function(jnp.square, A, target(A), max_iters=64, **route(A, "lanczos")).x


def second_moment(key, A):
    nodes, weights = js.spectral_density(key, A, steps=10, probes=2, **route(A, "lanczos"))
    return isolated(lambda: (weights * nodes**2).sum())()


def squares(A):
    return (abs(A) ** 2).sum()


CASES = [
    *map(left, FAMILIES),
    Case("hadamard", lambda _, A: js.hadamard(A, 0), operators=False, keyed=False),
    Case("approx_matmul", lambda k, A: js.approx_matmul(k, A, other(A), t=4)),
    Case(
        "matmul_factors",
        lambda k, A: product(*js.matmul_factors(k, A, other(A), t=4, deflate=1)),
    ),
    Case(
        "sampled_matmul",
        lambda k, A: js.sampled_matmul(k, A, other(A), t=4),
        operators=False,
        smooth=False,
    ),
    Case(
        "sketched_dot",
        lambda k, A: js.sketched_dot(k, A, other(A), t=4, precision="highest"),
        lambda A: A @ other(A),
    ),
    Case(
        "matmul_error",
        lambda k, A: js.matmul_error(k, A, other(A), np.zeros((rows(A), 3), np.float32)),
        lambda A: over_largest(values(A @ other(A))[0], A) / values(other(A))[0],
        degree=0,
    ),
    Case("spectral_norm", js.spectral_norm, lambda A: values(A)[0]),
    Case("nuclear_norm", js.nuclear_norm, lambda A: values(A).sum()),
    Case(
        "stable_rank", js.stable_rank, lambda A: over_largest(np.linalg.norm(A), A) ** 2, degree=0
    ),
    Case("nuclear_rank", js.nuclear_rank, lambda A: over_largest(values(A).sum(), A), degree=0),
    Case("embed", lambda k, A: js.embed(k, A, t=3).points),
    Case(
        "learn_embedding", lambda k, A: js.learn_embedding(k, A, t=2, steps=3).points, smooth=False
    ),
    Case(
        "distortion",
        lambda _, A: js.distortion(A, np.zeros((rows(A), 2), np.float32)).additive,
        lambda A: over_largest(np.sqrt(pdist(A, "sqeuclidean").max(initial=0) / 2), A) ** 2,
        degree=0,
        keyed=False,
    ),
    Case(
        "power_iteration",
        lambda k, A: js.power_iteration(k, A, tol=1e-8).s,
        lambda A: values(A)[:1],
    ),
    Case(
        "subspace_iteration",
        lambda k, A: projector(js.subspace_iteration(k, A, 1, iters=8)),
        degree=0,
        iterates=True,
    ),
    Case(
        "block_krylov",
        lambda k, A: projector(js.block_krylov(k, A, 1, iters=5)),
        degree=0,
        iterates=True,
    ),
    Case("svd", lambda k, A: js.svd(k, A, 1, tol=1e-9, method="lanczos").todense(), iterates=True),
    Case("svd by gram", lambda k, A: js.svd(k, A, 1, method="gram").s, lambda A: values(A)[:1]),
    Case(
        "eigh",
        lambda k, A: js.eigh(k, A, 1, tol=1e-9, method="lanczos").todense(),
        psd=True,
        iterates=True,
    ),
    Case(
        "nystrom",
        lambda k, A: js.nystrom(k, A, 1).w,
        lambda A: values(A)[:1],
        psd=True,
        iterates=True,
    ),
    Case(
        "pca",
        lambda k, A: js.pca(k, A, 1, tol=1e-9, method="lanczos").spread,
        spread,
        iterates=True,
    ),
    Case("pca by gram", lambda k, A: js.pca(k, A, 1, method="gram").spread, spread),
    Case("polar", lambda _, A: js.polar(A), degree=0, keyed=False),
    Case(
        "row_norms",
        lambda k, A: js.row_norms(k, A, queries=12),
        lambda A: (abs(A) ** 2).sum(1),
        degree=2,
        iterates=True,
    ),
    Case(
        "pairwise_distances",
        lambda k, A: js.pairwise_distances(k, A, queries=12, pairs=pairs(A)),
        lambda A: np.array([(abs(A[0] - A[-1]) ** 2).sum(), 0]),
        degree=2,
        iterates=True,
    ),
    Case("leverage_scores", lambda k, A: js.leverage_scores(k, A, queries=8), leverage, degree=0),
    Case("trace", lambda k, A: js.trace(k, A, queries=12).value, np.trace, psd=True, iterates=True),
    Case(
        "diagonal", lambda k, A: js.diagonal(k, A, queries=12), np.diagonal, psd=True, iterates=True
    ),
    Case(
        "lstsq",
        lambda k, A: js.lstsq(k, A, target(A)).x,
        lambda A: np.linalg.pinv(A, 1e-5) @ target(A),
        degree=-1,
    ),
    Case(
        "solve_psd",
        solution,
        lambda A: np.linalg.solve(shifted(A), target(A)),
        degree=-1,
        psd=True,
        iterates=True,
    ),
    Case(
        "logdet",
        mean_eigenvalue,
        lambda A: np.linalg.det(shifted(A)).real ** (1 / len(A)),
        psd=True,
        noisy=True,
        iterates=True,
    ),
    Case(
        "apply_function",
        squared,
        lambda A: A @ A @ target(A),
        degree=2,
        psd=True,
        iterates=True,
        keyed=False,
    ),
    Case(
        "trace_function",
        lambda k, A: js.trace_function(k, jnp.square, A, max_iters=64, **route(A, "lanczos")).value,
        squares,
        degree=2,
        psd=True,
        iterates=True,
    ),
    Case(
        "spectral_density",
        second_moment,
        lambda A: squares(A) / len(A),
        degree=2,
        psd=True,
        iterates=True,
        twice=False,
    ),
    Case(
        "pivoted_cholesky",
        lambda k, A: projector(js.pivoted_cholesky(k, A, min(2, rows(A))).factor),
        psd=True,
    ),
    Case(
        "interpolative",
        lambda k, A: js.interpolative(k, A, rank(A)).coefficients,
        degree=0,
        iterates=True,
    ),
    Case("cur", lambda k, A: js.cur(k, A, rank(A)).core, degree=-1),
    Case("streaming_svd", streamed, lambda A: values(A)[:1]),
    Case("error_vs_t", errors, degree=0),
]

# Tested on their own, since they take no matrix or cannot be traced.
ELSEWHERE = {
    "kernel_status",
    "jl_size",
    "sketch_size",
    "sketch_stream",
    "sketch_tree",
    "unsketch_tree",
    "operator",
    "hessian",
    "gauss_newton",
    "kernel_operator",
    "experiments",
    "optim",
}


def each(where=lambda case: True, *, large=False, slow=False):
    """Parametrises a test over the cases, and with `large` over the shapes that iterate too."""
    marks = [pytest.mark.slow] * slow
    chosen = [case for case in CASES if where(case)]
    params = [pytest.param(case, SMALL, id=case.name, marks=marks) for case in chosen]
    if large:
        params += [
            pytest.param(case, LARGE, id=f"{case.name}-large", marks=pytest.mark.slow)
            for case in chosen
            if case.iterates
        ]
    return pytest.mark.parametrize(("case", "shape"), params)
