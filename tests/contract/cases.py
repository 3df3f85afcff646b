"""One line for each public function. The tests beside this walk them all through the contract."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jsketch as js
from jsketch.execution import entry_point
from tests.helpers import FAMILIES, with_spectrum

SMALL, LARGE = (8, 6), (64, 40)  # most functions are direct on one, and can iterate on the other
TALL, BROAD = (4200, 64), (530, 515)  # where `lstsq` iterates, and where the norms do


@dataclasses.dataclass(frozen=True)
class Case:
    """
    Attributes:
        call: `(key, A) -> arrays` that do not depend on a choice of basis.
        exact: the right answer for a NumPy matrix, on shapes as small as `SMALL`.
        degree: scaling A by c scales the result by c**degree, unless it is None.
        shapes: `SMALL`, or one on which it takes another method, or both.
        reaches: a function of that method, which a test sees run on the last shape, in float64.
        decay: the ratio of successive singular values.
        noise: where it is not `SMALL`, each container and each derivative has an estimate of its
            own, and they differ by at most this.
        sized: it chooses a size from the data, so an eager call refuses NaN.
    """

    name: str
    call: Callable
    exact: Callable | None = None
    degree: int | None = 1
    psd: bool = False  # takes a positive semidefinite matrix
    shapes: tuple = (SMALL,)
    reaches: str | None = None
    decay: float = 0.7
    operators: bool = True
    keyed: bool = True
    smooth: bool = True  # its derivative is that of the result at a fixed key
    twice: bool = True  # has second derivatives on `LARGE`
    noise: float = 0
    sized: bool = False

    def is_noisy(self, shape):
        return self.noise > 0 and shape != SMALL

    def agreement(self, shape):
        return self.noise if self.is_noisy(shape) else 1e-3

    def matrix(self, shape=SMALL, dtype=np.float32, seed=0, *, flat=False):
        short = min(shape)
        s = np.linspace(1, 0.8, short) if flat else self.decay ** np.arange(short)
        A = with_spectrum(np.random.default_rng(seed), shape, s, dtype)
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


def structured(kind, key, A):
    inner = math.gcd(rows(A), 2)
    return kind(js.rademacher(key, 3, rows(A) // inner), js.fast_jl(key, 3, inner))


def outer_products(key, A):
    S = js.khatri_rao(js.gaussian(key, 5, np.shape(A)[1]), js.rademacher(key, 5, 1))
    return S.apply_outer(A, target(A)[:, None])


def leaves(A):
    return [(rows(A) // 3, 3), (rows(A) % 3,)]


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


@entry_point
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


def restarted(key, A):
    how = {"shift": shift(key, A), "tol": 1e-12, "method": "cg", "start": target(A)}
    P = js.preconditioner(key, A, shift=how["shift"])
    return js.solve_psd(key, A, target(A), preconditioner=P, **how).x


def mean_eigenvalue(key, A):
    found = js.logdet(key, A, shift=shift(key, A), **route(A, "cg"))
    return entry_point(lambda: jnp.exp(found.value / rows(A)))()


def squared(_, A):
    return js.apply_function(jnp.square, A, target(A), max_iters=64, **route(A, "lanczos")).x


def second_moment(key, A):
    nodes, weights = js.spectral_density(key, A, steps=10, probes=2, **route(A, "lanczos"))
    return entry_point(lambda: (weights * nodes**2).sum())()


def squares(A):
    return (abs(A) ** 2).sum()


def least_squares(key, A):
    return js.lstsq(key, A, target(A)).x


def own(key, t, d):
    return js.sparse_sign(key, t, d).explicit()


def own_dense(key, t, d):
    return js.gaussian(key, t, d).explicit()


def as_sketch(_, A):
    """A result has the dtype of the data, so the data is given that of the values."""
    S = js.as_sketch(A)
    S = S.with_values(S.values)
    return S @ other(A).astype(S.values.dtype)


def capped_svd(key, A):
    """On the decaying spectrum the rank is 2, and on the flat one the cap stops it at 3."""
    return js.svd(key, A, error=0.6, max_k=min(3, *np.shape(A)), tol=1e-9, method="lanczos")


def capped_pca(key, A):
    return js.pca(key, A, variance=0.64, max_k=min(3, *np.shape(A)), tol=1e-9, method="lanczos")


BOTH = SMALL, LARGE
CASES = [
    *map(left, FAMILIES),
    *map(left, (own, own_dense)),
    Case("as_sketch", as_sketch, operators=False, keyed=False),
    # A rotation's own `apply` would keep half precision.
    Case("rotation", lambda k, A: js.Sketch.apply(js.rotation(k, rows(A)), A)),
    Case("kron", lambda k, A: structured(js.kron, k, A) @ A),
    Case("khatri_rao", lambda k, A: structured(js.khatri_rao, k, A) @ A),
    Case("apply_outer", outer_products, operators=False),
    Case("layerwise", lambda k, A: js.layerwise(k, 5, [np.zeros(s) for s in leaves(A)]) @ A),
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
    Case(
        "spectral_norm",
        js.spectral_norm,
        lambda A: values(A)[0],
        shapes=(SMALL, BROAD),
        reaches="lanczos",
        decay=0.3,
    ),
    Case(
        "nuclear_norm",
        lambda k, A: js.nuclear_norm(k, A, **route(A, "lanczos")),
        lambda A: values(A).sum(),
        shapes=BOTH,
        reaches="golub_kahan_quadrature",
        noise=0.05,
    ),
    Case(
        "stable_rank",
        js.stable_rank,
        lambda A: over_largest(np.linalg.norm(A), A) ** 2,
        degree=0,
        shapes=(SMALL, BROAD),
        reaches="lanczos",
        decay=0.3,
        noise=0.05,
    ),
    Case(
        "nuclear_rank",
        lambda k, A: js.nuclear_rank(k, A, **route(A, "lanczos")),
        lambda A: over_largest(values(A).sum(), A),
        degree=0,
        shapes=BOTH,
        reaches="golub_kahan_quadrature",
        noise=0.05,
    ),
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
    Case("power steps", lambda k, A: js.power_iteration(k, A, iters=3).todense()),
    Case(
        "power steps from a start",
        lambda k, A: js.power_iteration(k, A, rank(A), iters=2, start=other(A)).s,
    ),
    Case(
        "subspace_iteration",
        lambda k, A: projector(js.subspace_iteration(k, A, 1, iters=8)),
        degree=0,
        shapes=BOTH,
    ),
    Case(
        "subspace step from a start",
        lambda k, A: projector(js.subspace_iteration(k, A, 1, iters=1, start=target(A))),
        degree=0,
        shapes=(LARGE,),
    ),
    Case(
        "subspace_iteration from a sketch",
        lambda k, A: projector(js.subspace_iteration(k, A, 1, iters=2, sketch=own)),
        degree=0,
        shapes=(LARGE,),
    ),
    Case(
        "block_krylov from a sketch",
        lambda k, A: projector(js.block_krylov(k, A, 1, iters=2, sketch=own)),
        degree=0,
        shapes=(LARGE,),
    ),
    Case(
        "nystrom from a sketch",
        lambda k, A: js.nystrom(k, A, 1, sketch=own).w,
        psd=True,
        shapes=(LARGE,),
    ),
    Case(
        "block_krylov",
        lambda k, A: projector(js.block_krylov(k, A, 1, iters=5)),
        degree=0,
        shapes=BOTH,
    ),
    Case(
        "svd",
        lambda k, A: js.svd(k, A, 1, tol=1e-9, method="lanczos").todense(),
        reaches="lanczos",
        shapes=BOTH,
    ),
    Case("svd by gram", lambda k, A: js.svd(k, A, 1, method="gram").s, lambda A: values(A)[:1]),
    Case(
        "svd with a cap",
        lambda k, A: capped_svd(k, A).todense(),
        reaches="ranked_by_lanczos",
        shapes=BOTH,
        sized=True,
    ),
    Case(
        "eigh",
        lambda k, A: js.eigh(k, A, 1, tol=1e-9, method="lanczos").todense(),
        reaches="lanczos",
        psd=True,
        shapes=BOTH,
    ),
    Case(
        "nystrom",
        lambda k, A: js.nystrom(k, A, 1).w,
        lambda A: values(A)[:1],
        psd=True,
        shapes=BOTH,
    ),
    Case(
        "pca",
        lambda k, A: js.pca(k, A, 1, tol=1e-9, method="lanczos").spread,
        spread,
        reaches="lanczos",
        shapes=BOTH,
    ),
    Case("pca by gram", lambda k, A: js.pca(k, A, 1, method="gram").spread, spread),
    Case(
        "pca with a cap",
        lambda k, A: capped_pca(k, A).spread,
        reaches="ranked_by_lanczos",
        shapes=BOTH,
        sized=True,
    ),
    Case(
        "embed with a cap",
        lambda k, A: js.embed(k, A, eps=0.9, error="additive", max_t=36).points,
        shapes=BOTH,
        sized=True,
    ),
    Case(
        "approx_matmul to an error",
        lambda k, A: js.approx_matmul(k, A, other(A), eps=0.5),
        sized=True,
    ),
    Case("polar", lambda _, A: js.polar(A), degree=0, keyed=False),
    Case("polar by steps", lambda _, A: js.polar(A, iters=3), degree=0, keyed=False),
    Case(
        "row_norms",
        lambda k, A: js.row_norms(k, A, queries=12),
        lambda A: (abs(A) ** 2).sum(1),
        degree=2,
        shapes=BOTH,
    ),
    Case(
        "pairwise_distances",
        lambda k, A: js.pairwise_distances(k, A, queries=12, pairs=pairs(A)),
        lambda A: np.array([(abs(A[0] - A[-1]) ** 2).sum(), 0]),
        degree=2,
        shapes=BOTH,
    ),
    Case("leverage_scores", lambda k, A: js.leverage_scores(k, A, queries=8), leverage, degree=0),
    Case("trace", lambda k, A: js.trace(k, A, queries=12).value, np.trace, psd=True, shapes=BOTH),
    Case(
        "diagonal", lambda k, A: js.diagonal(k, A, queries=12), np.diagonal, psd=True, shapes=BOTH
    ),
    Case(
        "lstsq",
        least_squares,
        lambda A: np.linalg.pinv(A, 1e-5) @ target(A),
        degree=-1,
        reaches="refined_directly",
    ),
    Case(
        "lstsq by cg",
        least_squares,
        degree=-1,
        shapes=(TALL,),
        reaches="plain_cg",
        decay=0.995,
    ),
    Case(
        "lstsq preconditioned",
        least_squares,
        degree=-1,
        shapes=(TALL,),
        reaches="preconditioned_cg",
        decay=0.94,
    ),
    Case(
        "lstsq with a sketch",
        lambda k, A: js.lstsq(k, A, target(A), sketch=own).x,
        lambda A: np.linalg.pinv(A, 1e-5) @ target(A),
        degree=-1,
        reaches="preconditioned_cg",
    ),
    Case(
        "lstsq in one pass",
        lambda k, A: js.lstsq(k, A, target(A), eps=0.5).x,
        degree=-1,
        shapes=((400, 6),),
        reaches="sparse_sign",
    ),
    Case(
        "solve_psd",
        solution,
        lambda A: np.linalg.solve(shifted(A), target(A)),
        reaches="conjugate_gradient",
        degree=-1,
        psd=True,
        shapes=BOTH,
    ),
    Case(
        "logdet",
        mean_eigenvalue,
        lambda A: np.linalg.det(shifted(A)).real ** (1 / len(A)),
        psd=True,
        reaches="conjugate_gradient",
        noise=5 * (2 / (16 * LARGE[0])) ** 0.5,  # five standard errors of 16 probes of unit spread
        shapes=BOTH,
    ),
    Case(
        "solve_psd from a start",
        restarted,
        lambda A: np.linalg.solve(shifted(A), target(A)),
        degree=-1,
        psd=True,
    ),
    Case(
        "distance_kernel",
        lambda _, A: js.distance_kernel(jnp.log1p, A) @ target(A),
        lambda A: np.log1p((abs(A[:, None] - A) ** 2).sum(2)) @ target(A),
        degree=None,
        operators=False,
        keyed=False,
    ),
    Case(
        "apply_function",
        squared,
        lambda A: A @ A @ target(A),
        reaches="advanced",
        degree=2,
        psd=True,
        shapes=BOTH,
        keyed=False,
    ),
    Case(
        "trace_function",
        lambda k, A: js.trace_function(k, jnp.square, A, max_iters=64, **route(A, "lanczos")).value,
        squares,
        reaches="advanced",
        degree=2,
        psd=True,
        shapes=BOTH,
    ),
    Case(
        "spectral_density",
        second_moment,
        lambda A: squares(A) / len(A),
        reaches="advanced",
        degree=2,
        psd=True,
        shapes=BOTH,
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
        shapes=BOTH,
    ),
    Case("cur", lambda k, A: js.cur(k, A, rank(A)).core, degree=-1),
    Case("streaming_svd", streamed, lambda A: values(A)[:1]),
    Case("error_vs_t", errors, degree=0),
]

# Tested on their own, since they take no matrix or cannot be traced.
ELSEWHERE = {
    "kernel_status",
    "work_limit",
    "jl_size",
    "sketch_size",
    "sketch_stream",
    "sketch_tree",
    "sketch_gradients",
    "unsketch_tree",
    "operator",
    "hessian",
    "gauss_newton",
    "kernel_operator",
    "preconditioner",
    "experiments",
    "optim",
}


def each(where=lambda case: True, *, large=False):
    """Parametrises a row of the contract over the cases, and with `large` over all their shapes."""
    params = [
        pytest.param(case, shape, id=case.name + "-large" * (shape != case.shapes[0]))
        for case in CASES
        for shape in case.shapes
        if where(case) and (large or shape == SMALL)
    ]
    return pytest.mark.parametrize(("case", "shape"), params)
