"""What the CUDA kernels leave to the fallback, and how they meet the limits of a card."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch as js
from tests.helpers import assert_close, random
from tests.kernels.cuda.card import FAMILIES, calls, lowered, needs_emulator, through_cuda
from tests.kernels.cuda.emulator import card_with

pytestmark = needs_emulator
KEY = np.array([1, 2], np.uint32)


def floats(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def sketching(family, t, **options):
    return lambda x: family(KEY, t, len(x), **options) @ x


def in_levels(count):
    def fn(key):
        return js.srht(key, 4, 100) @ jnp.ones(100)

    for _ in range(count):
        fn = jax.vmap(fn)
    return fn, floats(*[2] * count, 2, dtype=np.uint32)


# Each limit of docs/cuda.md: the last case that a kernel takes, and the first that it does not.
LIMITS = {
    "dtype": [(sketching(js.tiled, 8), floats(500, 2, dtype=d)) for d in (np.float32, np.float64)],
    "rows": [(sketching(js.srht, t), floats(2**16, 2)) for t in (32768, 32769)],
    "entries": [(sketching(js.sparse_sign, 256, nnz=n), floats(2000, 2)) for n in (64, 65)],
    "levels": [in_levels(4), in_levels(5)],
    "table": [
        (jax.vmap(lambda key: js.srht(key, 512, 1024) @ jnp.ones(1024)), floats(n, 2, dtype="u4"))
        for n in (7324, 7325)
    ],
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", LIMITS)
def test_the_fallback_takes_over_at_each_limit(name):
    with jax.enable_x64(name == "dtype"):
        assert [calls(lowered(*case)) for case in LIMITS[name]] == [1, 0]


@pytest.mark.sampled
@pytest.mark.parametrize("family", FAMILIES)
def test_the_order_of_blocks_and_threads_changes_no_bit(family, rng):
    def both_ways(x):
        S = family(KEY, 150, 9000).columns(100, 4500)
        return S @ x, x.T @ S.T, S.T @ x[:150], js.hadamard(x[:2048], 0)

    x = random(rng, (4500, 12))
    for table in (True, False)[: 1 + (family is js.sparse_sign)]:
        forwards = through_cuda(both_ways, x, emulated=True, table=table)
        with card_with(backwards=1):
            assert_close(through_cuda(both_ways, x, emulated=True, table=table), forwards, 0)


@pytest.mark.sampled
@pytest.mark.parametrize("kilobytes", [99, 163], ids=["sm_86", "sm_80"])
def test_a_card_with_less_shared_memory(kilobytes, rng):
    def everything(x):
        return js.hadamard(x.ravel()), [f(KEY, 64, 2048) @ x for f in (js.sparse_sign, js.srht)]

    x = random(rng, (2048, 16))
    with card_with(shared_bytes=kilobytes << 10):
        assert_close(through_cuda(everything, x, emulated=True, panel=16), everything(x))


def test_a_launch_that_fails_raises():
    with (
        card_with(shared_bytes=16 << 10),
        pytest.raises(
            (ValueError, jax.errors.JaxRuntimeError), match=r"did not launch.*JSKETCH_CUDA"
        ),
    ):
        through_cuda(sketching(js.srht, 8), np.ones((99, 16), np.float32), emulated=True, panel=16)


@pytest.mark.slow
@pytest.mark.parametrize("family", [js.tiled, js.sparse_sign, js.srht])
def test_indices_pass_two_to_the_31(family, rng):
    """Only the last blocks run, so the operating system never maps most of the zeros."""
    d, vectors = 2**13, 2**18 + 8
    raw = np.zeros(d * vectors + 32, jnp.bfloat16)
    x = raw[-raw.ctypes.data % 64 // 2 :][: d * vectors].reshape(vectors, d)  # JAX makes no copy
    x[-8:] = rng.standard_normal((8, d))
    S = family(KEY, 16, d)
    with card_with(last_blocks=2):
        found = through_cuda(lambda x: S.apply(x, 1), x, emulated=True, table=False)
    assert_close(found[-8:], x[-8:].astype(np.float64) @ np.asarray(S.todense()).T)
