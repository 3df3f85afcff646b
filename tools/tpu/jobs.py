"""The main jobs, each beside the exact method that it would replace."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jsketch as js
from tools.tpu.compiler import array

N, D, T = 8192, 65536, 2048


@dataclasses.dataclass
class Job:
    """
    Attributes:
        ours: takes a key, then the data.
        exact: takes the data.
        floor: the least speed-up allowed, with no large step unpriced.
    """

    name: str
    ours: Callable
    exact: Callable
    data: tuple
    floor: float | None = None


def _gradient(function):
    return lambda *args: jax.grad(lambda data: (function(*args[:-2], *data) ** 2).sum())(args[-2:])


_exact = {p: functools.partial(jnp.matmul, precision=p) for p in ("default", "highest")}
_exact_gradient = _gradient(_exact["default"])


def _product(family, *, precision="default", dtype=jnp.float32, n=N, d=D, note="", floor=None):
    ours = functools.partial(js.approx_matmul, t=T, sketch=family, precision=precision, dtype=dtype)
    data = array(n, d, dtype=dtype), array(d, n, dtype=dtype)
    return Job(f"`{family.__name__}`{note}", ours, _exact[precision], data, floor)


def products():
    yield _product(js.tiled, floor=4)
    yield _product(js.rademacher, floor=1.3)
    yield _product(js.gaussian, floor=1.3)
    yield _product(js.srht)
    yield _product(js.sparse_sign)
    yield _product(js.tiled, dtype=jnp.bfloat16, note=", bfloat16 in and out", floor=4)
    yield _product(js.rademacher, dtype=jnp.bfloat16, note=", bfloat16 in and out", floor=1.3)
    yield _product(js.tiled, precision="highest", note=", both at full precision", floor=4)
    yield _product(js.tiled, d=1400 * 128, note=", d = 179200", floor=4)
    yield _product(js.tiled, d=60000, note=", d = 60000")
    yield _product(js.tiled, n=1024, note=", n = 1024")
    job = _product(js.tiled)
    yield Job("`tiled`, with the gradient", _gradient(job.ours), _exact_gradient, job.data)


def solvers():
    yield Job(
        "`svd`, 65536 × 2048, k = 16",
        lambda key, A: js.svd(key, A, 16).s,
        lambda A: jnp.matmul(A.T, A, precision="highest"),
        (array(65536, 2048),),
    )
    yield Job(
        "`lstsq`, 262144 × 256",
        lambda key, A, b: js.lstsq(key, A, b).x,
        lambda A, b: jnp.linalg.qr(jnp.column_stack([A, b]), mode="r"),
        (array(262144, 256), array(262144)),
    )
