"""Small dense building blocks that hold up at extreme scales, on zeros and on NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch.kernels.products import small, tall
from jsketch.sketches import normal
from jsketch.tracing import cond, repeat, while_loop

Map = Callable[[Array], Array]


def dot(A: Array, B: Array) -> Array:
    """A B at full precision, which GPUs and TPUs must be asked for."""
    return tall.product(A, B) if A.ndim == B.ndim == 2 else jnp.matmul(A, B, precision="highest")


def inner(A: Array, B: Array) -> Array:
    """Aᴴ B, for matrices."""
    return tall.adjoint_product(A, B)


def project_out(Q: Array, Y: Array) -> Array:
    """(I − Q Qᴴ) Y."""
    return Y - dot(Q, inner(Q, Y))


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def square(x: Array) -> Array:
    """|x|², smooth at zero."""
    return (x * x.conj()).real


def root(x: Array) -> Array:
    """√x, but zero with a zero derivative where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def reciprocal(x: Array, floor: Any = 0) -> Array:
    """1/x, but zero with a zero derivative where |x| ≤ floor."""
    return jnp.where(abs(x) <= floor, 0, 1 / jnp.where(abs(x) <= floor, 1, x))


def magnitude(x: Array, axis: int | None = None) -> Array:
    """A power of two near the largest entry, held constant. Dividing by it is exact.

    Squares overflow in float32 from 1e19, so data is divided by this first. It is 1 for
    zeros, and NaN if an entry is not finite.
    """
    largest = abs(lax.stop_gradient(x)).max(axis)
    # The mantissa is cleared by hand: inside `shard_map`, `frexp` loses track of what varies.
    info = jnp.finfo(largest.dtype)
    bits = lax.bitcast_convert_type(largest, np.dtype(f"uint{info.bits}"))
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, largest.dtype)
    return jnp.where(largest < info.tiny, 1, jnp.where(largest < np.inf, power, np.nan))


def norm(x: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with no overflow and a finite derivative at zero."""
    scale = magnitude(x, axis)
    scaled = x / (scale if axis is None else jnp.expand_dims(scale, axis))
    return root(square(scaled).sum(axis)) * scale


def ratio(top: Array, bottom: Array) -> Array:
    """top/bottom, or zero if bottom is. Its derivative does not overflow by squaring."""
    scale = magnitude(bottom)
    return top / scale * reciprocal(bottom / scale)


def unit_columns(Y: Array) -> Array:
    """Y with its non-zero columns scaled to length one."""
    Y = Y / magnitude(Y, 0)
    return Y * reciprocal(root(square(Y).sum(0)))


def _guarded(factorize: Callable[[Array], Any], M: Array) -> list[Array]:
    """LAPACK may loop forever on non-finite input, so it gets zeros, and NaN comes out."""
    finite = jnp.isfinite(M).all()
    return [jnp.where(finite, x, np.nan) for x in factorize(jnp.where(finite, M, 0))]


def thin_svd(M: Array) -> tuple[Array, Array, Array]:
    """U, s and V, not Vᴴ."""
    U, s, Vh = _guarded(lambda M: jnp.linalg.svd(M, full_matrices=False), M)
    return U, s, Vh.conj().T


def largest_singular_value(M: Array) -> Array:
    """Of a matrix with a short side. Its derivative is finite everywhere."""
    scale = magnitude(M)
    M = M / scale if len(M) >= M.shape[1] else M.T / scale
    return root(_guarded(lambda G: [jnp.linalg.eigvalsh(G)[-1]], inner(M, M))[0]) * scale


def descending_eigh(M: Array) -> tuple[Array, Array]:
    scale = magnitude(M)
    w, V = _guarded(small.eigh, M / scale)
    return w * scale, V


def scaled_cholesky(G: Array, loss: float) -> tuple[Array, Array, Array]:
    """For G = YᴴY: R and R⁻¹ with G = RᴴR, and whether Y R⁻¹ is orthonormal within `loss`."""
    lengths = jnp.sqrt(jnp.diagonal(G).real)
    R, inverse = small.cholesky(G / lengths / lengths[:, None])
    # Orthogonality is lost as eps · condition². A breakdown or an overflow gives NaN, which
    # compares false, and G keeps no digits where the squares underflow.
    safe = square(inverse).sum() * epsilon(G) < loss
    safe &= lengths.min() * epsilon(G) > jnp.finfo(G.dtype).tiny ** 0.5
    return R * lengths, inverse / lengths[:, None], safe


def qr_pass(Y: Array) -> tuple[Array, Array, Array]:
    """Q, R and R⁻¹, with Q orthonormal within 1%, or to rounding if Y is well conditioned.

    Cholesky QR is all matrix products. Householder QR takes over where it would fail.
    """

    def householder() -> tuple[Array, Array, Array]:
        scales = magnitude(Y, 0)
        Q, R, inverse = small.qr(Y / scales)
        return Q, R * scales, inverse / scales[:, None]

    R, inverse, safe = scaled_cholesky(inner(Y, Y), 0.01)
    return cond(safe, lambda: (dot(Y, inverse), R, inverse), householder)


def qr(Y: Array) -> tuple[Array, Array]:
    """Thin QR of a tall matrix. Q is orthonormal whatever the rank. Not differentiable."""

    def again(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        Q, R, _ = qr_pass(factors[0])
        return Q, dot(R, factors[1])

    return repeat(2, again, (Y, jnp.eye(Y.shape[1], dtype=Y.dtype)))


def full_rank(key: Array, Y: Array, level: float) -> Array:
    """Unit columns plus noise, `level` times rounding, which a dependent column can be made of."""
    noise = normal(key, (len(Y), Y.shape[1]), Y.dtype)
    return unit_columns(Y) + noise * (level * epsilon(Y) / len(Y) ** 0.5)


def extend_basis(key: Array, basis: Array, Y: Array) -> Array:
    """Orthonormal columns for what `Y` adds to `basis`, filled up with random directions."""
    # Normalising magnifies what the first projection left behind, so there is a second.
    return repeat(2, lambda _, Y: qr_pass(project_out(basis, Y))[0], full_rank(key, Y, 30))


def conjugate_gradient(matvec: Map, B: Array, goal: Any, max_steps: int) -> tuple[Array, Array]:
    """Solves a Hermitian system of norm about 1, until each residual is below its `goal`.

    A column stops where the matrix is not safely positive, so X stays finite on a
    singular system. Returns X, and whether each column met its goal.
    """
    scale = magnitude(B, 0)
    B, goal = B / scale, square(goal / scale)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, active, X, R, P, energy = state
        MP = matvec(P)
        curvature = (P.conj() * MP).real.sum(0)
        active &= curvature > 30 * epsilon(B) * square(P).sum(0)
        length = jnp.where(active, energy * reciprocal(curvature), 0)
        X, R = X + length * P, R - length * MP
        left = square(R).sum(0)
        P = jnp.where(active, R + left * reciprocal(energy) * P, 0)
        return count + 1, active & (left > goal), X, R, P, left

    energy = square(B).sum(0)
    state = jnp.int32(0), energy > goal, jnp.zeros_like(B), B, B, energy
    _, _, X, _, _, left = while_loop(lambda s: (s[0] < max_steps) & s[1].any(), step, state)
    return X * scale, left <= goal


def implicit_solve(matvec: Map, B: Array, solve: Map) -> Array:
    """`solve(B)` for a Hermitian `matvec`, with the derivatives of the exact solution.

    They are further solves, so no iteration is ever stored.
    """

    def split(X: Array) -> list[Array]:
        return [X.real, X.imag] if jnp.iscomplexobj(B) else [X]

    def on_parts(fn: Map) -> Callable[[list[Array]], list[Array]]:
        return lambda parts: split(fn(join(parts)))

    def join(parts: list[Array]) -> Array:
        return lax.complex(*parts) if len(parts) == 2 else parts[0]

    # A Hermitian map is a symmetric one on the real and imaginary parts.
    solver = on_parts(solve)
    return join(
        lax.custom_linear_solve(on_parts(matvec), split(B), lambda _, b: solver(b), symmetric=True)
    )


def definite_solve(matvec: Map, B: Array) -> Array:
    """A differentiable solve of a positive definite system of norm about 1."""

    def solve(B: Array) -> Array:
        return conjugate_gradient(matvec, B, epsilon(B) ** 0.75 * norm(B, 0), 2000)[0]

    return implicit_solve(matvec, B, solve)


def tangent_of(fn: Callable[[Any], Array], primal: Any, tangent: Any) -> Array:
    """The derivative of `fn` along `tangent`. For `A ↦ A X` it is `dA X`, for any operator."""
    return jax.jvp(fn, (primal,), (tangent,))[1]
