"""Factorisations of the small matrices inside an iteration. None is differentiable.

LAPACK is as fast at them, but it wakes its own BLAS threads, which then spin against
XLA's through the large products that follow and can halve their speed. Complex or larger
matrices go to the twins, which are JAX's own routines.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jsketch.kernels import library
from jsketch.kernels.primitive import Kernel

_LARGEST = 384


def _factorization(
    name: str, rows: Callable[[int], int], twin: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    def shape(M: tuple[int, ...]) -> tuple[int, ...]:
        return rows(M[0]), M[1]

    def native(M: Array) -> Array:
        return library.call(name, shape(M.shape), M.dtype, M)

    kernel = Kernel(name, shape=shape, twin=twin, native=native, linear=False)
    return lambda M: kernel(M) if M.dtype.kind == "f" and len(M) <= _LARGEST else twin(M)


def _cholesky_twin(M: Array) -> Array:
    R = jnp.linalg.cholesky(M, upper=True)
    return jnp.vstack([R, solve_triangular(R, jnp.eye(len(R), dtype=R.dtype))])


def _eigh_twin(M: Array) -> Array:
    w, V = jnp.linalg.eigh(M)
    return jnp.vstack([V.T, w.astype(V.dtype)])


_cholesky = _factorization("cholesky", lambda n: 2 * n, _cholesky_twin)
_eigh = _factorization("eigh", lambda n: n + 1, _eigh_twin)
_rows = _factorization("orthonormal_rows", lambda n: n, lambda M: jnp.linalg.qr(M.T)[0].T)


def cholesky(M: Array) -> tuple[Array, Array]:
    """Upper triangular R with M = RᴴR, and its inverse. A breakdown is not finite."""
    both = _cholesky(M)
    return both[: len(M)], both[len(M) :]


def eigh(M: Array) -> tuple[Array, Array]:
    """Descending eigenvalues and their vectors, for a finite M with entries of order one."""
    both = _eigh((M + M.conj().T) / 2)
    order = jnp.argsort(-both[-1].real)
    return both[-1].real[order], both[order].T


def orthonormal_columns(M: Array) -> Array:
    """The Q of a Householder QR."""
    return _rows(M.T).T
