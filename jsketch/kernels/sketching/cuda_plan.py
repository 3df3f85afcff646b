"""Which shapes the CUDA kernels take, and how each is shared out between blocks of threads.

A plan depends on shapes alone, so the order of every sum is the same in each run. task.cuh
describes panels, parts and units, and ffi.cu the operands.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jsketch.execution import platform
from jsketch.kernels.runtime.cuda import Tuning
from jsketch.kernels.runtime.primitive import Function

_CHUNK = 1024  # columns
_UNIT_ROWS = 2048
_LISTS = 3072  # the words in which sparse_sign sorts one chunk for one unit
_MOST_UNITS = 16  # each reads all the data
_MOST_LEVELS = 4
_MOST_PARTS = 1024
_MOST_SPAN = 2**30  # columns of a part
_SPARE_WORDS = 15_000_000  # for the table, and as many again for the parts' results


class Needs(NamedTuple):
    """What a family's kernel needs for one item of a batch.

    Attributes:
        panels: the least, the usual and the most vectors in a panel.
        units: the pieces into which the sketch's rows are cut.
        table: the 32-bit words of its table.
        can_redraw: whether it also works with no table.
    """

    panels: tuple[int, int, int]
    units: int = 1
    table: int = 0
    can_redraw: bool = False


def _ceil(a: int, b: int) -> int:
    return -(-a // b)


def _needs(name: str, t: int, d: int, terms: int, adjoint: bool, in_rows: bool) -> Needs | None:
    if name == "tiled":
        return Needs((8, 32, 64))
    if name == "hadamard_sketch":
        units = _ceil(t, _UNIT_ROWS)
        needs = Needs((4, 8, 16), 1 if adjoint else units, _CHUNK + 2 * t * terms)
        return needs if units <= _MOST_UNITS else None
    if adjoint:
        return Needs((4, 4 if in_rows else 32, 64))
    units = _ceil(terms, 4) * _ceil(min(t, 4 * _ceil(t, terms)), _UNIT_ROWS)
    needs = Needs((4, 8, 16), units, units * _ceil(d, _CHUNK) * _LISTS, can_redraw=True)
    return needs if units <= _MOST_UNITS else None


def _in_three(shape: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])


def _call(name: str, results: Any, *operands: Array, **attributes: Any) -> Any:
    kernel = jax.ffi.ffi_call(f"jsketch_cuda_{name}", results, vmap_method="expand_dims")
    return kernel(*operands, **attributes)


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)


def sketch(
    name: str,
    tuning: Tuning,
    batch: tuple[int, ...],
    x: jax.ShapeDtypeStruct,
    _: Any,
    *,
    axis: int,
    size: int,
    adjoint: bool,
    dtype: Any,
    terms: int = 1,
    bits: int = 0,
    **__: Any,
) -> Function | None:
    """Returns a function that runs a family's CUDA kernel on one item, or None if none suits."""
    outer, length, inner = _in_three(x.shape, axis)
    t, d = (length, size) if adjoint else (size, length)
    items = math.prod(batch)
    sketched = items * outer * t * inner
    if dtype != np.float32 or not sketched * d or len(batch) > _MOST_LEVELS:
        return None
    needs = _needs(name, t, d, terms, adjoint, inner == 1)
    if needs is None:
        return None

    groups, vectors = (1, outer) if inner == 1 else (outer, inner)
    least, usual, most = needs.panels
    panel = min(max(tuning.panel or min(usual, 1 << (vectors - 1).bit_length()), least), most)
    panels = groups * _ceil(vectors, panel)
    blocks = items * panels * needs.units
    fits = items * needs.table <= _SPARE_WORDS
    if blocks >= 2**31 or not (fits or needs.can_redraw):
        return None
    table = 0 if needs.can_redraw and not (fits and tuning.table and panels > 1) else needs.table

    if adjoint:  # its parts are not added up, so more of them only even out the load
        parts = 8 * tuning.blocks // blocks
    else:
        spare = 2 + _SPARE_WORDS // sketched
        parts = min(tuning.blocks // blocks, d // (4 * t), spare, _MOST_PARTS)
    span = min(_CHUNK * _ceil(d, _CHUNK * max(1, parts)), _MOST_SPAN)
    partial = 0 if adjoint else (_ceil(d, span) - 1) * outer * t * inner
    scratch = _floats(partial), jax.ShapeDtypeStruct((table,), np.uint32)
    sizes = {"terms": terms, "bits": bits, "panel": panel, "span": span}

    def run(x: Array, seed: Array) -> Array:
        data = (x.astype(np.float32) if adjoint else x).reshape(outer, length, inner)
        results = _floats(outer, size, inner), *scratch
        out = _call(name, results, data, seed, adjoint=adjoint, **sizes)[0]
        return out.reshape(*x.shape[:axis], size, *x.shape[axis + 1 :])

    return run


def transform(
    tuning: Tuning, batch: tuple[int, ...], x: jax.ShapeDtypeStruct, *, axis: int, dtype: Any
) -> Function | None:
    """Returns a function that runs the CUDA Hadamard transform, or None if it does not suit.

    Sharded arrays are left to the fallback, since XLA would gather them for the kernel.
    """
    if dtype != np.float32 or not x.size or batch or not platform.on_one_device():
        return None
    shape = _in_three(x.shape, axis)

    def run(x: Array) -> Array:
        out = _call("hadamard", _floats(*shape), x.reshape(shape), tile_bits=tuning.tile_bits)
        return out.reshape(x.shape)

    return run
