"""Programs that are easily wrong on a GPU alone, each held to a limit.

Beside memory, it checks that each SVD has a second try after Jacobi's method, that the optimizers'
products obey `jax.default_matmul_precision`, and that data on one card of four gets the method that
it would on a host with one card.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.sparse import BCOO

import jsketch as js
from tools.devices import hlo, launches
from tools.devices.compilers import KEY, array, compile_for

BUFFER = 4 * 2**28  # bytes
DETERMINISTIC = {"xla_gpu_deterministic_ops": True}


@dataclasses.dataclass
class Hazard:
    """
    Attributes:
        call: takes a key, then the data.
        limit: the most temporary bytes allowed.
        options: for the compiler.
        check: from the compiled text, what else is wrong, if anything.
    """

    name: str
    call: Callable
    data: tuple
    limit: float
    options: dict = dataclasses.field(default_factory=dict)
    check: Callable = lambda _: None


def _lacks_second_try(text):
    if "cusolver_gesvdj" in text and "cusolver_gesvd_" not in text:
        return "has no second try after Jacobi's method"


def _rounds_a_product(text):
    steps = [step for body in hlo.computations(text)[1].values() for step in hlo.steps(body)]
    products = [step.rest for step in steps if "contracting" in step.rest]
    if not products or not all(re.search("highest", rest, re.IGNORECASE) for rest in products):
        return "has a product that is not at full precision"


def _stacks():
    for shape in ((20000, 1024, 16), (20000, 16, 1024)):
        name = f"`nuclear_norm` of a stack {shape}"
        limit = 4 * 4 * np.prod(shape)
        yield Hazard(name, js.nuclear_norm, (array(*shape),), limit, check=_lacks_second_try)
    yield Hazard(
        "a direct `svd` of a stack (2000, 1024, 16)",
        lambda key, A: js.svd(key, A, 4, method="direct"),
        (array(2000, 1024, 16),),
        BUFFER,
        check=_lacks_second_try,
    )


def _kernel_matrices():
    kernels = {
        "distance_kernel": lambda r2: jnp.exp(-r2),
        "kernel_operator": lambda x, z: jnp.exp(-((x - z) ** 2).sum()),
    }
    data = array(64, 30000, 8), array(64, 30000, 16)
    for name, kernel in kernels.items():

        def product(X, V, name=name, kernel=kernel):
            return getattr(js, name)(kernel, X) @ V

        def gradient(X, V, product=product):
            return jax.grad(lambda X: (jax.vmap(jax.jit(product))(X, V) ** 2).sum())(X)

        yield Hazard(
            f"`{name}`, 64 sets of 30000 × 8 points, on 16 columns",
            lambda _, *data, product=product: jax.vmap(product)(*data),
            data,
            1.5 * BUFFER,
        )
        yield Hazard(
            f"`{name}`, the gradient of that",
            lambda _, *data, gradient=gradient: gradient(*data),
            data,
            4 * BUFFER,
        )


def _scatters():
    def hazard(name, call, *data):
        return Hazard(f"{name}, deterministic", call, data, 10 * BUFFER, DETERMINISTIC)

    for family in (js.sparse_sign, js.countsketch, js.tiled):
        yield hazard(
            f"`{family.__name__}` of 65536 × 8192",
            lambda key, A, family=family: family(key, 2048, 65536) @ A,
            array(65536, 8192),
        )
    yield hazard(
        "the adjoint of `srht`, the same",
        lambda key, Y: js.srht(key, 2048, 65536).T @ Y,
        array(2048, 8192),
    )
    entries = array(2**26), array(2**26, 2, dtype=np.int32)
    shape = 2**20, 8192
    yield hazard(
        "`sparse_sign` of 2²⁶ sparse entries",
        lambda key, *entries: js.sparse_sign(key, 2048, shape[0]) @ BCOO(entries, shape=shape),
        *entries,
    )
    yield hazard(
        "a step of `subspace_iteration` on those, k = 64",
        lambda key, *entries: js.subspace_iteration(key, BCOO(entries, shape=shape), 64, iters=1),
        *entries,
    )


def _optimizers():
    def step(key, G):
        optimizer = optax.chain(js.optim.compress(key, 4), js.optim.low_rank(key, optax.sgd(1), 4))
        with jax.default_matmul_precision("highest"):
            return optimizer.update(G, optimizer.init(G))

    name = "`compress` and `low_rank` of 3072 × 768, at full precision"
    yield Hazard(name, step, (array(3072, 768),), 10 * 4 * 3072 * 768, check=_rounds_a_product)


def hazards():
    yield from _stacks()
    yield from _kernel_matrices()
    yield from _scatters()
    yield from _optimizers()


@contextlib.contextmanager
def _gpu_as_default(cards=1):
    """As on a host with so many cards, where programs are traced for them."""
    jax.clear_caches()
    with mock.patch.multiple(jax, default_backend=lambda: "gpu", device_count=lambda *_: cards):
        yield
    jax.clear_caches()


def _on_the_cpu_beside_a_card():
    """The temporary bytes of a product there, and on a host with no card."""

    def temporary():
        product = jax.jit(lambda X, V: js.distance_kernel(lambda r2: jnp.exp(-r2), X) @ V)
        compiled = product.lower(array(30000, 8), array(30000, 16)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    alone = temporary()
    with _gpu_as_default(), jax.default_device("cpu"):
        return temporary(), alone


def _on_one_card_of_several():
    """Names and programs that have a cheaper method if their data is not sharded."""
    yield "`svd` of 8192 × 512, k = 32", lambda key, A: js.svd(key, A, 32), array(8192, 512)
    yield "`solve_psd` of order 2000", lambda key, K: js.solve_psd(key, K, K[0]), array(2000, 2000)


def table(device, wanted, failures, _):
    def row(name, used, limit):
        if used > limit:
            failures.append(f"{name} takes {used / 1e6:.0f} MB, over {limit / 1e6:.0f} MB")
        return {"Case": name, "Temporary": f"{used / 1e6:.0f} MB", "Limit": f"{limit / 1e6:.0f} MB"}

    def compiled(cards, call, *data, **options):
        with _gpu_as_default(cards):
            program = compile_for(device, call, KEY, *data, **options)
        return program, launches.count(program.text)

    for hazard in (h for h in hazards() if wanted(h.name)):
        program, count = compiled(1, hazard.call, *hazard.data, **hazard.options)
        if fault := hazard.check(program.text):
            failures.append(f"{hazard.name} {fault}")
        found = row(hazard.name, program.temporary_bytes, hazard.limit)
        yield found | {"Launches": count["launches"]}
    for name, call, data in _on_one_card_of_several():
        if wanted(name := f"{name}, on one card of four"):
            (alone, before), (program, count) = (compiled(n, call, data) for n in (1, 4))
            if any(count[what] != before[what] for what in ("factorisations", "open loops")):
                failures.append(f"{name} takes another method than on a host with one")
            found = row(name, program.temporary_bytes, 1.1 * alone.temporary_bytes)
            yield found | {"Launches": count["launches"]}
    if wanted(name := "a `distance_kernel` product under `jax.default_device('cpu')`"):
        yield row(name, *_on_the_cpu_beside_a_card())
