"""Orthonormalises a block of columns, optionally against an existing basis.

Each pass is a projection and a Cholesky QR. The passes stop after one that magnifies errors little.
After a breakdown, the next pass is shifted (Fukaya et al., 2020). Noise of the size of rounding is
added first, so that a linearly dependent column gets a direction of its own.

Doing all this in one kernel saves a third of a first call's compile time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import blocks, platform, repeat, while_loop
from jsketch.kernels.products import norms, small, tall
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel
from jsketch.kernels.sketching.dense import dense_block

_SHIFTED = 3  # each such pass divides the condition number by about (16 · width · eps)^−½


class _Pass(NamedTuple):
    passes: Array
    shift: Array
    clean: Array
    Y: Array


def _fallback(Y: Array, units: Array, seed: Array, *basis_and_used: Array, fixed: bool) -> Array:
    n, width = Y.shape
    info = jnp.finfo(Y.dtype)
    eps = float(info.eps)
    identity = np.eye(width, dtype=info.dtype)

    def one_pass(last: _Pass) -> _Pass:
        Y = last.Y
        removed = jnp.zeros((), info.dtype)
        for basis in basis_and_used[:1]:
            C = tall.adjoint_product(basis, Y)
            Y = Y - tall.product(basis, C)
            removed = (abs(C) ** 2).sum(0)[:, None]
        # XLA's thin product adds term by term, and loses a long tail beside one large entry.
        G = jnp.where(identity, (abs(Y) ** 2).sum(0), tall.adjoint_product(Y, Y))
        least = jnp.where(last.passes < _SHIFTED * fixed, info.dtype.type(16 * width * eps), 0)
        used = jnp.maximum(last.shift, least)
        _, inverse = small.cholesky(G * (1 + used * identity))
        growth = (abs(inverse) ** 2 * (jnp.diagonal(G).real[:, None] + removed)).sum(0)
        worked = (growth < np.inf).all()
        shift = jnp.where(worked, 0, jnp.maximum(16 * used, 8 * width * eps))
        clean = (growth < 3).all() & (last.shift == 0)
        return _Pass(
            last.passes + 1, shift, clean, tall.product(Y, jnp.where(worked, inverse, identity))
        )

    noise = dense_block(blocks.span(0, n), seed, rows=width, gaussian=True, dtype=info.dtype).T
    Y = Y / units if units.size else norms.directions(Y, norms.norm(Y, 0))
    Y = Y + noise * (4 * eps * (width / n) ** 0.5)
    start = _Pass(jnp.int32(0), jnp.zeros((), info.dtype), jnp.bool(False), Y)
    if fixed:
        return repeat(_SHIFTED + 1, lambda _, last: one_pass(last), start).Y
    return while_loop(lambda last: ~last.clean & (last.passes < 16), one_pass, start).Y


_kernel = Kernel(
    "orthonormal",
    shape=lambda Y, *_, fixed: Y,
    fallback=_fallback,
    native=lambda Y, *rest, fixed: library.call("orthonormal", Y.shape, Y.dtype, Y, *rest),
    linear=False,
)


def orthonormal(Y: Array, units: Array, seed: Array, *basis_and_used: Array, fixed: bool) -> Array:
    """Returns orthonormal columns that span Y, or the part of Y orthogonal to a given basis.

    `units` must scale Y so that `Y / units` has columns no longer than about 1. If `units` is
    empty, each column is divided by its own length. `seed` is the seed of a Gaussian sketch, for
    the noise. `basis_and_used` is empty, or holds a basis and the number of its columns that are
    not zero. With `fixed`, the plain-JAX path has no while loop, and runs as many passes as the
    worst case needs.
    """
    suits = Y.dtype.kind == "f" and Y.shape[1] <= 384 and platform.on_one_device()
    return (_kernel if suits else _fallback)(Y, units, seed, *basis_and_used, fixed=fixed)
