"""Jobs inside `jit`, `vmap`, `scan` and `grad`, against a few lines of `jax.numpy`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

import jsketch as js
from benchmarks.harness import KEY, Case, measure, normal

CALLS = 3


def matrices(count, n, m):
    """Each has σᵢ = i^−½, and singular vectors of its own."""
    rng = np.random.default_rng(1)
    short = min(n, m)
    U = np.linalg.qr(rng.standard_normal((n, short), np.float32))[0]
    V = np.linalg.qr(rng.standard_normal((count, m, short), np.float32))[0]
    U = U * spectrum(short) * rng.choice(np.float32([-1, 1]), (count, n, 1))
    return jnp.asarray(U @ V.mT)


def spectrum(count):
    return np.arange(1, count + 1, dtype=np.float32) ** -0.5


def keys(count):
    return jax.random.split(KEY, count)


def job(name, ours, by_hand, *args, error=None, peer="by hand"):
    """Both sides are jitted, and get the same arguments."""
    ours, by_hand = (functools.partial(jax.jit(fn), *args) for fn in (ours, by_hand))
    return Case(name, ours, {peer: by_hand}, error, CALLS)


def relative(true):
    return lambda found: float(np.linalg.norm(found - true) / np.linalg.norm(true))


def subspace_by_hand(key, A, k):
    Q = A @ jax.random.normal(key, (A.shape[1], k + 4))
    Q = lax.fori_loop(0, 4, lambda _, Q: A @ (A.T @ jnp.linalg.qr(Q)[0]), Q)
    Q = jnp.linalg.qr(Q)[0]
    B = Q.T @ A
    return Q @ jnp.linalg.eigh(B @ B.T)[1][:, : -k - 1 : -1]


def subspace_job(count, n, m, k):
    A = matrices(1, n, m)[0]
    best = (spectrum(k) ** 2).sum()
    return job(
        f"`subspace_iteration(iters=4)`, {count} keys, {n} × {m}, k = {k}",
        jax.vmap(lambda key, A: js.subspace_iteration(key, A, k, iters=4), (0, None)),
        jax.vmap(lambda key, A: subspace_by_hand(key, A, k), (0, None)),
        keys(count),
        A,
        error=lambda Z: 1 - float(((Z.mT @ A) ** 2).sum()) / count / best,
    )


def power_by_hand(key, A):
    def step(_, v):
        v = A.T @ (A @ v)
        return v / jnp.linalg.norm(v)

    v = lax.fori_loop(0, 20, step, jax.random.normal(key, A.shape[1:]))
    u = A @ v
    s = jnp.linalg.norm(u)
    return u / s, s, v


def power_job(count, n, m):
    return job(
        f"`power_iteration(iters=20)`, {count} keys, {n} × {m}",
        jax.vmap(lambda key, A: tuple(js.power_iteration(key, A, iters=20)), (0, None)),
        jax.vmap(power_by_hand, (0, None)),
        keys(count),
        matrices(1, n, m)[0],
        error=lambda found: float(np.median(abs(found[1] - 1))),
    )


def embed_jobs(count, n, d, t):
    X = matrices(count, n, d)
    sides = (
        jax.vmap(lambda key, X: js.embed(key, X, t=t).points, (None, 0)),
        jax.vmap(lambda key, X: X @ jax.random.normal(key, (d, t)) / t**0.5, (None, 0)),
    )
    yield job(f"`embed`, {count} of {n} × {d} to {t}", *sides, KEY, X)
    gradients = (jax.grad(lambda key, X, f=f: (f(key, X) ** 2).sum(), 1) for f in sides)
    yield job("its gradient", *gradients, KEY, X)


def svd_by_hand(A, k):
    if len(A) < A.shape[1]:
        V, s, Uh = svd_by_hand(A.T, k)
        return Uh.T, s, V.T
    w, V = jnp.linalg.eigh(A.T @ A)
    s, V = jnp.sqrt(w[: -k - 1 : -1]), V[:, : -k - 1 : -1]
    return A @ V / s, s, V.T


def values_error(k):
    return lambda found: float(abs(found[1] / spectrum(k) - 1).max())


def svd_job(count, n, m, k):
    return job(
        f"`svd`, {count} of {n} × {m}, k = {k}",
        jax.vmap(lambda key, A: tuple(js.svd(key, A, k)), (None, 0)),
        jax.vmap(lambda _, A: svd_by_hand(A, k), (None, 0)),
        KEY,
        matrices(count, n, m),
        error=values_error(k),
    )


def pca_by_hand(A, k):
    mean = A.mean(0)
    w, V = jnp.linalg.eigh((A - mean).T @ (A - mean) / (len(A) - 1))
    return V[:, : -k - 1 : -1].T, jnp.sqrt(w[: -k - 1 : -1]), mean


def pca_parts(key, A, k):
    fit = js.pca(key, A, k)
    return fit.components, fit.spread, fit.mean


def pca_job(count, n, m, k):
    A = matrices(count, n, m)
    first = np.float64(A[0])
    true = np.linalg.svdvals(first - first.mean(0))[:k] / (n - 1) ** 0.5
    return job(
        f"`pca`, {count} of {n} × {m}, k = {k}",
        jax.vmap(lambda key, A: pca_parts(key, A, k), (None, 0)),
        jax.vmap(lambda _, A: pca_by_hand(A, k), (None, 0)),
        KEY,
        A,
        error=lambda found: float(abs(found[1][0] / true - 1).max()),
    )


def lstsq_by_hand(A, b):
    Q, R = jnp.linalg.qr(A)
    return solve_triangular(R, Q.T @ b)


def lstsq_job(count, n, m):
    A, b = matrices(count, n, m), jnp.asarray(normal(count, n))
    error = relative(np.linalg.lstsq(np.float64(A[0]), np.float64(b[0]))[0])
    return job(
        f"`lstsq`, {count} of {n} × {m}",
        jax.vmap(lambda key, A, b: js.lstsq(key, A, b).x, (None, 0, 0)),
        jax.vmap(lambda _, A, b: lstsq_by_hand(A, b), (None, 0, 0)),
        KEY,
        A,
        b,
        error=lambda x: error(x[0]),
    )


def deficient_lstsq_job(count, n, m):
    """The last column of each matrix is the sum of the others."""
    A, b = matrices(count, n, m), jnp.asarray(normal(count, n))
    A = A.at[..., -1].set(A[..., :-1].sum(-1))
    error = relative(np.linalg.lstsq(np.float64(A[0]), np.float64(b[0]), rcond=1e-5)[0])
    return job(
        f"`lstsq`, {count} of {n} × {m}, rank {m - 1}",
        jax.vmap(lambda key, A, b: js.lstsq(key, A, b).x, (None, 0, 0)),
        jax.vmap(lambda _, A, b: jnp.linalg.lstsq(A, b)[0], (None, 0, 0)),
        KEY,
        A,
        b,
        error=lambda x: error(x[0]),
        peer="`jnp.linalg.lstsq`",
    )


def definite_jobs(count, n):
    A = matrices(count, n, n)
    A, b = A.mT @ A, jnp.asarray(normal(count, n))
    error = relative(np.linalg.solve(np.float64(A[0]), np.float64(b[0])))
    yield job(
        f"`solve_psd`, {count} of order {n}",
        jax.vmap(lambda key, A, b: js.solve_psd(key, A, b).x, (None, 0, 0)),
        jax.vmap(lambda _, A, b: cho_solve((jnp.linalg.cholesky(A), True), b), (None, 0, 0)),
        KEY,
        A,
        b,
        error=lambda x: error(x[0]),
    )
    yield job(
        f"`logdet`, {count} of order {n}",
        jax.vmap(lambda key, A: js.logdet(key, A).value, (None, 0)),
        jax.vmap(lambda _, A: 2 * jnp.log(jnp.linalg.cholesky(A).diagonal()).sum(), (None, 0)),
        KEY,
        A,
        error=relative(np.full(count, 2 * np.log(np.float64(spectrum(n))).sum())),
    )


def keys_job(count, n, m, k):
    def one(key, A):
        return tuple(js.svd(key, A, k))

    return job(
        f"`svd`, {count} keys, {n} × {m}, k = {k}",
        jax.vmap(one, (0, None)),
        lambda keys, A: lax.map(lambda key: one(key, A), keys),
        keys(count),
        matrices(1, n, m)[0],
        error=values_error(k),
        peer="`lax.map` of ours",
    )


def gradient_job(name, ours, by_hand, *args):
    """The error is the distance from the gradient by hand in float64."""
    with jax.enable_x64(True):
        true = np.asarray(jax.grad(by_hand)(*(jnp.float64(x) for x in args)))
    return job(f"`grad` of {name}", jax.grad(ours), jax.grad(by_hand), *args, error=relative(true))


def gradient_jobs():
    def low_rank(factors, B):
        U, s, Vh = factors
        return (((U * s) @ Vh - B) ** 2).sum()

    A, B = matrices(2, 2000, 500)
    yield gradient_job(
        "a low-rank loss, 2000 × 500, k = 8",
        lambda A, B: low_rank(js.svd(KEY, A, 8), B),
        lambda A, B: low_rank(svd_by_hand(A, 8), B),
        A,
        B,
    )

    def captured(parts, C):
        return ((parts[0] @ C) ** 2).sum() + parts[1].sum()

    yield gradient_job(
        "`pca`, 20000 × 128, k = 8",
        lambda A, C: captured(pca_parts(KEY, A, 8), C),
        lambda A, C: captured(pca_by_hand(A, 8), C),
        matrices(1, 20000, 128)[0],
        jnp.asarray(normal(128, 3)),
    )

    def ridge_by_hand(A, b):
        return jnp.linalg.solve(A.T @ A + 1e-3 * jnp.eye(A.shape[1], dtype=A.dtype), A.T @ b)

    yield gradient_job(
        "a ridge fit, 20000 × 256",
        lambda A, b: (js.lstsq(KEY, A, b, ridge=1e-3).x ** 2).sum(),
        lambda A, b: (ridge_by_hand(A, b) ** 2).sum(),
        matrices(1, 20000, 256)[0],
        jnp.asarray(normal(20000)),
    )


def compiled_grid():
    yield subspace_job(256, 200, 100, 5)
    yield subspace_job(16, 2000, 1000, 10)
    yield power_job(256, 200, 100)
    yield power_job(16, 2000, 1000)
    yield from embed_jobs(256, 64, 256, 32)
    yield svd_job(2048, 32, 16, 2)
    yield svd_job(256, 256, 128, 4)
    yield svd_job(12, 3072, 768, 16)
    yield pca_job(64, 2000, 64, 4)
    yield lstsq_job(1024, 200, 10)
    yield lstsq_job(32, 4000, 64)
    yield from definite_jobs(256, 64)
    yield keys_job(8, 8192, 512, 8)
    yield from gradient_jobs()


def _other_jobs():
    for count, n, m in ((8192, 8, 4), (512, 40, 60), (64, 500, 200), (4, 1000, 1000)):
        for k in (1, max(2, min(n, m) // 4)):
            yield svd_job(count, n, m, k)
    for shape in ((4096, 50, 3, 2), (256, 300, 30, 8), (8, 20000, 200, 20), (16, 200, 500, 4)):
        yield pca_job(*shape)
    for shape in ((8192, 16, 3), (512, 40, 32), (128, 1000, 24), (8, 600, 500), (4, 30000, 200)):
        yield lstsq_job(*shape)
    yield deficient_lstsq_job(8192, 6, 3)
    for shape in ((8192, 4), (2048, 16), (32, 200), (4, 1000)):
        yield from definite_jobs(*shape)
    for count, n, m, k in ((1024, 40, 30, 2), (64, 300, 600, 24), (4, 8000, 500, 4)):
        yield subspace_job(count, n, m, k)
        yield power_job(count, n, m)
    for shape in ((2048, 8, 32, 8), (64, 200, 100, 20), (16, 256, 3000, 128)):
        yield next(embed_jobs(*shape))


def compiled_sweep():
    return (measure(case, rounds=3) for case in _other_jobs())


GROUPS = [compiled_grid, compiled_sweep]
