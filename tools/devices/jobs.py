"""The main jobs, each beside the exact method that it would replace."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jsketch as js
from benchmarks.structured import MODELS, by_factors, by_forming, problem
from tools.devices.compilers import array

N, D, T = 8192, 65536, 2048


@dataclasses.dataclass
class Job:
    """
    Attributes:
        ours: takes a key, then the data.
        exact: takes the data.
        gpu: the least speed-up allowed there.
        tpu: the same, with no large step unpriced.
        launches: the most allowed on a GPU, with each open loop counted once.
        sample: makes data of those shapes, on which a CPU counts the trips of open loops.
    """

    name: str
    ours: Callable
    exact: Callable | None
    data: tuple
    gpu: float = 0
    tpu: float = 0
    launches: int | None = None
    sample: Callable | None = None
    devices: tuple = ("gpu", "tpu")


def _gradient(function):
    return lambda *args: jax.grad(lambda data: (function(*args[:-2], *data) ** 2).sum())(args[-2:])


_exact = {p: functools.partial(jnp.matmul, precision=p) for p in ("default", "highest")}


def _product(family, note="", *, precision="default", dtype=jnp.float32, n=N, d=D, **limits):
    ours = functools.partial(js.approx_matmul, t=T, sketch=family, precision=precision, dtype=dtype)
    data = array(n, d, dtype=dtype), array(d, n, dtype=dtype)
    return Job(f"`{family.__name__}`{note}", ours, _exact[precision], data, **limits)


def products():
    job = _product(js.tiled, gpu=4, tpu=6.5, launches=100)
    yield job
    defaults = functools.partial(js.approx_matmul, t=T)
    yield Job("the defaults", defaults, job.exact, job.data, gpu=1.8, launches=300)
    yield _product(js.sparse_sign, gpu=1.8, tpu=2)
    yield _product(js.srht, tpu=2)
    yield _product(js.rademacher, tpu=1.3)
    yield _product(js.gaussian, tpu=1.3)
    yield _product(js.tiled, ", bfloat16 in and out", dtype=jnp.bfloat16, tpu=4)
    yield _product(js.tiled, ", both at full precision", precision="highest", gpu=4, tpu=4)
    yield _product(js.tiled, ", d = 179200", d=1400 * 128, tpu=4)
    yield _product(js.tiled, ", n = 8000, d = 60001", n=8000, d=60001)
    yield _product(js.sparse_sign, ", n = 8000, d = 60001", n=8000, d=60001, launches=300)
    yield _product(js.tiled, ", n = 1024", n=1024)
    yield Job("`tiled`, with the gradient", _gradient(job.ours), _gradient(job.exact), job.data)


def _by_hand(t, precision, *, right=False):
    def gaussian(A):
        key = jax.random.key(A[0, 0].astype(np.uint32))  # so that the compiler cannot draw it
        G = jax.random.normal(key, (A.shape[1], t) if right else (t, len(A)))
        return jnp.matmul(*((A, G) if right else (G, A)), precision=precision)

    return gaussian


def _sketch(family, n, m, **limits):
    name = f"`{family.__name__}`, {n} × {m} to {T} rows"
    exact = _by_hand(T, "highest")
    return Job(name, lambda key, A: family(key, T, n) @ A, exact, (array(n, m),), **limits)


def sketches():
    for family in (js.sparse_sign, js.srht, js.tiled):
        yield _sketch(family, D, 1024, launches=40)
        yield _sketch(family, 60001, 1000, launches=60)
    for precision in ("highest", "default"):
        yield Job(
            f"`embed`, 8192 × 16384 to 1024, {precision} precision",
            lambda key, X, p=precision: js.embed(key, X, t=1024, precision=p).points,
            _by_hand(1024, precision, right=True),
            (array(8192, 16384),),
            tpu=1,
            launches=40,
        )
    for family in (js.sparse_sign, js.srht, js.tiled):

        def trials(key, X, Y, family=family):
            one = functools.partial(js.approx_matmul, X=X, Y=Y, t=512, sketch=family)
            return jax.vmap(one)(jax.random.split(key, 32))

        name = f"`{family.__name__}`, 32 keys, 256 × 30000 × 256, t = 512"
        yield Job(name, trials, None, (array(256, 30000), array(30000, 256)), launches=150)


def _normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _table():
    return _normal(D, 1024) * np.arange(1, 1025, dtype=np.float32) ** -0.5


def _kernel_matrix():
    X = np.random.default_rng(0).random((12000, 4), np.float32)
    squares = (X**2).sum(1)
    return np.exp((2 * X @ X.T - squares - squares[:, None]) / np.float32(2 * 0.3**2))


def solvers():
    A, K = array(D, 1024), array(12000, 12000)
    yield Job(
        "`pca`, 65536 × 1024, k = 16",
        lambda key, A: js.pca(key, A, 16),
        None,
        (A,),
        launches=400,
        sample=lambda: (_table(),),
    )
    yield Job(
        "`svd`, the same",
        lambda key, A: js.svd(key, A, 16),
        None,
        (A,),
        sample=lambda: (_table(),),
    )
    yield Job(
        "`lstsq`, the same",
        js.lstsq,
        None,
        (A, array(D)),
        launches=450,
        sample=lambda: (_table(), _normal(D)),
    )
    yield Job(
        "`solve_psd`, a kernel matrix of order 12000",
        functools.partial(js.solve_psd, shift=0.01),
        None,
        (K, array(12000)),
        sample=lambda: (_kernel_matrix(), _normal(12000)),
        devices=("gpu",),
    )
    yield Job(
        "`logdet`, the same",
        functools.partial(js.logdet, shift=0.01),
        None,
        (K,),
        sample=lambda: (_kernel_matrix(),),
        devices=("gpu",),
    )
    G = array(3072, 768)
    yield Job(
        "`polar`, 3072 × 768",
        lambda _, G: js.polar(G),
        None,
        (G,),
        sample=lambda: (_normal(*G.shape),),
    )
    yield Job(
        "`polar(iters=5)`, the same", lambda _, G: js.polar(G, iters=5), None, (G,), launches=100
    )


def structured():
    for name, spec in MODELS.items():
        loss, *data = problem(*spec)
        data = jax.tree.map(lambda x: array(*x.shape, dtype=x.dtype), tuple(data))
        formed = functools.partial(by_forming, loss, jax.random.key(0))
        yield Job(f"`sketch_gradients`, {name}", functools.partial(by_factors, loss), formed, data)
    for d in (4096, 11008):
        yield Job(
            f"`rotation`, 4096 vectors of length {d}",
            lambda key, X: X @ js.rotation(key, X.shape[1]).T,
            _by_hand(d, "highest", right=True),
            (array(4096, d),),
        )


def traced_sizes():
    def job(name, call):
        return Job(name, call, None, (array(D, 1024),), sample=lambda: (_table(),))

    yield job("`sketch_size` for AᵀA", lambda key, A: js.sketch_size(key, A.T, A, eps=0.1))
    yield job(
        "`approx_matmul(eps=0.1)` of AᵀA", lambda key, A: js.approx_matmul(key, A.T, A, eps=0.1)
    )
    yield job(
        "the additive `embed(eps=0.1, max_t=4096)` of Aᵀ",
        lambda key, A: js.embed(key, A.T, eps=0.1, error="additive", max_t=4096),
    )
    yield job("`svd(error=0.8, max_k=256)`", functools.partial(js.svd, error=0.8, max_k=256))
