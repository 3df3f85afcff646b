"""Factorisations and triangular solves as short loops.

On a TPU, JAX's own routines unroll their blocks, so a few hundred columns take minutes to compile.
Each routine here has one short loop body, whatever the size. QR and SVD take real matrices, and do
not use the matrix units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jsketch.execution import blocks, repeat, scan, while_loop
from jsketch.floats import magnitude
from jsketch.kernels.products.tall import matmul

BLOCK = 128  # the order that XLA factors, or solves with, in one loop of its own
_MOST_SWEEPS = 40


def cholesky(M: Array) -> Array:
    """Returns the R of M = RᴴR from M's upper triangle, a block of rows at a time.

    Rows not yet reached are zero, so each product can take the whole of R and keep one shape. That
    is six times the arithmetic of a product with the triangle alone. A breakdown is NaN.
    """

    def add_rows(R: Array, first: Any, count: int) -> Array:
        above = lax.dynamic_slice_in_dim(R, first, count, 1)
        rows = lax.dynamic_slice_in_dim(M, first, count) - matmul(above.conj().T, R)
        corner = lax.dynamic_slice_in_dim(rows, first, count, 1)
        L = lax.linalg.cholesky(corner.conj().T, symmetrize_input=False)
        rows = jnp.where(jnp.arange(len(M)) >= first, solve_triangular(L, rows, lower=True), 0)
        rows = lax.dynamic_update_slice_in_dim(rows, L.conj().T, first, 1)
        return lax.dynamic_update_slice_in_dim(R, rows, first, 0)

    return blocks.fold(add_rows, jnp.zeros_like(M), len(M), BLOCK)


def substitute(R: Array, B: Array, adjoint: bool) -> Array:
    """Returns R⁻¹ B, or R⁻ᴴ B, for an upper triangular R. Rows not yet solved for are zero."""

    def add_rows(X: Array, done: Any, count: int) -> Array:
        first = done if adjoint else len(R) - done - count
        rows = lax.dynamic_slice_in_dim(R, first, count, int(adjoint))
        rows = rows.conj().T if adjoint else rows
        rest = lax.dynamic_slice_in_dim(B, first, count) - matmul(rows, X)
        corner = lax.dynamic_slice_in_dim(rows, first, count, 1)
        solved = solve_triangular(corner, rest, lower=adjoint)
        return lax.dynamic_update_slice_in_dim(X, solved, first, 0)

    return blocks.fold(add_rows, jnp.zeros(B.shape, jnp.result_type(R, B)), len(R), BLOCK)


def _reflected(columns: Array, v: Array) -> Array:
    return columns - (columns * v).sum(1, keepdims=True) * v


def qr(M: Array) -> tuple[Array, Array]:
    """Returns the thin QR, by Householder reflections I − v vᵀ. It holds columns as rows."""
    index = jnp.arange(len(M), dtype=np.int32)
    k = min(M.shape)

    def clear(columns: Array, j: Array) -> tuple[Array, Array]:
        x = jnp.where(index >= j, columns[j], 0)
        x = x / magnitude(x)
        length = jnp.sqrt((x * x).sum())
        lead = x[j]
        v = x + jnp.where(index == j, jnp.where(lead < 0, -length, length), 0)
        v = v * lax.rsqrt(jnp.where(length > 0, length * (length + abs(lead)), 1))
        return _reflected(columns, v), v

    columns, mirrors = scan(clear, M.T, index[:k])
    Q = repeat(k, lambda j, Q: _reflected(Q, mirrors[k - 1 - j]), jnp.eye(k, len(M), dtype=M.dtype))
    return Q.T, jnp.triu(columns.T[:k])


class _Sweep(NamedTuple):
    number: Array
    rotated: Array
    top: Array  # row i of `top` is paired with row i of `bottom`
    bottom: Array


def _orthogonalized(R: Array) -> tuple[Array, Array]:
    """Returns J R and the orthogonal J that makes its rows orthogonal, by one-sided Jacobi."""
    m = len(R)
    info = jnp.finfo(R.dtype)
    half = max(2, -(-m // 2))
    rows = jnp.pad(jnp.hstack([R, jnp.eye(m, dtype=R.dtype)]), ((0, 2 * half - m), (0, 0)))

    def rotate(_: Array, sweep: _Sweep) -> _Sweep:
        x, y = sweep.top, sweep.bottom
        a, b, c = ((p[:, :m] * q[:, :m]).sum(1, keepdims=True) for p, q in ((x, x), (y, y), (x, y)))
        skew = abs(c) > 2 * float(info.eps) * jnp.sqrt(a) * jnp.sqrt(b)
        skew &= jnp.minimum(a, b) > float(info.tiny / info.eps)
        ratio = (b - a) / jnp.where(skew, 2 * c, 1)
        tan = jnp.where(skew, jnp.where(ratio < 0, -1, 1) / (abs(ratio) + jnp.hypot(1, ratio)), 0)
        # In this form a small angle keeps lengths, though its cosine rounds to 1.
        secant = jnp.hypot(1, tan)
        sin = tan / secant
        tan_half = tan / (1 + secant)
        x, y = x - sin * (y + tan_half * x), y + sin * (x - tan_half * y)
        # All but one row move round a circle, so every pair meets: the round-robin ordering.
        top = jnp.vstack([x[:1], y[:1], x[1:-1]])
        bottom = jnp.vstack([y[1:], x[-1:]])
        return _Sweep(sweep.number, sweep.rotated | skew.any(), top, bottom)

    def all_pairs(last: _Sweep) -> _Sweep:
        start = last._replace(number=last.number + 1, rotated=last.rotated & False)
        return repeat(2 * half - 1, rotate, start)

    start = _Sweep(jnp.int32(0), jnp.bool(True), rows[:half], rows[half:])
    end = while_loop(lambda sweep: sweep.rotated & (sweep.number < _MOST_SWEEPS), all_pairs, start)
    rows = jnp.vstack([end.top, end.bottom])[:m]  # a sweep brings each row back to its place
    return rows[:, :m], rows[:, m:]


def svd(M: Array) -> tuple[Array, Array, Array]:
    """Returns U, s and V of the thin SVD of a finite M."""
    if len(M) < M.shape[1]:
        return svd(M.T)[::-1]
    scale = magnitude(M)
    Q, R = qr(M / scale)
    rows, J = _orthogonalized(R)
    order = jnp.argsort(-(rows * rows).sum(1))
    V, T = qr(rows[order].T)  # which gives a row of zeros a direction too
    values = jnp.diagonal(T)
    s = lax.cummin(abs(values)) * scale
    return matmul(Q, J[order].T), s, jnp.where(values < 0, -V, V)
