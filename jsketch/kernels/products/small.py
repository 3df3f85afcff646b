"""Factorisations of small matrices. Compiled code reaches LAPACK only through these.

On CPU a batch reaches it as a loop: two batched LAPACK calls that run at once each wait for the
other's threads, and in jaxlib 0.10 they wait for good. None of these is differentiable.

Inside an iteration LAPACK is as fast as the kernels, but it wakes its own BLAS threads, which
then spin against XLA's through the large products that follow and can halve their speed. So
only complex or larger matrices go to the fallbacks, which are JAX's own routines.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir
from jax.scipy.linalg import solve_triangular

from jsketch.execution import entry_point, platform, unless
from jsketch.execution.batching import under_vmaps
from jsketch.floats import magnitude
from jsketch.kernels.products import rolled, tall
from jsketch.kernels.runtime import library
from jsketch.kernels.runtime.primitive import Function, Kernel
from jsketch.kernels.runtime.zero_copy import on_kernels

_WIDEST = {"cholesky": 512, "cholesky_factor": 2**16, "eigh": 200, "eigenvalues": 4096}
_MOST_ROTATED = 256  # entries, up to which Jacobi's method gives an SVD sooner than LAPACK
_MOST_ROLLED = 1056  # past this order, simple loops lose more time than they save in compiling
# Up to these orders, JAX has cuSOLVER use Jacobi's method, and gives NaN if that does not converge.
_MOST_JACOBI = {"svd": 1024, "eigh": 32}


class Factorization(Kernel):
    """A factorisation's primitive. Where it can, a TPU uses the quick-to-compile `tpu_form`."""

    tpu_form: Function | None = None

    def _lower(self, context: Any, *operands: Any, target: str, **params: Any) -> Any:
        M = context.avals_in[0]
        suits = M.dtype == np.float32 and min(M.shape[-2:]) <= _MOST_ROLLED
        # With x64 on, JAX's float32 SVD holds float64 steps that a TPU's compiler refuses.
        x64 = jax.config.jax_enable_x64 if target == "cpu" else jnp.finfo(M.dtype).bits == 64
        with jax.enable_x64(x64):
            if target == "tpu" and self.tpu_form and suits:
                form = under_vmaps(entry_point(self.tpu_form), params["vmaps"])
                return mlir.lower_fun(form, multiple_results=False)(context, *operands)
            return super()._lower(context, *operands, target=target, **params)


def has_kernel(name: str, M: Any) -> bool:
    """Whether the C++ library takes this factorisation of a matrix of M's shape and dtype."""
    if name == "svd":
        return M.dtype.kind == "f" and M.shape[0] >= M.shape[1] and M.size <= _MOST_ROTATED
    return M.dtype.kind == "f" and M.shape[1] <= _WIDEST.get(name, 0)


def _factorization(
    name: str,
    shape: Callable[[int, int], tuple[int, int]],
    fallback: Function,
    tpu_form: Any = None,
    gpu_form: Any = None,
) -> Kernel:
    """Returns the primitive for one factorisation.

    The factors come stacked in one array, whose `shape` follows from the matrix's.

    On a TPU or a GPU, `fallback` is given `tpu_form` or `gpu_form` as its second argument.
    """

    def plain(M: Array) -> Array:
        on_gpu = gpu_form and platform.current().name == "gpu"
        return fallback(M, gpu_form) if on_gpu else fallback(M)

    kernel = Factorization(
        name,
        shape=lambda M: shape(*M),
        fallback=plain,
        native=lambda M: library.call(name, shape(*M.shape), M.dtype, M),
        takes=functools.partial(has_kernel, name),
        linear=False,
    )
    kernel.tpu_form = tpu_form and (lambda M: fallback(M, tpu_form))
    return kernel


def _takes_loops(M: Array) -> bool:
    """Whether to use `rolled`: on a TPU, JAX's own routine would unroll more than two blocks."""
    return platform.current().name == "tpu" and len(M) > 2 * rolled.BLOCK


def _substitute_fallback(R: Array, B: Array, adjoint: bool) -> Array:
    if _takes_loops(R):
        return rolled.substitute(R, B, adjoint)
    return solve_triangular(R.conj().T, B, 2 * (not adjoint), lower=True)


def _factor_fallback(M: Array) -> Array:
    if _takes_loops(M):
        return rolled.cholesky(M)
    return lax.linalg.cholesky(M.conj().T, symmetrize_input=False).conj().T


def _cholesky_fallback(M: Array) -> Array:
    R = _factor_fallback((M + M.conj().T) / 2)
    return jnp.vstack([R, _substitute_fallback(R, jnp.eye(len(R), dtype=R.dtype), adjoint=False)])


def _r_factor_fallback(M: Array, factorize: Any = None) -> Array:
    return factorize(M)[1] if factorize else jnp.linalg.qr(M, mode="r")


def _eigh_fallback(M: Array, factorize: Any = jnp.linalg.eigh) -> Array:
    scale = magnitude(M)  # NaN unless M is finite, and LAPACK may then loop forever
    w, V = factorize(jnp.where(scale == scale, M / scale, 0))
    return jnp.vstack([V.T[::-1] + 0 * scale, w[::-1] * scale])


def _eigenvalues_fallback(M: Array, factorize: Any = None) -> Array:
    return (factorize(M)[0] if factorize else jnp.linalg.eigvalsh(M)).astype(M.dtype)[None]


def _jax_svd(M: Array) -> tuple[Array, Array, Array]:
    U, s, Vh = jnp.linalg.svd(M, full_matrices=False)
    return U, s, Vh.conj().T


def _svd_fallback(M: Array, factorize: Any = _jax_svd) -> Array:
    U, s, V = factorize(M)
    return jnp.vstack([U, V, s.astype(U.dtype)])


def _singular_values_fallback(M: Array, factorize: Any = None) -> Array:
    return (factorize(M)[1] if factorize else jnp.linalg.svdvals(M)).astype(M.dtype)[None]


def _jacobi_eigh(M: Array) -> tuple[Array, Array]:
    V, w = lax.linalg.eigh(M, implementation=lax.linalg.EighImplementation.JACOBI)
    return w, V


def _with_second_try(first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """Returns the factors from `first`, or from `second` if the first did not converge."""
    found = first()
    converged = jnp.isfinite(jax.tree.leaves(found)[-1]).all()  # JAX spoils every factor or none
    return unless(converged, found, second)


def _gpu_eigh(M: Array) -> tuple[Array, Array]:
    solve = functools.partial(lax.linalg.eigh, M)
    by_qr = functools.partial(solve, implementation=lax.linalg.EighImplementation.QR)
    V, w = _with_second_try(solve, by_qr) if len(M) <= _MOST_JACOBI["eigh"] else solve()
    return w, V


def _gpu_svd(M: Array, vectors: bool = True) -> tuple[Any, Array, Any]:
    """Returns U, s and V on a GPU.

    A rectangular M is first reduced by QR, so that cuSOLVER gets only square matrices. With a side
    of 32 or less, cuSOLVER would make the full square factor of the longer side for each item of a
    batch, even if only the values are wanted.
    """
    if len(M) < M.shape[1]:
        return _gpu_svd(M.conj().T, vectors)[::-1]
    if len(M) > M.shape[1]:
        Q, R = jnp.linalg.qr(M)
        U, s, V = _gpu_svd(R, vectors)
        return tall.matmul(Q, U) if vectors else None, s, V
    solve = functools.partial(lax.linalg.svd, M, full_matrices=False, compute_uv=vectors)
    by_qr = functools.partial(solve, algorithm=lax.linalg.SvdAlgorithm.QR)
    found: Any = _with_second_try(solve, by_qr) if len(M) <= _MOST_JACOBI["svd"] else solve()
    return (found[0], found[1], found[2].conj().T) if vectors else (None, found, None)


_cholesky = _factorization("cholesky", lambda n, m: (2 * n, m), _cholesky_fallback)
_eigh = _factorization("eigh", lambda n, m: (n + 1, m), _eigh_fallback, _jacobi_eigh, _gpu_eigh)
_svd = _factorization(
    "svd", lambda n, m: (n + m + 1, min(n, m)), _svd_fallback, rolled.svd, _gpu_svd
)
_eigenvalues = _factorization(
    "eigenvalues", lambda _, m: (1, m), _eigenvalues_fallback, _jacobi_eigh, _gpu_eigh
)
_singular_values = _factorization(
    "singular_values",
    lambda n, m: (1, min(n, m)),
    _singular_values_fallback,
    rolled.svd,
    functools.partial(_gpu_svd, vectors=False),
)

# The Q of a tall matrix's Householder QR factorisation, above its R.
stacked_qr = _factorization("qr", lambda n, m: (n + m, m), lambda M: jnp.vstack(jnp.linalg.qr(M)))

# The R of a Householder QR factorisation, without the cost of Q.
r_factor = _factorization("r_factor", lambda n, m: (min(n, m), m), _r_factor_fallback, rolled.qr)

# The R of M = RᴴR, from M's upper triangle, which LAPACK reads as it lies. A breakdown is NaN.
cholesky_factor = _factorization("cholesky_factor", lambda n, m: (n, m), _factor_fallback)

# (R, B, *, adjoint): R⁻¹ B or R⁻ᴴ B, for an upper triangular R.
substitute = Factorization(
    "substitute",
    shape=lambda _, B, adjoint: B,
    fallback=_substitute_fallback,
    native=lambda R, B, adjoint: library.call(
        "substitute", B.shape, B.dtype, R, B, adjoint=adjoint
    ),
    takes=lambda R, B, adjoint: (
        R.dtype == B.dtype
        and R.dtype.kind == "f"
        and (B.shape[1] == 1 or R.size * B.shape[1] <= 2**24)
    ),
    linear=False,
)


def _asymmetry_fallback(M: Array) -> Array:
    roots = lax.rsqrt(jnp.diagonal(M).real)
    sums = [(abs(X * roots * roots[:, None]) ** 2).sum(1) for X in (M, M - M.conj().T)]
    return jnp.stack([sums[0] - 1, sums[1]]).astype(M.dtype)


# With M scaled to a unit diagonal: the squared lengths of its rows off the diagonal, and below them
# those of the rows of M − Mᴴ.
asymmetry = Kernel(
    "asymmetry",
    shape=lambda M: (2, M[0]),
    fallback=_asymmetry_fallback,
    native=lambda M: library.call("asymmetry", (2, len(M)), M.dtype, M),
    takes=lambda M: M.dtype.kind == "f",
    linear=False,
)


def cholesky(M: Array) -> tuple[Array, Array]:
    """Returns the upper triangular R with M = RᴴR, and R⁻¹. A breakdown gives NaN or infinity."""
    both = _cholesky(M)
    return both[: len(M)], both[len(M) :]


def eigh(M: Array) -> tuple[Array, Array]:
    """Returns descending eigenvalues and the eigenvectors of M's Hermitian part. NaN propagates."""
    both = _eigh(M)
    return both[-1].real, both[:-1].T


def _guarded(factorize: Function, M: Array) -> Array:
    """Returns `factorize(M)`, or NaN if M is not finite, since LAPACK may then loop forever."""
    finite = jnp.isfinite(M).all()
    return jnp.where(finite, factorize(jnp.where(finite, M, 0)), np.nan)


def eigenvalues(M: Array) -> Array:
    """Returns the ascending eigenvalues of a Hermitian M. NaN in gives NaN out."""
    return _guarded(_eigenvalues, M)[0].real


def largest_eigenvalue(M: Array) -> Array:
    """Returns the largest eigenvalue of a Hermitian M."""
    return eigenvalues(M)[-1]


def singular_values(M: Array) -> Array:
    return _guarded(_singular_values, M)[0].real


def svd(M: Array) -> tuple[Array, Array, Array]:
    """Returns U, s and V of the thin SVD. A non-finite M gives NaN."""
    stacked = _guarded(_svd, M)
    return stacked[: len(M)], stacked[-1].real, stacked[len(M) : -1]


def sorted_svd(M: Array) -> tuple[Array, Array, Array]:
    """Returns U, s and V. With the large columns taken first, small values keep their digits."""
    if on_kernels() and has_kernel("svd", M):  # Jacobi's method keeps them in any order
        return svd(M)
    order = jnp.argsort(-abs(M).max(0))
    U, s, V = svd(M[:, order])
    return U, s, V[jnp.argsort(order)]


def graded_svd(M: Array) -> tuple[Array, Array, Array]:
    """Returns U, s and V with M V accurate too, though the columns differ greatly in scale."""
    U, s, V = sorted_svd(M)
    # LAPACK drops entries of V below rounding, though a huge column of M magnifies them. So
    # each vector is cleared of what it still has of those with far larger values.
    far = s[:, None] > jnp.maximum(1e4 * s, 0.1 * s[0])
    leak = tall.adjoint_product(U, tall.product(M, V)) / jnp.where(far, s[:, None], 1)
    return U, s, V - tall.product(V, jnp.where(far, leak, 0))
