"""Part 3: whole jobs, against a few lines of JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from scipy.spatial.distance import cdist

import jsketch as js
from benchmarks import compiled
from benchmarks.harness import KEY, Case
from benchmarks.kernels import by_differences
from tools.on_gpu.contest import contest
from tools.on_gpu.programs import normal
from tools.on_gpu.rows import Row

# The batches of `compiled.compiled_grid`: a name, its maker, which of that one's cases, the shape.
GRID = [
    ("svd", compiled.svd_job, None, (2048, 32, 16, 2)),
    ("svd", compiled.svd_job, None, (256, 256, 128, 4)),
    ("pca", compiled.pca_job, None, (64, 2000, 64, 4)),
    ("lstsq", compiled.lstsq_job, None, (1024, 200, 10)),
    ("solve_psd", compiled.definite_jobs, 0, (256, 64)),
    ("subspace_iteration", compiled.subspace_job, None, (256, 200, 100, 5)),
    ("power_iteration", compiled.power_job, None, (256, 200, 100)),
    ("embed", compiled.embed_jobs, 0, (256, 64, 256, 32)),
    ("embed's gradient", compiled.embed_jobs, 1, (256, 64, 256, 32)),
    ("logdet", compiled.definite_jobs, 1, (256, 64)),
    ("lstsq", compiled.lstsq_job, None, (32, 4000, 64)),
    ("svd", compiled.svd_job, None, (12, 3072, 768, 16)),
    ("subspace_iteration", compiled.subspace_job, None, (16, 2000, 1000, 10)),
    ("power_iteration", compiled.power_job, None, (16, 2000, 1000)),
    ("svd over keys", compiled.keys_job, None, (8, 8192, 512, 8)),
]


def jitted(name, ours, peers, arguments, error):
    def bound(function):
        return functools.partial(jax.jit(function), *arguments)

    return Case(name, bound(ours), {peer: bound(f) for peer, f in peers.items()}, error)


def decaying(n, m):
    return js.experiments.synthetic_matrix(KEY, (n, m), compiled.spectrum(m))


def randomized_svd(key, A, k):
    Q = A @ jax.random.normal(key, (A.shape[1], 2 * k + 8))
    Q = lax.fori_loop(0, 4, lambda _, Q: A @ (A.T @ jnp.linalg.qr(Q)[0]), Q)
    Q = jnp.linalg.qr(Q)[0]
    U, s, Vh = jnp.linalg.svd(Q.T @ A, full_matrices=False)
    return Q @ U[:, :k], s[:k], Vh[:k]


def svd_case(n, m, k):
    peers = {
        "the Gram matrix": lambda _, A: compiled.svd_by_hand(A, k),
        "subspace iteration": lambda key, A: randomized_svd(key, A, k),
    }
    name, arguments = f"`svd`, {n} × {m}, k = {k}", (KEY, decaying(n, m))
    return jitted(
        name, lambda key, A: tuple(js.svd(key, A, k)), peers, arguments, compiled.values_error(k)
    )


def pca_case(n, m, k):
    A = decaying(n, m) + n**-0.5
    true = np.sqrt(np.linalg.eigvalsh(np.cov(np.float64(A).T))[: -k - 1 : -1])
    return jitted(
        f"`pca`, {n} × {m}, k = {k}",
        lambda key, A: compiled.pca_parts(key, A, k),
        {"the covariance": lambda _, A: compiled.pca_by_hand(A, k)},
        (KEY, A),
        lambda found: abs(np.asarray(found[1]) / true - 1).max(),
    )


def by_cholesky(M, b):
    return cho_solve((jnp.linalg.cholesky(M), True), b)


def lstsq_case(n, m, condition):
    A = js.experiments.synthetic_matrix(KEY, (n, m), np.geomspace(1, 1 / condition, m))
    b = A @ normal((m,)) + 1e-3 * normal((n,), seed=2)
    wide = np.float64(A)
    true = np.linalg.solve(wide.T @ wide, wide.T @ np.float64(b))
    peers = {
        "QR": lambda _, A, b: compiled.lstsq_by_hand(A, b),
        "the normal equations": lambda _, A, b: by_cholesky(A.T @ A, A.T @ b),
    }
    name = f"`lstsq`, {n} × {m}, condition {condition}"
    return jitted(
        name, lambda *given: js.lstsq(*given).x, peers, (KEY, A, b), compiled.relative(true)
    )


def kernel_case(n, shift=0.1):
    """The error is the relative residual, in float64, on 512 of the rows."""
    X = np.random.default_rng(0).random((n, 4), np.float32)
    y = np.sin(6 * X[:, 0]) + 0.3 * np.asarray(normal((n,)))
    top, rate = min(n, 512), 1 / (2 * 0.3**2)
    strip = np.exp(-rate * cdist(X[:top], X, "sqeuclidean")) + shift * np.eye(top, n)

    def ours(key, X, y):
        K = js.distance_kernel(lambda r2: jnp.exp(-rate * r2), X)
        return js.solve_psd(key, K, y, shift=shift).x

    def by_hand(_, X, y):
        return by_cholesky(jnp.exp(-rate * by_differences(X, X)) + shift * jnp.eye(n), y)

    return jitted(
        f"`solve_psd` with a Gaussian kernel, {n} points",
        ours,
        {"Cholesky": by_hand},
        (KEY, jnp.asarray(X), jnp.asarray(y)),
        lambda x: compiled.relative(y[:top])(strip @ np.float64(x)),
    )


def experiment_case(n, d, ts, trials):
    """The error is how far the worst size's mean is from that of trials with other keys."""
    X = normal((n, d))
    Y = X.T

    @jax.jit
    def by_hand(key, X, Y):
        exact, scale = X @ Y, jnp.linalg.eigvalsh(X @ X.T)[-1]

        def trial(key):
            G = jax.random.normal(key, (max(ts), d))
            left, right = X @ G.T, G @ Y
            gaps = jnp.stack([left[:, :t] @ right[:t] / t - exact for t in ts])
            return jnp.sqrt(jnp.linalg.eigvalsh(gaps.mT @ gaps)[:, -1]) / scale

        return lax.map(trial, jax.random.split(key, trials), batch_size=trials // 2).T

    true = np.mean(by_hand(jax.random.key(1), X, Y), axis=1)
    return Case(
        f"`error_vs_t`, {n} × {d} × {n}, {len(ts)} sizes, {trials} trials",
        lambda: js.experiments.error_vs_t(KEY, X, Y, ts, trials=trials, progress=False).errors,
        {"Gaussian trials": lambda: by_hand(KEY, X, Y)},
        lambda errors: abs(np.mean(errors, axis=1) / true - 1).max(),
    )


def grid_case(make, which, shape):
    return make(*shape) if which is None else list(make(*shape))[which]


def rows(rehearsal):
    def row(name, make, on_a_card, rehearsed, **options):
        make = functools.partial(make, *(rehearsed if rehearsal else on_a_card))
        return Row(name, functools.partial(contest, make, **options))

    yield row("svd, tall", svd_case, (65536, 1024, 16), (600, 60, 4))
    yield row("pca", pca_case, (65536, 1024, 16), (600, 60, 4))
    yield row(
        "lstsq, ill conditioned", lstsq_case, (65536, 1024, 1000), (3000, 40, 1000), sketches=True
    )
    yield row("a kernel solve", kernel_case, (12000,), (300,))
    experiment = (64, 4096, (16, 32, 64, 128, 256, 512, 1024), 100), (16, 256, (32, 64), 40)
    yield row("error_vs_t", experiment_case, *experiment, floor=0.1, sketches=True)
    for name, make, which, shape in GRID:
        small = (3, *(min(length, 48 // place) for place, length in enumerate(shape[1:], 1)))
        make = functools.partial(grid_case, make, which)
        yield row(f"a batch of {name}, {shape}", make, [shape], [small])
    yield row("lstsq, well conditioned", lstsq_case, (65536, 1024, 3), (3000, 40, 3))
    yield row("svd, nearly square", svd_case, (16384, 4096, 16), (200, 150, 4))
    yield row("a kernel solve, larger", kernel_case, (32000,), (500,))
