"""The random stream: Threefry-4x32-20 (Salmon et al., 2011), addressed by position.

Users keep keys and sketched data, so nothing here may ever change its output.
docs/random-stream.md gives the definition, and the golden tests pin it.

A seed is uint32[8]: the key's four words, the 64-bit position of the first column
(low word first), the size t, and the first row of a block. The C++ `Seed` mirrors it.
"""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import platform, scan

_ROTATIONS = [(10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)]
_SCHEDULE = np.array([_ROTATIONS[i % 8] for i in range(20)], np.uint32).reshape(5, 4, 2)
_PARITY = np.uint32(0x1BD11BDA)
START = slice(4, 6)
ROWS = 6
FIRST_ROW = 7


class Stream(enum.IntEnum):
    """The last word of the counter, which keeps different uses of one key independent."""

    GAUSSIAN = 1
    RADEMACHER = 2
    SPARSE_SIGN = 3
    SIGNS = 4
    PERMUTATION = 5
    COORDINATES = 6
    SAMPLING = 7
    SUBKEYS = 8
    TILES = 9
    ROTATION = 10


def threefry(key: Array, *counter: Any) -> list[Array]:
    """Returns four random words for each four-word counter. The counter's words broadcast."""
    keys = [*(key[i] for i in range(4)), _PARITY ^ key[0] ^ key[1] ^ key[2] ^ key[3]]
    x: Any = jnp.broadcast_arrays(
        *(jnp.asarray(c, np.uint32) + keys[i] for i, c in enumerate(counter))
    )

    def four_rounds(x: list[Array], step: tuple[Any, Any]) -> tuple[list[Array], None]:
        x = list(x)
        rotations, injection = step
        for round in range(4):
            for half in range(2):
                a = 2 * half
                b = 3 if (half + round) % 2 else 1
                by = rotations[round, half]
                x[a] = x[a] + x[b]
                x[b] = ((x[b] << by) | (x[b] >> (32 - by))) ^ x[a]
        return [word + injection[i] for i, word in enumerate(x)], None

    # An accelerator fuses unrolled rounds into one pass. A TPU is slow to compile those, and a loop
    # costs it no launches.
    name = platform.current().name
    if name == "cpu" or (name == "tpu" and x[0].size <= 2**16):
        turns = np.arange(1, 6, dtype=np.uint32)[:, None]
        table = jnp.append(key[:4], keys[4])[(turns + np.arange(4)) % 5]
        return scan(four_rounds, list(x), (_SCHEDULE, table + turns * (np.arange(4) == 3)))[0]
    for turn in range(1, 6):
        injection = [keys[(turn + i) % 5] + np.uint32(turn * (i == 3)) for i in range(4)]
        x, _ = four_rounds(x, (_SCHEDULE[turn - 1], injection))
    # A few words serve many entries each, and a fusion with those would make them again for each.
    return lax.optimization_barrier(x) if x[0].size <= 2**20 and name == "gpu" else x


def to_words(position: int) -> np.ndarray:
    return np.array([position & 0xFFFFFFFF, position >> 32], np.uint32)


def add_words(start: Array, offset: Array) -> tuple[Array, Array]:
    """Adds two 64-bit numbers, each held as 32-bit words (low, high) along its first axis."""
    low = start[0] + offset[0]
    return low, start[1] + offset[1] + (low < offset[0]).astype(np.uint32)


def shifted(seed: Array, offset: Array) -> Array:
    """Returns the seed, or batch of seeds, of the block that starts `offset` columns further on."""
    start = jnp.moveaxis(seed[..., START], -1, 0)
    return seed.at[..., START].set(jnp.stack(add_words(start, offset), -1))


def positions(seed: Array, index: Array) -> tuple[Array, Array]:
    """Returns the columns' positions in the stream. `index` is (n,), or (2, n) for word pairs."""
    index = index.astype(np.uint32)
    return add_words(seed[START], index if index.ndim == 2 else jnp.stack([index, index & 0]))


def signs(words: Array, dtype: Any) -> Array:
    """Returns -1 where the lowest bit of a word is set, and 1 elsewhere."""
    return 1 - 2 * (words & 1).astype(dtype)


def row_scales(seed: Array, rows: Array, terms: int, dtype: Any) -> Array:
    """Returns 1/sqrt(t * terms) for each of these rows that is below t, and zero for padding."""
    return jnp.where(rows < seed[ROWS], lax.rsqrt(seed[ROWS].astype(dtype) * terms), 0)
