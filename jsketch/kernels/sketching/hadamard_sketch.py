"""Random signs, the Hadamard transform and sampling, as one map.

Row i is a signed sum of `terms` rows of the Hadamard matrix of order 2**bits. With one
term it is the SRHT, and with more the fast JL transform.

Entry (r, j) of that matrix is (-1)**popcount(r & j). Split both indices at a power of
two: the low parts give a short transform of one chunk of the data, and the high parts
give one sign per chunk. So chunks are independent, and nothing is ever padded to 2**bits.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, platform, repeat
from jsketch.inputs import FULL
from jsketch.kernels.products import tall
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.sketching.columns import by_bands, has_short_axes
from jsketch.kernels.sketching.dense import by_whole_numbers, takes_products
from jsketch.kernels.sketching.hadamard import butterflies
from jsketch.kernels.sketching.sketch_kernel import SketchKernel, call_native, in_bands, widened
from jsketch.kernels.sketching.threefry import START, Stream, positions, row_scales, signs, threefry

Words = tuple[Array, Array]
_ROUNDS = 10


class _Halves(NamedTuple):
    right: Array
    left: Array


def _permuted(seed: Array, rows: Array, bits: int) -> Words:
    """Maps `rows` by a Feistel permutation of range(2**bits), to sample without replacement."""
    right_bits = bits - bits // 2
    masks = np.array([2**right_bits - 1, 2 ** (bits // 2) - 1], np.uint32)

    def word(half: Array, i: Array) -> Array:
        return threefry(seed, half, 0, i, Stream.PERMUTATION)[0]

    right, left = rows & masks[0], (rows >> right_bits) & masks[1]
    if platform.current().name == "gpu" and right_bits <= 16:  # two launches, in place of sixty
        table = word(blocks.span(0, 2**right_bits), blocks.span(0, _ROUNDS)[:, None])
        for i in range(_ROUNDS):
            right, left = left, right ^ (table.at[i, left].get(mode="clip") & masks[i % 2])
    else:

        def round(i: Array, last: _Halves) -> _Halves:
            change = word(last.left, i) & jnp.asarray(masks)[i % 2]
            return _Halves(last.left, last.right ^ change)

        right, left = repeat(_ROUNDS, round, _Halves(right, left))
    return right | (left << right_bits), left >> 1 >> (31 - right_bits)


def sampled_rows(seed: Array, t: int, bits: int) -> Array:
    """Returns the low words of the indices of the Hadamard rows that `srht` takes."""
    return _permuted(seed, blocks.span(0, t), bits)[0]


def _terms(seed: Array, rows: Array, terms: int, bits: int, dtype: Any) -> tuple[Words, Array]:
    """Returns the Hadamard rows that sum to these rows, and their weights, of shape (terms, n)."""
    scales = row_scales(seed, rows, terms, dtype)
    if terms == 1:
        return _permuted(seed, rows[None], bits), scales[None]
    low, high, sign, _ = threefry(seed, rows, 0, blocks.span(0, terms)[:, None], Stream.COORDINATES)
    mask = 2**bits - 1
    return (low & np.uint32(mask & 0xFFFFFFFF), high & (mask >> 32)), signs(sign, dtype) * scales


def _column_signs(seed: Array, position: Words, dtype: Any) -> Array:
    low, high = position
    words = threefry(seed, (low >> 7) | (high << 25), high >> 7, 0, Stream.SIGNS)
    return signs(lax.select_n((low >> 5 & 3).astype(np.int32), *words) >> (low & 31), dtype)


def _entry(row: Words, column: Words, dtype: Any) -> Array:
    return signs(lax.population_count((row[0] & column[0]) ^ (row[1] & column[1])), dtype)


def hadamard_block(
    columns: Array, seed: Array, rows: Array, *, terms: int, bits: int, dtype: Any
) -> Array:
    """Returns the entries of the sketch at these rows and columns."""
    (low, high), weights = _terms(seed, rows, terms, bits, dtype)
    position = positions(seed, columns)

    def add(i: Array, total: Array) -> Array:
        row = low[i][:, None], high[i][:, None]
        return total + weights[i][:, None] * _entry(row, position, dtype)

    zeros = jnp.zeros((len(rows), columns.shape[-1]), dtype)
    return repeat(terms, add, zeros) * _column_signs(seed, position, dtype)


def _by_products(x: Array, seed: Array, *, t: int, terms: int, bits: int, **static: Any) -> Array:
    (low, high), weights = _terms(seed, blocks.span(0, t), terms, bits, np.float32)

    def block(columns: Array) -> Array:
        position = positions(seed, columns)
        rows = [
            sign[:, None] * _entry((a[:, None], b[:, None]), position, np.float32)
            for a, b, sign in zip(low, high, jnp.sign(weights), strict=True)
        ]
        return functools.reduce(jnp.add, rows) * _column_signs(seed, position, np.float32)

    return by_whole_numbers(block, abs(weights[0, 0]), x, seed, **static)


def _fallback(
    x: Array, seed: Array, *, axis: int, size: int, adjoint: bool, precision: Any, **form: int
) -> Array:
    terms, bits = form["terms"], form["bits"]
    t, d = (x.shape[axis], size) if adjoint else (size, x.shape[axis])
    # On a GPU's tensor cores, a short product costs less than the passes of the transform.
    short = precision != FULL and t * terms <= 2048 and x.size >= 512 * x.shape[axis]
    if takes_products(t, x.dtype) or (short and not platform.is_cpu() and x.dtype != np.float64):
        static = {"axis": axis, "size": size, "adjoint": adjoint, "precision": precision}
        return _by_products(x, seed, t=t, terms=terms, bits=bits, **static)
    dtype = widened(x.dtype)
    others = (*x.shape[:axis], *x.shape[axis + 1 :])
    fitting = platform.work() * x.shape[axis] // x.size
    fitting = min(d // 8, fitting) if platform.is_cpu() else fitting // 2 + 1
    wanted = min(d, max(t * terms, 128, fitting))
    chunk = 2 ** min(bits, (wanted - 1).bit_length())
    chunks = min((d - 2) // chunk + 2, 2**bits // chunk)  # the first column may be anywhere
    (low, high), weights = _terms(seed, blocks.span(0, t), terms, bits, dtype)
    within = (low % chunk).astype(np.int32)
    lead = seed[START][0] % chunk
    aligned = seed.at[START.start].add(-lead)
    spread = (..., *(None,) * len(others))

    def pieces(c: Array) -> tuple[Array, Array, Array]:
        """Returns chunk c's indices in the data (past the end if outside), signs and weights."""
        index = blocks.span(c * chunk, chunk)
        position = positions(aligned, index)
        across = _entry((low, high), (position[0][0], position[1][0]), dtype)
        return (
            index - lead,
            _column_signs(seed, position, dtype)[spread],
            (weights * across)[spread],
        )

    def sketch(c: Array, total: Array) -> Array:
        index, sign, weight = pieces(c)
        piece = jnp.moveaxis(jnp.take(x, jnp.minimum(index, d - 1), axis, mode="clip"), axis, 0)
        mixed = butterflies(jnp.where((index < d)[spread], sign * piece, 0), 0, precision)
        return repeat(terms, lambda i, total: total + weight[i] * mixed[within[i]], total)

    def unsketch(c: Array, out: Array) -> Array:
        index, sign, weight = pieces(c)
        y = jnp.moveaxis(x, axis, 0)
        zeros = jnp.zeros((chunk, *others), dtype)
        mixed = repeat(terms, lambda i, total: total.at[within[i]].add(weight[i] * y), zeros)
        piece = sign * butterflies(mixed, 0, precision)
        return out.at[jnp.minimum(index, d)].set(piece, mode="drop")

    zeros = jnp.zeros((size, *others), dtype)
    return jnp.moveaxis(repeat(chunks, unsketch if adjoint else sketch, zeros), 0, axis)


def _native(x: Any, seed: Array, *, axis: int, size: int, dtype: Any, **static: Any) -> Array:
    """Calls the kernel. Many very short vectors go faster by a product with the dense sketch."""
    call: Any = functools.partial(call_native, "hadamard_sketch", size=size, dtype=dtype, **static)
    d = x.shape[axis]
    if isinstance(x, Array) and d * size <= 2**11 and x.size >= 64 * d * d:
        return tall.along(call(jnp.eye(d, dtype=dtype), seed, axis=0), x.astype(dtype), axis)
    return call(x, seed, axis=axis)


hadamard_sketch = SketchKernel(
    "hadamard_sketch", fallback=in_bands(_fallback), native=_native, widens=True
)


def _coo_fallback(values: Array, seed: Array, *index: Array, bits: int, **sizes: Any) -> Array:
    def block(first_row: Any, rows: int, columns: Array, dtype: Any) -> Array:
        wanted = blocks.span(first_row, rows)
        return hadamard_block(columns, seed, wanted, terms=1, bits=bits, dtype=dtype)

    return by_bands(block, values, *index, **sizes)


def _coo_native(values: Array, seed: Array, kept: Array, summed: Array, **static: Any) -> Array:
    operands = (values, seed, kept, summed)
    shape = (static["size"], static["t"])
    form = {name: static[name] for name in ("bits", "d")}
    return library.call("coo_hadamard", shape, values.dtype, *operands, **form)


# (values, seed, kept, summed, *, t, d, size, bits): the SRHT of a sparse matrix's summed axis.
coo_hadamard = Kernel(
    "coo_hadamard",
    shape=lambda *_, t, size, **__: (size, t),
    fallback=_coo_fallback,
    native=_coo_native,
    takes=has_short_axes,
)
