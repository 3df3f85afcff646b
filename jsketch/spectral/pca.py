"""Principal component analysis."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.inputs import Data, Sparse
from jsketch.linalg import dot, epsilon, norm, reciprocal
from jsketch.operators import Operator, SparseOperator, as_operator, in_place
from jsketch.operators.centered import centered, shift_full_columns
from jsketch.operators.derived import frozen
from jsketch.operators.on_disk import OnDisk
from jsketch.settings import isolated
from jsketch.spectral import gram, on_disk
from jsketch.spectral.costs import Route, svd_routes
from jsketch.spectral.derivatives import low_rank, phases
from jsketch.spectral.dispatch import by_routes
from jsketch.spectral.rank import Search
from jsketch.spectral.results import ROUNDING, rounding_floor
from jsketch.spectral.svd import MAX_ITERS, METHODS, tolerance
from jsketch.tracing import compiled, pytree, staged, static, unless


@pytree
class PCA:
    """A fitted projection on the principal components.

    Attributes:
        mean: (d,).
        components: (k, d), with orthonormal rows.
        spread: (k,), the standard deviation along each, with n − 1 degrees of freedom.
        converged: whether each spread is within the tolerance.
        whiten: whether `transform` divides by the spread.
    """

    mean: Array
    components: Array
    spread: Array
    converged: Array
    whiten: bool = static()

    @property
    @isolated
    def explained_variance(self) -> Array:
        """(k,), the variance along each component."""
        return self.spread**2

    @isolated
    def transform(self, points: Any) -> Array:
        """Coordinates of shape (..., k) for points of shape (..., d), or an operator's rows.

        Whitening gives zero along a component with no variance beyond rounding.
        """
        A = as_operator("points", points) if inputs.is_operator(points) else points
        A = inputs.points("points", inputs.in_blocks("points", A, self), self.components.shape[-1])
        if isinstance(A, inputs.RowBlocks):
            return A.mapped(lambda block: _transform(self, block))
        return _transform(self, A)

    @isolated
    def inverse_transform(self, coordinates: Any) -> Array:
        """Points of shape (..., d) for coordinates of shape (..., k)."""
        Z = inputs.points("coordinates", inputs.array("coordinates", coordinates), len(self.spread))
        return dot(Z * self.spread if self.whiten else Z, self.components) + self.mean  # type: ignore[arg-type,operator]


@compiled
def _transform(fit: PCA, points: Data | Operator) -> Array:
    V = fit.components.conj().T
    if isinstance(points, Sparse):
        rows, shift = shift_full_columns(points.as_row(), fit.mean)
        Z = SparseOperator(rows).matmat(V) - dot(fit.mean - shift, V)
        Z = Z.reshape(*points.shape[:-1], -1)
    elif isinstance(points, Operator):
        Z = points.matmat(V) - dot(fit.mean, V)
    else:
        Z = dot(points - fit.mean, V)
    if not fit.whiten:
        return Z
    # A component inherits rounding only from its own columns, and none from a constant one.
    varies = norm(V * fit.spread, 1)
    rounding = jnp.minimum(epsilon(V) * abs(fit.mean), 2 * varies) + ROUNDING * epsilon(V) * varies
    return Z * reciprocal(fit.spread, dot(rounding, abs(V)))


@isolated
def pca(
    key: Array,
    A: Any,
    k: int | None = None,
    *,
    variance: float | None = None,
    whiten: bool = False,
    tol: float | None = None,
    method: str = "auto",
    progress: bool | None = None,
) -> PCA:
    """The `k` principal components of the rows of `A`. Sparse data stays sparse.

    Args:
        key: a PRNG key.
        A: (n, d) points, as a dense or sparse matrix or an operator. Data on disk is read in
            blocks.
        k: how many components.
        variance: in place of `k`, the least share of the variance to keep. As with the `error` of
            `svd`, this cannot run under `jit`.
        whiten: whether `transform` scales each coordinate to unit variance.
        tol: as in `svd`.
        method: as in `svd`. The Gram route reads dense data only twice.
        progress: as in `svd`.

    Example:
        >>> fit = js.pca(key, jnp.array([[9.0, 5.0], [11.0, 5.0]]), 1)
        >>> fit.mean.tolist(), round(float(fit.explained_variance[0]), 3)
        ([10.0, 5.0], 2.0)
    """
    key, tol, whiten = inputs.key(key), tolerance(tol), bool(whiten)
    A = as_operator("A", inputs.in_blocks("A", A, key, progress))
    k, error = inputs.rank_or_error(key, A, k, variance=variance)
    method = inputs.choice("method", method, METHODS)
    if isinstance(A, OnDisk):
        return _from_disk(key, A, tol, k, error, whiten, method)
    if error is not None:
        return in_place(_to_error, key, A, tol, error, whiten, method)
    (n, d), by_gram = A.shape, svd_routes(A, k, method, MAX_ITERS)[0].name == "gram"
    own_work = n + d * d if by_gram and n >= d else (n + d) * k
    return in_place(fit_pca, key, A, tol, own_work=own_work, k=k, whiten=whiten, method=method)


@staged
def fit_pca(
    key: Array, A: Operator, tol: Any, *, k: int, whiten: bool = False, method: str = "auto"
) -> PCA:
    B, mean = centered(A)
    return _fitted(B, mean, _axes(key, frozen(B), tol, k, method), whiten=whiten)


def _axes(
    key: Array, B: Operator, tol: Any, k: int, method: str, start: Any = None, G: Any = None
) -> gram.Axes:
    chosen, (n, d) = svd_routes(B, k, method, MAX_ITERS, start is not None), B.shape

    def by_svd(chosen: tuple[Route, ...]) -> gram.Axes:
        found, converged = by_routes(key, B, tol, start, chosen, k, MAX_ITERS, G)
        return gram.Axes(found.s, found.U if n < d else found.V, converged)

    if chosen[0].name != "gram" or n < d or not B.is_dense:
        return by_svd(chosen)
    # With no left vectors to find, the data need not be read again.
    _, axes = gram.axes(key, B if G is None else G, tol, k, chosen[0], MAX_ITERS)
    return unless(axes.converged, axes, lambda: by_svd(chosen[1:]))


def _to_error(key: Array, A: Operator, tol: float, error: float, whiten: bool, method: str) -> PCA:
    B, mean = centered(A)
    guess = Search(key, B, error, tol, method).guess()
    axes = _axes(key, B, guess.tol, guess.k, guess.method, guess.start, guess.G)
    return _constant(mean, axes, n=A.shape[0], k=guess.least(axes.s), whiten=whiten)


def _from_disk(
    key: Array, A: OnDisk, tol: float, k: int, error: float | None, whiten: bool, method: str
) -> PCA:
    seen = on_disk.survey(A, 1 if error else k, method, centre=True)
    work = on_disk.Decomposition(key, seen, tol, None, k, method, MAX_ITERS)
    work, guess = work.to_error(error) if error else (work, None)
    axes = work.axes()
    return _constant(
        seen.mean, axes, n=A.shape[0], k=guess.least(axes.s) if guess else k, whiten=whiten
    )


def _spread(s: Array, n: int) -> Array:
    return s / max(1, n - 1) ** 0.5


@compiled
def _constant(mean: Array, axes: gram.Axes, *, n: int, k: int, whiten: bool) -> PCA:
    """The first `k` axes, with no derivative."""
    V = axes.V[:, :k]
    return PCA(mean, (V * phases(V)).conj().T, _spread(axes.s[:k], n), axes.converged, whiten)


@compiled
def _fitted(A: Operator, mean: Array, axes: gram.Axes, *, whiten: bool) -> PCA:
    # Only a derivative needs the left vectors, and otherwise the compiler drops them.
    U = frozen(A).matmat(axes.V) * reciprocal(axes.s, rounding_floor(axes.s))
    found = low_rank(A, U, axes.s, axes.V)
    return PCA(mean, found.Vh, _spread(found.s, A.shape[0]), axes.converged, whiten)
