"""Matrix products and experiments."""

import jax
import jax.numpy as jnp
import numpy as np

import jsketch as js
from benchmarks.harness import KEY, Case, normal
from benchmarks.sketches import gradient, plain
from jsketch.kernels.products import tall


def products():
    X = js.experiments.synthetic_matrix(KEY, (1024, 65536), 1 / np.arange(1, 1025))
    Y = X.T
    hosts = np.array(X), np.array(Y)
    exact, peer = np.matmul(*hosts), {"NumPy's exact product": lambda: np.matmul(*hosts)}

    def error(C):
        return np.linalg.norm(C - exact, 2)

    def sketched(X, Y):
        return js.approx_matmul(KEY, X, Y, t=2048)

    yield Case(
        "`approx_matmul`, 1024 × 65536 × 1024, t = 2048", lambda: sketched(X, Y), peer, error
    )
    yield Case("the same from NumPy arrays", lambda: sketched(*hosts), peer)
    yield Case("the same on the plain-JAX path", plain(lambda: sketched(X, Y)), peer)
    yield gradient("`approx_matmul`", sketched, X, Y)
    yield Case(
        "`approx_matmul(eps=0.1)`, σᵢ = 1/i, sizing included",
        lambda: js.approx_matmul(KEY, X, Y, eps=0.1),
        peer,
        error,
    )


def experiments():
    X, ts = normal(64, 4096), np.geomspace(16, 1024, 12).astype(int)
    Y = X.T.copy()

    def ours():
        jax.clear_caches()
        return js.experiments.error_vs_t(
            KEY, jnp.array(X), jnp.array(Y), ts, trials=100, sketch=js.gaussian
        ).errors

    def loop():
        rng, exact, errors = np.random.default_rng(0), X @ Y, []
        for t in np.repeat(ts, 100):
            G = rng.standard_normal((t, 4096), np.float32) / np.float32(t**0.5)
            errors.append(np.linalg.norm((X @ G.T) @ (G @ Y) - exact, 2))
        return np.reshape(errors, (12, 100)) / np.linalg.norm(X, 2) ** 2

    name = "`error_vs_t`, 12 sizes × 100 trials, compiling each time"
    yield Case(name, ours, {"a NumPy loop": loop}, lambda errors: np.median(errors[-1]))


def dense_kernels():
    """Our symmetric rank-k update and narrow product, beside the BLAS that NumPy calls."""
    gram, product = jax.jit(tall.gram_matrix), jax.jit(tall.gram_product)
    for n, m in ((500_000, 100), (60_000, 784), (10_000, 2000)):
        host = normal(n, m)
        A = jnp.array(host)
        yield Case(f"AᵀA, {n} × {m}", lambda A=A: gram(A), {"`syrk`": lambda A=host: A.T @ A})
    for width in (1, 16, 256):
        X = normal(m, width)
        yield Case(
            f"Aᵀ(A X), width {width}",
            lambda X=X: product(A, X),
            {"`gemv` or `gemm`": lambda X=X: host.T @ (host @ X)},
        )


GROUPS = [dense_kernels, products, experiments]
