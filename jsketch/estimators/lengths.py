"""Squared row norms and distances, beyond Johnson-Lindenstrauss (Sobczyk and Luisier, 2022)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.estimators.leave_one_out import krylov, probes
from jsketch.execution import blocks, compiled, entry_point, platform
from jsketch.linalg import cholesky, dot, magnitude, project_out, square
from jsketch.operators import Operator, as_operator
from jsketch.operators.bands import band_entries, by_rows, takes_bands
from jsketch.operators.centered import shifted
from jsketch.sketches import gaussian, normal, subkey
from jsketch.spectral.svd import exact_svd
from jsketch.types import ArrayLike, LengthMethod, MatrixLike


@entry_point
def row_norms(
    key: Array, A: MatrixLike, *, queries: int, method: LengthMethod = "adaptive"
) -> Array:
    """Estimates the squared Euclidean norm of each row without bias, from products alone.

    Use it for an operator whose rows are costly to read, such as a product of matrices or a
    Jacobian. For a stored matrix, summing the squares is exact and cheaper. The estimates are exact
    when `queries` is at least the shorter side of `A`.

    Args:
        key: a PRNG key.
        A: an (n, d) operator, or a dense or sparse matrix. Only products are used.
        queries: the most products of `A` or its adjoint with a vector.
        method: `"adaptive"` measures the dominant subspace exactly and samples the rest, with every
            probe helping in both parts. The faster the singular values decay, the more accurate it
            is. `"split"` is the published form of that method, with separate probes for each part.
            `"jl"` is a plain Gaussian Johnson-Lindenstrauss projection, and is the best on a flat
            spectrum. With fewer than 4 queries, every method is `"jl"`.

    Returns:
        The squared norms, as an array of shape (n,).

    References:
        Sobczyk and Luisier (2022), Approximate Euclidean lengths and distances beyond
            Johnson-Lindenstrauss.
            https://papers.neurips.cc/paper_files/paper/2022/hash/7ac1846846f02b42dcfab5c40bc6ae56-Abstract-Conference.html

    Example:
        >>> round(float(js.row_norms(key, jnp.ones((300, 200)), queries=12)[0]), 1)
        200.0
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    method = inputs.choice("method", method, LengthMethod)
    return _row_norms(key, A, queries=inputs.integer("queries", queries), method=method)


@entry_point
def pairwise_distances(
    key: Array,
    A: MatrixLike,
    *,
    queries: int,
    pairs: ArrayLike | None = None,
    method: LengthMethod = "adaptive",
) -> Array:
    """Estimates squared Euclidean distances between rows without bias, from products alone.

    It applies the estimator of `row_norms` to the differences of the rows, without forming those
    differences. To get low-dimensional points, or a bound on every distance, use `embed`.

    The estimates are never negative, and are exact when `queries` is at least the shorter side of
    `A`. Dense and sparse data are centred first, so points far from the origin lose no accuracy. A
    matrix-free operator is not centred.

    Args:
        key: a PRNG key.
        A: n points of d coordinates, as an (n, d) operator or dense or sparse matrix.
        queries: the most products of `A` or its adjoint with a vector.
        pairs: a (p, 2) array of row numbers. The default is all pairs, in the order of
            `scipy.spatial.distance.pdist`, and is refused beyond 2³¹ pairs. A row number that is
            out of range raises an error, or gives NaN if `pairs` is traced.
        method: `"adaptive"` measures the dominant subspace exactly and samples the rest, which pays
            when the singular values decay. `"split"` does so with separate probes for each part.
            `"jl"` is a plain Gaussian projection, and is the best on a flat spectrum.

    Returns:
        The squared distances, as an array of shape (p,), or (n (n − 1) / 2,) for all pairs.

    References:
        Sobczyk and Luisier (2022), Approximate Euclidean lengths and distances beyond
            Johnson-Lindenstrauss.
            https://papers.neurips.cc/paper_files/paper/2022/hash/7ac1846846f02b42dcfab5c40bc6ae56-Abstract-Conference.html

    Example:
        >>> A = jnp.array([[0.0], [1.0], [3.0]])
        >>> js.pairwise_distances(key, A, queries=4).round(3).tolist()
        [1.0, 9.0, 4.0]
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    method = inputs.choice("method", method, LengthMethod)
    n = A.shape[0]
    if pairs is None:
        inputs.dense_size(
            "the distances of all pairs", (n * (n - 1) // 2,), "Give a list of pairs."
        )
    else:
        pairs = inputs.pairs(pairs, n)
    return _distances(key, A, pairs, queries=inputs.integer("queries", queries), method=method)


def coordinates(
    key: Array,
    A: Operator,
    queries: int,
    method: str,
    weigh: Callable[[Array], Array] = lambda Y: Y,
) -> Array:
    """Returns A M, for a narrow random M with E[M Mᴴ] = I.

    M is fitted to the directions in which Aᴴ weigh(A ·) is large. The squared norm of any
    combination of the rows of A M estimates the squared norm of that combination of A's rows.
    """
    d = A.shape[1]
    if queries >= min(A.shape):
        return A.todense()
    if method == "jl" or queries < 4:
        return A.matmat(gaussian(key, queries, d).entries(jnp.finfo(A.dtype).dtype).T)

    def dominant(Y: Array) -> Array:
        return A.rmatmat(weigh(Y / magnitude(Y)))

    if method == "split":
        k = queries // 4
        left = queries - 3 * (queries // 4)
        Q = exact_svd(dominant(A.matmat(normal(subkey(key, 0), (d, k), A.dtype))), k).U
        G = project_out(Q, normal(subkey(key, 1), (d, left), A.dtype)) / left**0.5
        return A.matmat(jnp.hstack([Q, G]))

    k = queries // 3
    Omega = probes(key, d, k, A.dtype)
    image = A.matmat(Omega)
    rest, own, fresh = krylov(key, Omega, image, dominant)
    # Sample i is exact on the other 2k − 2 columns, and lets one direction stand for the
    # d − 2k + 2 left. The samples' mean is a positive form, and M takes its square root.
    mean = (d - 2 * k + 1) * dot(fresh, fresh.conj().T) - dot(own, own.conj().T)
    form = (1 + 4 * jnp.finfo(A.dtype).eps) * jnp.eye(2 * k, dtype=A.dtype) + mean / k
    return dot(jnp.hstack([image, A.matmat(rest)]), cholesky(form)[0].conj().T)


@compiled
def _row_norms(key: Array, A: Operator, *, queries: int, method: str) -> Array:
    if queries >= min(A.shape):
        return by_rows(lambda M: square(M).sum(1), A)
    return square(coordinates(key, A, queries, method)).sum(1)


@compiled
def _distances(key: Array, A: Operator, pairs: Array | None, *, queries: int, method: str) -> Array:
    n = A.shape[0]

    def laplacian(Y: Array) -> Array:
        """BᵀB Y, up to a factor, for the incidence matrix B of the pairs."""
        if pairs is None:
            return Y - Y.mean(0)

        def add(total: Array, first: Any, count: int) -> Array:
            i, j = chosen(first, count)
            return total.at[i].add(Y[i] - Y[j]).at[j].add(Y[j] - Y[i])

        return blocks.fold(add, jnp.zeros_like(Y), len(pairs), platform.work() // Y.shape[1])

    def chosen(first: Any, count: int) -> tuple[Array, Array]:
        if pairs is not None:
            return tuple(lax.dynamic_slice_in_dim(pairs, first, count).T)  # type: ignore[return-value]
        row = np.arange(n, dtype=np.int64)
        starts = jnp.asarray((row * (2 * n - row - 1) // 2).astype(np.int32))
        position = first + jnp.arange(count, dtype=np.int32)
        i = jnp.searchsorted(starts, position, side="right") - 1
        return i, position - starts[i] + i + 1

    rows: Callable[[Array], Array]
    if queries >= min(A.shape) and takes_bands(A):  # then each pair's rows are read as they are
        rows, length, work = A.rows, A.shape[1], 2 * band_entries(A)
    else:
        Z = coordinates(key, shifted(A), queries, method, laplacian)
        rows, length, work = Z.__getitem__, Z.shape[1], platform.work()

    def distances(first: Any, count: int) -> Array:
        i, j = chosen(first, count)
        found = square(rows(i) - rows(j)).sum(1)
        return jnp.where((jnp.minimum(i, j) >= 0) & (jnp.maximum(i, j) < n), found, np.nan)

    total = n * (n - 1) // 2 if pairs is None else len(pairs)
    like = jnp.empty(0, jnp.finfo(A.dtype).dtype)
    return blocks.fill(distances, like, 0, total, max(1, work // (4 * length)))
