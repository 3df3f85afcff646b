"""Steps of fixed cost, number types, and the time to compile under `jit`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.experimental.sparse.linalg import lobpcg_standard
from jax.flatten_util import ravel_pytree
from matfree import decomp
from optax.contrib._muon import MuonDimensionNumbers, orthogonalize_via_newton_schulz

import jsketch as js
from benchmarks.compiled import job, keys, matrices, spectrum
from benchmarks.first_call import against_lobpcg
from benchmarks.harness import KEY, Case, normal, timed, with_spectrum
from benchmarks.record import Yardstick


def drifting_job(n=1024, steps=50):
    A, drift = matrices(2, n, n)
    first = jnp.linalg.svd(A)[2][0]
    true = np.linalg.norm(np.float64(A + steps * 1e-3 * drift), 2)

    def following(step):
        def advance(state, _):
            A = state[0] + 1e-3 * state[1]
            s, v = step(A, state[2])
            return (A, state[1], v), s

        return lambda A, drift, v: lax.scan(advance, (A, drift, v), length=steps)[1]

    def ours(A, v):
        _, s, Vh = js.power_iteration(KEY, A, iters=1, start=v)
        return s[0], Vh[0]

    def by_hand(A, v):
        u = A @ v
        v = u / jnp.linalg.norm(u) @ A
        v /= jnp.linalg.norm(v)
        return jnp.linalg.norm(A @ v), v

    return job(
        f"`power_iteration(iters=1, start=v)`, {steps} steps of a `scan`, {n} × {n}",
        following(ours),
        following(by_hand),
        A,
        drift,
        first,
        error=lambda s: abs(float(s[-1]) / true - 1),
    )


def polar_by_svd(G):
    U, _, Vh = jnp.linalg.svd(G, full_matrices=False)
    return U @ Vh


def tiny_polar_job(count, n, every):
    """One item in `every` has a condition number of 1000, which products alone do not reach."""
    G = np.array(matrices(count, n, n))
    G[::every, :, 0] *= 1e-3
    true = np.float64(G[:1000])
    true = np.matmul(*np.linalg.svd(true)[::2])
    which = "all" if every == 1 else f"one in {every}"
    return job(
        f"`polar`, {count} of {n} × {n}, {which} ill-conditioned",
        js.polar,
        polar_by_svd,
        jnp.asarray(G),
        error=lambda Q: float(np.linalg.norm(Q[:1000] - true) / np.linalg.norm(true)),
        peer="by the SVD",
    )


def polar_jobs(n=3072, m=768):
    def distance(G):
        U, _, Vh = np.linalg.svd(np.float64(G), full_matrices=False)
        return lambda Q: float(np.linalg.norm(Q - U @ Vh) / min(n, m) ** 0.5)

    def muon(G):
        coefficients = jnp.array([3.4445, -4.7750, 2.0315])
        return orthogonalize_via_newton_schulz(
            G, coefficients, 5, dimension_numbers=MuonDimensionNumbers(0, 1)
        )

    def by_eigh(G):
        w, V = jnp.linalg.eigh(G.T @ G)
        return G @ (V * w**-0.5 @ V.T)

    def exact(name, G):
        """The eigendecomposition squares the condition number, so it does not do the same job."""
        case = job(name, js.polar, polar_by_svd, G, error=distance(G), peer="by the SVD")
        case.peers[Yardstick("by `eigh`")] = functools.partial(jax.jit(by_eigh), G)
        return case

    G = matrices(1, n, m)[0]
    error = distance(G)
    name = f"`polar(G, iters=5)`, {n} × {m}"
    yield job(name, lambda G: js.polar(G, iters=5), muon, G, error=error, peer="optax's Muon")
    yield exact(f"`polar(G)`, {n} × {m}", G)
    G = jnp.asarray(with_spectrum((n, m), np.geomspace(1, 1e-3, m)))
    yield exact("the same, condition number 1000", G)


def hessian_job(activation, iters=None):
    sizes = 256, 256, 256, 10
    layers = zip(keys(3), sizes, sizes[1:], strict=False)
    params = [(jax.random.normal(k, (a, b)) / a**0.5, jnp.zeros(b)) for k, a, b in layers]
    x, y = jnp.asarray(normal(512, 256)), jnp.arange(512) % 10

    def loss(params, x, y):
        for W, b in params[:-1]:
            x = activation(x @ W + b)
        logits = x @ params[-1][0] + params[-1][1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def ours(params, x, y, tol=None, iters=iters):
        H = js.hessian(loss, params, x, y)
        return js.eigh(KEY, H, 1, which="largest", tol=tol, iters=iters).w[0]

    def by_matfree(params, x, y):
        flat, unravel = ravel_pytree(params)
        product = jax.linearize(jax.grad(lambda p: loss(unravel(p), x, y)), flat)[1]
        lanczos = decomp.tridiag_sym(30, reortho="full")
        return jnp.linalg.eigvalsh(lanczos(product, jax.random.normal(KEY, flat.shape))[1])[-1]

    true = float(ours(params, x, y, 1e-6, None))
    how = f", `iters={iters}`" if iters else ""
    return job(
        f"top eigenvalue of the Hessian, {activation.__name__} MLP, 134,000 weights, 512 examples"
        + how,
        ours,
        by_matfree,
        params,
        x,
        y,
        error=lambda w: abs(float(w) / true - 1),
        peer="30 steps of matfree",
    )


def fixed_steps():
    yield drifting_job()
    yield from polar_jobs()
    for count, n, every in ((400_000, 3, 100), (400_000, 3, 1), (40_000, 8, 100), (40_000, 8, 1)):
        yield tiny_polar_job(count, n, every)
    yield hessian_job(jax.nn.relu)
    yield hessian_job(jnp.tanh)
    yield hessian_job(jnp.tanh, iters=30)


def number_types():
    X = jnp.asarray(normal(1024, 32768))
    for family in (js.sparse_sign, js.srht, js.tiled):
        sketch = jax.jit(lambda X, family=family: family(KEY, 1024, 32768).apply(X, -1))
        for dtype in ("bfloat16", "float16"):
            half = X.astype(dtype)
            yield Case(
                f"`{family.__name__}`, {dtype}, 1024 × 32768 to 1024 columns",
                lambda sketch=sketch, half=half: sketch(half),
                {Yardstick("float32"): lambda sketch=sketch: sketch(X)},
            )
    A, B = matrices(2, 10000, 2000)
    Z = A * jnp.exp(1j * B[:, :1] * 1e4) * jnp.exp(1j * B[0] * 1e4)
    svd = jax.jit(lambda A: js.svd(KEY, A, 10).s)
    yield Case(
        "`svd`, complex64, 10000 × 2000, k = 10",
        lambda: svd(Z),
        {Yardstick("float32"): lambda: svd(A)},
        lambda s: float(abs(s / spectrum(10) - 1).max()),
    )


def sketch_jobs():
    """Against a Gaussian matrix made by hand."""

    def gaussian(key, t, d):
        return jax.random.normal(key, (t, d)) / t**0.5

    def over_keys(name, ours, by_hand, *data):
        sides = (jax.vmap(fn, (0, *[None] * len(data))) for fn in (ours, by_hand))
        return job(name, *sides, keys(16), *data)

    A = jnp.asarray(normal(8192, 32))
    for family in (js.gaussian, js.rademacher, js.srht, js.sparse_sign, js.tiled):
        yield over_keys(
            f"`{family.__name__}`, 16 keys, 8192 × 32 to 256 rows",
            lambda key, A, family=family: family(key, 256, 8192) @ A,
            lambda key, A: gaussian(key, 256, 8192) @ A,
            A,
        )

    def product(key, X, Y, t=256):
        return js.approx_matmul(key, X, Y, t=t)

    def product_by_hand(key, X, Y, t=256):
        S = gaussian(key, t, len(Y))
        return (X @ S.T) @ (S @ Y)

    sides = product, product_by_hand
    yield over_keys("`approx_matmul`, 16 keys, 32 × 8192 × 32, t = 256", *sides, A.T, A)
    gradients = (jax.grad(lambda *args, f=f: (f(*args) ** 2).sum(), 1) for f in sides)
    yield over_keys("its gradient", *gradients, A.T, A)

    def errors_by_hand(key, X, Y):
        def error(key, t):
            return jnp.linalg.norm(product_by_hand(key, X, Y, t) - X @ Y, 2)

        return [jax.vmap(lambda key, t=t: error(key, t))(jax.random.split(key, 16)) for t in ts]

    ts = 32, 128, 512
    by_hand = jax.jit(errors_by_hand)
    X = A.T
    yield Case(
        "`error_vs_t`, the same product, 3 sizes, 16 trials",
        lambda: js.experiments.error_vs_t(KEY, X, A, ts, trials=16),
        {"by hand": lambda: by_hand(KEY, X, A)},
    )
    yield countsketch_experiment()


def countsketch_experiment(n=32, d=4096, ts=(32, 64, 128, 256, 512), trials=32):
    X, Y = jnp.asarray(normal(n, d)), jnp.asarray(normal(d, n))

    @functools.partial(jax.jit, static_argnums=3)
    def errors(keys, X, Y, t):
        def error(key):
            C = js.approx_matmul(key, X, Y, t=t, sketch=js.countsketch)
            return jnp.linalg.norm(C - X @ Y, 2)

        return jax.vmap(error)(keys)

    trial_keys = keys(trials)
    return Case(
        f"`error_vs_t`, `countsketch`, {n} × {d} × {n}, {len(ts)} sizes to 512, {trials} trials",
        lambda: js.experiments.error_vs_t(KEY, X, Y, ts, trials=trials, sketch=js.countsketch),
        {"a loop of jitted `vmap`s": lambda: [errors(trial_keys, X, Y, t) for t in ts]},
    )


def _shaped(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def _ridge_loss(A, b):
    return (js.lstsq(KEY, A, b, ridge=1e-3).x ** 2).sum()


PROGRAMS = {
    "`lobpcg_standard`, n = 1500, 16 vectors": (
        lambda A, X: lobpcg_standard(A, X),
        _shaped(1500, 1500),
        _shaped(1500, 16),
    ),
    "`svd`, 3000 × 1500, k = 10": (lambda key, A: js.svd(key, A, 10), KEY, _shaped(3000, 1500)),
    "`pca`, 20000 × 400, k = 10": (lambda key, A: js.pca(key, A, 10), KEY, _shaped(20000, 400)),
    "`lstsq`, 30000 × 200": (js.lstsq, KEY, _shaped(30000, 200), _shaped(30000)),
    "`vmap` of `svd`, 12 of 3072 × 768, k = 16": (
        jax.vmap(lambda key, A: js.svd(key, A, 16), (None, 0)),
        KEY,
        _shaped(12, 3072, 768),
    ),
    "`grad` of `lstsq` with a ridge, 20000 × 256": (
        jax.grad(_ridge_loss),
        _shaped(20000, 256),
        _shaped(20000),
    ),
    "`approx_matmul(eps=0.1)`, 1024 × 65536 × 1024": (
        lambda key, X, Y: js.approx_matmul(key, X, Y, eps=0.1),
        KEY,
        _shaped(1024, 65536),
        _shaped(65536, 1024),
    ),
    "the additive `embed(eps=0.1, max_t=4096)`, 1024 × 65536": (
        lambda key, A: js.embed(key, A, eps=0.1, error="additive", max_t=4096),
        KEY,
        _shaped(1024, 65536),
    ),
    "`svd(error=0.1, max_k=256)`, 3000 × 1500": (
        lambda key, A: js.svd(key, A, error=0.1, max_k=256),
        KEY,
        _shaped(3000, 1500),
    ),
    "`pca(variance=0.9, max_k=64)`, 20000 × 400": (
        lambda key, A: js.pca(key, A, variance=0.9, max_k=64),
        KEY,
        _shaped(20000, 400),
    ),
}


def _to_compile(fn, *args):
    jax.clear_caches()
    return timed(lambda: jax.jit(fn).lower(*args).compile())[0]


def compile_times():
    rounds = [[_to_compile(*program) for program in PROGRAMS.values()] for _ in range(5)]
    return against_lobpcg(dict(zip(PROGRAMS, zip(*rounds, strict=True), strict=True)))


GROUPS = [fixed_steps, number_types, sketch_jobs, compile_times]
