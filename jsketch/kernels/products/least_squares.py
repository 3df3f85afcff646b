"""Factorisations of a least-squares problem, with its solution. They are not differentiable."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.floats import magnitude
from jsketch.kernels.products import norms, small
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.runtime.zero_copy import ZeroCopy, loaded, on_kernels

_WIDEST = 2048  # past this, the kernel's one thread loses to LAPACK


class Reduced(NamedTuple):
    """The factorisation Q R = [A / scale; √ridge I] / scales, and the solution that it gives.

    Attributes:
        inverse: R⁻¹.
        projected: Qᴴ [B; 0].
        solution: R⁻¹ Qᴴ [B; 0].
        scales: the divisors of the columns, each near that column's length.
    """

    R: Array
    inverse: Array
    projected: Array
    solution: Array
    scales: Array


def _fallback(A: Array, B: Array, scale: Array, ridge: Array, **_: Any) -> Array:
    d = A.shape[1]
    identity = jnp.eye(d, dtype=A.dtype)
    A = jnp.vstack([A / scale, jnp.sqrt(ridge) * identity])
    scales = magnitude(norms.norm(A, 0)[None], 0)
    top = small.r_factor(jnp.hstack([A / scales, jnp.pad(B, ((0, d), (0, 0)))]))[:d]
    R, projected = top[:, :d], top[:, d:]
    solved = small.substitute(R, jnp.hstack([identity, projected]), adjoint=False)
    return jnp.hstack([R, solved[:, :d], projected, solved[:, d:], scales[:, None]])


def _native(name: str, shape: Callable[..., Any], A: Any, B: Array, *rest: Any, **how: Any) -> Any:
    size = shape(A.shape, B.shape, **how)
    return library.call(name, size, A.dtype, A, B, *rest, backward=how["backward"])


def _kernel(
    name: str, shape: Callable[..., Any], fallback: Callable[..., Array]
) -> Callable[..., Array]:
    """Returns the kernel as a function of `(A, B, scale, ridge, **static)`."""
    native = functools.partial(_native, name, shape)
    kernel = Kernel(name, shape=shape, fallback=fallback, native=native, linear=False)

    def call(A: Any, *rest: Array, **static: Any) -> Array:
        transposed = isinstance(A, ZeroCopy) and A.transposed
        return kernel(A.T if transposed else A, *rest, backward=not transposed, **static)

    return call


def _reduced_shape(A: Any, B: Any, *_: Any, backward: bool) -> tuple[int, int]:
    return A[backward], 2 * (A[backward] + B[1]) + 1


def _parts(n: int, d: int, p: int) -> list[tuple[int, ...]]:
    """Returns the shapes of the results of `pseudoinverse`."""
    return [(d, d), (d, d), (), (d,), (d, p), (), (n,), (d,), (), ()]


def _packed_shape(A: Any, B: Any, *_: Any, backward: bool, plain: Any) -> tuple[int, int]:
    return 1, sum(map(math.prod, _parts(B[0], A[backward], B[1])))


def _packed_fallback(*operands: Array, backward: bool, plain: Any) -> Array:
    return jnp.concatenate([x.astype(np.float32).ravel() for x in plain(*operands)])[None]


_reduced = _kernel("least_squares", _reduced_shape, _fallback)
_pseudoinverse = _kernel("pseudoinverse", _packed_shape, _packed_fallback)


def can_extend(dtype: Any, d: int, columns: int) -> bool:
    """Whether the kernels that work in float64 are available, and take float32 data of this size.

    The extra precision means that they add no rounding. They form the whole Gram matrix of [A B],
    so B may not have far more `columns` than the `d` of A.
    """
    return dtype == np.float32 and d <= _WIDEST and columns <= max(d, 128) and on_kernels()


def _operands(B: Array, *numbers: Any) -> tuple[Array, ...]:
    return B, *(jnp.asarray(x, jnp.finfo(B.dtype).dtype) for x in numbers)


def reduced(A: Any, B: Array, scale: Any, ridge: Any) -> Reduced:
    """Returns the QR factorisation. A is dense, and has the dtype of B."""
    d = A.shape[1]
    p = B.shape[1]
    operands = _operands(B, scale, ridge)
    found = _reduced(A, *operands) if can_extend(A.dtype, d, p) else _fallback(loaded(A), *operands)
    R, inverse, projected, solution, scales = jnp.split(found, np.cumsum([d, d, p, p]), 1)
    return Reduced(R, inverse, projected, solution, scales[:, 0].real)


def pseudoinverse(
    A: Any, B: Array, scale: Any, ridge: Any, plain: Callable[..., list[Array]]
) -> list[Array]:
    """Returns the leaves of a `least_squares.Factor` but the last, for a tall A of any rank.

    `can_extend` must hold. `plain(A, B, scale, ridge)` gives the same leaves in plain JAX.
    """
    packed = _pseudoinverse(A, *_operands(B, scale, ridge), plain=plain)[0]
    shapes = _parts(len(A), A.shape[1], B.shape[1])
    flat = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
    inverse, null, rank, scales, solution, resolved, *heavy = map(jnp.reshape, flat, shapes)
    return [inverse, null, rank.astype(np.int32), scales, solution, resolved != 0, *heavy]
