"""Products of a large dense matrix with a narrow one, and with itself.

XLA on CPU is slow at Aᵀ Y, and reads A twice for AᵀA X. Iterative methods do little else.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.execution import blocks, derivative_rule, platform
from jsketch.floats import by_parts
from jsketch.inputs import FULL
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.runtime.zero_copy import ZeroCopy, loaded

_LANES = 8
_SHORT = 256
_WIDEST = 256  # the most columns that the kernel multiplies by


def matmul(A: Array, B: Array) -> Array:
    """Returns A B at full precision.

    On a TPU a wide product runs as a loop, which compiles in 1 s instead of up to 15 s.
    """
    looped = platform.current().name == "tpu" and platform.on_one_device()
    if not looped or min(len(A), *B.shape) <= _SHORT:
        return jnp.matmul(A, B, precision="highest")

    def add(total: Array, first: Any, count: int) -> Array:
        left, right = (lax.dynamic_slice_in_dim(M, first, count, i) for M, i in ((A, 1), (B, 0)))
        return total + jnp.matmul(left, right, precision="highest")

    return blocks.fold(add, jnp.zeros((len(A), B.shape[1]), jnp.result_type(A, B)), len(B), _SHORT)


def _adjoint_fallback(A: Array, Y: Array) -> Array:
    if platform.is_cpu() and (Y.shape[1] == 1 or (Y.shape[1] == 2 and len(Y) > 2**14)):
        # On CPU, XLA adds the terms of so thin a product one by one, even onto a larger sum that
        # follows, and loses them. Dealt out to several columns, they are added in blocks.
        shape = len(Y), _LANES, 1
        row, lane = (lax.broadcasted_iota(np.uint32, shape, axis) for axis in (0, 1))
        dealt = jnp.where(row % _LANES == lane, Y[:, None], 0).reshape(len(Y), -1)
        return _adjoint_fallback(A, dealt).reshape(A.shape[1], _LANES, -1).sum(1)
    # With the large matrix on the right, XLA on CPU reads it in place.
    return matmul(Y.conj().T, A).conj().T


def _plain(A: Array, X: Array, *, forward: bool, backward: bool) -> Array:
    X = matmul(A, X) if forward else X
    return _adjoint_fallback(A, X) if backward else X


def _in_blocks(A: Array, shift: Array, axis: int) -> tuple[Callable[[Any, int], Array], int]:
    """Returns a function that gives blocks of A − shift along `axis`, and the block size to use."""

    def block(first: Any, count: int) -> Array:
        if count == A.shape[axis]:
            return A - shift
        part = (
            shift if shift.shape[axis] == 1 else lax.dynamic_slice_in_dim(shift, first, count, axis)
        )
        return lax.dynamic_slice_in_dim(A, first, count, axis) - part

    size = max(64, platform.work() // (4 * A.shape[1 - axis]))
    whole = not platform.on_one_device()  # blocks would cut across shards
    return block, A.shape[axis] if whole else size


def _fallback(A: Array, X: Array, *shift: Array, forward: bool, backward: bool) -> Array:
    if not shift:
        return _plain(A, X, forward=forward, backward=backward)
    block, height = _in_blocks(A, shift[0], 0)
    dtype = jnp.result_type(A, X)

    def part(first: Any, count: int) -> Array:
        whole = forward or count == len(X)
        piece = X if whole else lax.dynamic_slice_in_dim(X, first, count)
        return _plain(block(first, count), piece, forward=forward, backward=backward)

    if not backward:
        return blocks.fill(part, X.astype(dtype), 0, len(A), height)
    zeros = jnp.zeros((A.shape[1], X.shape[1]), dtype)
    return blocks.fold(lambda total, *at: total + part(*at), zeros, len(A), height)


def _native(A: Array, X: Array, *shift: Array, forward: bool, backward: bool) -> Array:
    """Calls the kernel, which sees a complex A as real, with each entry's parts side by side."""
    directions = {"forward": forward, "backward": backward}
    if A.dtype.kind == "f":
        shape = A.shape[backward], X.shape[1]
        return library.call("tall_product", shape, A.dtype, A, X, *shift, **directions)
    width = X.shape[1]
    parts = jnp.hstack([X.real, X.imag])
    if forward:
        parts = jnp.stack([parts, jnp.hstack([-X.imag, X.real])], 1).reshape(-1, 2 * width)
    shape = A.shape[backward] * (1 + backward), 2 * width
    out = library.call("tall_product", shape, parts.dtype, A, parts, **directions)
    out = lax.complex(out[:, :width], out[:, width:])
    return (
        lax.complex(out[::2].real + out[1::2].imag, out[::2].imag - out[1::2].real)
        if backward
        else out
    )


def _widen(at: int, A: Array, X: Array, *shift: Array, **directions: bool) -> Any:
    """Returns the products of one A with a batch of X, and their batch axis, from one product."""
    X = jnp.moveaxis(X, at, 0)
    is_small = A.size <= 2**17  # then transposing X costs as much as a product
    if is_small and X.shape[2] > 4:
        return None
    if is_small and len(X) > _WIDEST and X.shape[2] == 1 and not shift and platform.is_cpu():
        rows = X[..., 0]
        rows = matmul(rows, A.T) if directions["forward"] else rows
        return (matmul(rows, A.conj()) if directions["backward"] else rows)[..., None], 0
    X = X.swapaxes(0, 1)
    return _product(A, X.reshape(len(X), -1), *shift, **directions).reshape(-1, *X.shape[1:]), 1


_kernel = Kernel(
    "tall_product",
    shape=lambda A, X, *_, forward, backward: (A[backward], X[1]),
    fallback=_fallback,
    native=_native,
    transposes={
        1: lambda Y, A, _, *shift, forward, backward: _product(
            A, Y.conj(), *shift, forward=backward, backward=forward
        ).conj()
    },
    widen=_widen,
    widens=1,
    shifts=2,
)


def _zero_copy_product(
    A: ZeroCopy, X: Array, *shift: Array, forward: bool, backward: bool
) -> Array:
    if A.transposed:
        return _product(A.T, X, *(s.T for s in shift), forward=backward, backward=forward)
    directions = {"forward": forward, "backward": backward}
    if jnp.finfo(X.dtype).bits > jnp.finfo(A.dtype).bits:  # the kernel mixes no precisions
        return _fallback(loaded(A), X, *shift, **directions)
    return by_parts(lambda part: _kernel(A, part.astype(A.dtype), *shift, **directions), X)


def _product(A: Any, X: Array, *shift: Array, forward: bool, backward: bool) -> Array:
    """Returns A X if only `forward`, Aᴴ X if only `backward`, and AᴴA X if both."""
    # One pass needs rows that lie in order, and enough of them to share out.
    two_passes = getattr(A, "transposed", False) or len(A) < min(512, A.shape[1] // 8)
    if forward and backward and two_passes:
        X = _product(A, X, *shift, forward=True, backward=False)
        forward = False
    directions = {"forward": forward, "backward": backward}
    if isinstance(A, ZeroCopy):
        return _zero_copy_product(A, X, *shift, **directions)
    real = A.dtype.kind == "f"
    suits = A.dtype == X.dtype and (real or not shift) and A.size and 0 < X.shape[1] <= _WIDEST
    return (_kernel if suits and platform.on_one_device() else _fallback)(
        A, X, *shift, **directions
    )


def product(A: Any, X: Array, *shift: Array) -> Array:
    """Returns (A − shift) X at full precision. An optional constant `shift` is (1, m) or (n, 1)."""
    return _product(A, X, *shift, forward=True, backward=False)


def adjoint_product(A: Any, Y: Array, *shift: Array) -> Array:
    """Returns (A − shift)ᴴ Y at full precision. The constant `shift` is optional."""
    return _product(A, Y, *shift, forward=False, backward=True)


@jax.custom_jvp
def gram_product(A: Any, X: Array, *shift: Array) -> Array:
    """Returns AᴴA X in one pass. It is not linear in A, so it has its own derivative rule."""
    return _product(A, X, *shift, forward=True, backward=True)


@derivative_rule(gram_product)
def _gram_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    A, X, *shift = primals
    dA, dX, *_ = tangents
    out = gram_product(A, X, *shift)
    terms = []
    if not isinstance(dA, jax.custom_derivatives.SymbolicZero):
        terms.append(adjoint_product(dA, product(A, X, *shift)))
        terms.append(adjoint_product(A, product(dA, X), *shift))
    if not isinstance(dX, jax.custom_derivatives.SymbolicZero):
        terms.append(adjoint_product(A, product(A, dX, *shift), *shift))
    return out, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(out)


def _gram_fallback(A: Array, *shift: Array, backward: bool) -> Array:
    def gram(M: Array) -> Array:
        side = M.shape[backward]
        spare = [(0, 0), (0, 0)]
        spare[backward] = 0, max(0, _LANES - side)  # with fewer, XLA adds the terms one by one
        M = jnp.pad(M, spare)
        left, right = (M.conj().T, M) if backward else (M, M.conj().T)
        return matmul(left, right)[:side, :side]

    if not shift:
        return gram(A)
    block, size = _in_blocks(A, shift[0], 1 - backward)
    zeros = jnp.zeros((A.shape[backward],) * 2, A.dtype)
    return blocks.fold(lambda G, *at: G + gram(block(*at)), zeros, A.shape[1 - backward], size)


_gram = Kernel(
    "gram_matrix",
    shape=lambda A, *_, backward: (A[backward],) * 2,
    fallback=_gram_fallback,
    native=lambda A, *shift, backward: library.call(
        "gram_matrix", (A.shape[backward],) * 2, A.dtype, A, *shift, backward=backward
    ),
    linear=False,
)


def gram_matrix(A: Any, *shift: Array, of_columns: bool = True) -> Array:
    """Returns AᴴA if `of_columns`, or AAᴴ, in half a product's arithmetic. It has no derivative."""
    if isinstance(A, ZeroCopy) and A.transposed:
        return gram_matrix(A.T, *(s.T for s in shift), of_columns=not of_columns)
    suits = A.dtype.kind == "f" and min(A.shape) > 2 and platform.on_one_device()
    return (_gram if suits or isinstance(A, ZeroCopy) else _gram_fallback)(
        A, *shift, backward=of_columns
    )


def with_exact_operand(precision: Any) -> Any:
    """Returns the precision for a product whose second operand is exact at any precision."""
    return (precision, lax.Precision.DEFAULT) if isinstance(precision, lax.Precision) else precision


def along(
    M: Array, x: Array, axis: int, *, transposed: bool = False, precision: Any = FULL
) -> Array:
    """Applies `M`, or its transpose if it is real, along one axis of `x`."""
    if x.ndim == 2 and axis == 0 and precision == FULL:
        return (adjoint_product if transposed else product)(M, x)
    summed = 0 if transposed else 1
    if axis == x.ndim - 1:
        return jnp.tensordot(x, M, (axis, summed), precision=precision)
    return jnp.moveaxis(jnp.tensordot(M, x, (summed, axis), precision=precision), 0, axis)
