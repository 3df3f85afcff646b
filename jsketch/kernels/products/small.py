"""Factorisations of the small matrices inside an iteration. None is differentiable.

LAPACK is as fast at them, but it wakes its own BLAS threads, which then spin against
XLA's through the large products that follow and can halve their speed. Complex or larger
matrices go to the twins, which are JAX's own routines. On CPU a batch of those runs as a loop,
since two batched LAPACK calls can deadlock the thread pool of jaxlib 0.10.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Kernel

_WIDEST, _MOST_ENTRIES = 384, 2**18


def _factorization(
    name: str, extra_rows: Callable[[int], int], twin: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    def shape(M: tuple[int, ...]) -> tuple[int, ...]:
        return M[0] + extra_rows(M[1]), M[1]

    def native(M: Array) -> Array:
        suits = M.dtype.kind == "f" and M.shape[1] <= _WIDEST and M.size <= _MOST_ENTRIES
        return library.call(name, shape(M.shape), M.dtype, M) if suits else twin(M)

    return Kernel(name, shape=shape, twin=twin, native=native, linear=False)


def upper_inverse(R: Array) -> Array:
    return solve_triangular(R, jnp.eye(len(R), dtype=R.dtype))


def _cholesky_twin(M: Array) -> Array:
    R = jnp.linalg.cholesky(M, upper=True)
    return jnp.vstack([R, upper_inverse(R)])


def _qr_twin(M: Array) -> Array:
    Q, R = jnp.linalg.qr(M)
    return jnp.vstack([Q, R, upper_inverse(R)])


def _eigh_twin(M: Array) -> Array:
    w, V = jnp.linalg.eigh(M)
    return jnp.vstack([V.T, w.astype(V.dtype)])


_cholesky = _factorization("cholesky", lambda n: n, _cholesky_twin)
_eigh = _factorization("eigh", lambda _: 1, _eigh_twin)
_qr = _factorization("qr", lambda n: 2 * n, _qr_twin)


def cholesky(M: Array) -> tuple[Array, Array]:
    """Upper triangular R with M = RᴴR, and its inverse. A breakdown is not finite."""
    both = _cholesky(M)
    return both[: len(M)], both[len(M) :]


def eigh(M: Array) -> tuple[Array, Array]:
    """Descending eigenvalues and their vectors, for a finite M with entries of order one."""
    both = _eigh((M + M.conj().T) / 2)
    order = jnp.argsort(-both[-1].real)
    return both[-1].real[order], both[order].T


def qr(M: Array) -> list[Array]:
    """Q, R and R⁻¹ of a tall M with entries of order one, by Householder reflections."""
    return jnp.split(_qr(M), [len(M), sum(M.shape)])
