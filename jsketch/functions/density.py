"""The distribution of a Hermitian matrix's eigenvalues."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import figures, inputs
from jsketch.display import summarized
from jsketch.execution import blocks, compiled, derivative_rule, entry_point
from jsketch.functions.probes import directions, formed, unit_scale
from jsketch.functions.system import hermitian, takes_direct
from jsketch.linalg import descending_eigh, dot, epsilon, reciprocal, tangent_of
from jsketch.linalg.tridiagonal import Tridiagonal
from jsketch.operators import Operator
from jsketch.operators.derived import Scaled
from jsketch.types import LanczosMethod, MatrixLike


@summarized
class Density(NamedTuple):
    """The distribution of a matrix's eigenvalues as point masses, from `spectral_density`.

    For a smooth function f, `weights @ f(nodes)` is about tr f(A) / n, the mean of f over the n
    eigenvalues.

    Attributes:
        nodes: the positions of the masses, as a vector in ascending order.
        weights: the mass at each node. The weights are not negative, and sum to 1.
    """

    nodes: Array
    weights: Array

    def plot(
        self, ax: Any = None, *, width: float | None = None, log: bool = True, **style: Any
    ) -> Any:
        """Draws the density, smoothed by a Gaussian.

        Args:
            ax: matplotlib axes to draw on. The default is a new figure.
            width: the Gaussian's standard deviation, in the units of the eigenvalues. The default
                is 1% of the nodes' range.
            log: whether the vertical axis is logarithmic, which shows single large eigenvalues.
            style: keyword arguments for matplotlib's `plot`, such as `label`.

        Returns:
            The matplotlib axes.
        """
        nodes = np.asarray(self.nodes, float)
        weights = np.asarray(self.weights, float)
        if nodes.ndim != 1 or not np.isfinite(nodes).all():
            raise ValueError(
                f"plot needs one density with finite nodes, got shape {nodes.shape} with "
                f"{np.isnan(nodes).sum()} NaN. Check that the matrix is Hermitian and finite."
            )
        if width is None:
            width = 0.01 * (max(np.ptp(nodes), 1e-3 * abs(nodes).max()) or 1)
        if not width > 0:
            raise ValueError(f"width must be positive, got {width}.")
        ends = nodes[0] - 7 * width, nodes[-1] + 7 * width  # there it is below `lowest`
        x = np.linspace(*ends, int(np.clip(4 * np.ptp(ends) / width, 400, 10_000)))
        peak = 1 / (width * np.sqrt(2 * np.pi))
        y = np.array([peak * weights @ np.exp(-(((at - nodes) / width) ** 2) / 2) for at in x])
        ax = figures.axes(ax)
        lowest = 0.01 * peak * max(weights[weights > 1e-12].min(), 1e-7)
        if log:
            lowest = (
                min(lowest, ax.get_ylim()[0]) if ax.lines and ax.get_yscale() == "log" else lowest
            )
        ax.plot(x, y, **style)
        ax.set(xlabel="eigenvalue", ylabel="density")
        if log:
            ax.set(yscale="log", ylim=(lowest, 3 * ax.dataLim.y1))
        return ax


@entry_point
def spectral_density(
    key: Array, A: MatrixLike, *, probes: int = 8, steps: int = 80, method: LanczosMethod = "auto"
) -> Density:
    """Estimates the distribution of a Hermitian matrix's eigenvalues.

    Use it to see a whole spectrum, such as a Hessian's. For a few extreme eigenvalues use `eigh`,
    and for one sum over the eigenvalues, with a standard error, use `trace_function`.

    The method is stochastic Lanczos quadrature. It takes `probes · steps` matrix-vector products,
    gives one node for each product, and stores three vectors of length n for each probe. A small
    matrix is diagonalised instead, and the nodes are then its n eigenvalues. If `A` is not
    Hermitian, the nodes are NaN.

    With Lanczos, a second derivative raises an error. With the direct method, a second derivative
    is wrong where two eigenvalues are equal.

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator.
        probes: the number of random vectors. The total weight w in an interval has an error of
            about √(2 w / (n · probes)).
        steps: the Lanczos steps, and so the nodes, for each probe. The nodes resolve about 1/steps
            of the spectrum's range, and finer detail near its ends.
        method: `"direct"` for a dense eigendecomposition, or `"lanczos"`. `"auto"` chooses by cost.

    Returns:
        A `Density`, with `nodes` and `weights` of shape (probes · min(steps, n),), or (n,) by the
        direct method.

    References:
        Lin, Saad and Yang (2016), Approximating Spectral Densities of Large Matrices.
            https://doi.org/10.1137/130934283

    Example:
        >>> nodes, weights = js.spectral_density(key, jnp.diag(jnp.array([1.0, 3.0])))
        >>> nodes.tolist(), weights.tolist()
        ([1.0, 3.0], [0.5, 0.5])
    """
    key = inputs.key(key)
    A = hermitian(A)
    probes = inputs.integer("probes", probes)
    steps = inputs.integer("steps", steps)
    if takes_direct(A, method, "lanczos", probes * steps, 256):
        return _directly(key, A)
    return _by_lanczos(key, A, probes=probes, steps=min(steps, A.shape[0]))


@compiled
def _directly(key: Array, A: Operator) -> Density:
    """Returns the exact density, with a node at each eigenvalue."""
    nodes = descending_eigh(formed(key, A))[0][::-1]
    return Density(nodes, jnp.full_like(nodes, 1 / len(nodes)))


@compiled
def _by_lanczos(key: Array, A: Operator, *, probes: int, steps: int) -> Density:
    """Returns the density from the Gauss rules of random probes."""
    scale = unit_scale(key, A)
    nodes, weights = _rules(steps, Scaled(A, scale), directions(key, A, probes))
    order = jnp.argsort(nodes.ravel())
    return Density(nodes.ravel()[order] * scale, weights.ravel()[order] / probes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rules(steps: int, A: Operator, Z: Array) -> tuple[Array, Array]:
    """Returns the nodes and weights of a Gauss rule for each column."""
    T = Tridiagonal.first(Z, steps, keep=False).advanced(A.linearized().matmat, steps)
    nodes, Y = T.eigh(ends=True)
    return nodes, Y[:, 0] ** 2


@derivative_rule(_rules)
def _rules_jvp(steps: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The change of the rule when Vᴴ dA V is added to the Ritz values.

    That is the right derivative of Σ weights · g(nodes) for any smooth g. It stays so where the
    recurrence has found a value twice, and differentiating the steps would give noise.
    """
    A, Z = primals
    nodes, Y, basis = _ritz_pairs(steps, A, Z)
    V = jnp.einsum("jnp,pji->npi", basis, Y, precision="highest")

    def images(A: Operator) -> Array:
        def part(first: Any, count: int) -> Array:
            return A.matmat(jax.lax.dynamic_slice_in_dim(V.reshape(len(V), -1), first, count, 1))

        return blocks.fill(part, Z, 1, nodes.size, steps).reshape(V.shape)

    change = jnp.einsum(
        "npi,npj->pij", V.conj(), tangent_of(images, A, tangents[0]), precision="highest"
    ).real
    c = Y[:, 0, :, None]
    gaps = nodes[:, :, None] - nodes[:, None]
    change = c * (change + change.mT) / 2 * c.mT
    resolution = epsilon(nodes) ** 0.5 * abs(nodes).max()
    # Repeated nodes move as one, since either may have next to no weight of its own.
    repeated = (abs(gaps) <= resolution).astype(nodes.dtype)
    moved = dot(repeated, (repeated * change).sum(2, keepdims=True)) * reciprocal(
        dot(repeated, c**2), epsilon(c) ** 2
    )
    return (nodes, Y[:, 0] ** 2), (
        moved[..., 0],
        2 * (change * reciprocal(gaps, resolution)).sum(2),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ritz_pairs(steps: int, A: Operator, Z: Array) -> tuple[Array, Array, Any]:
    """Returns the Ritz values, their vectors' coordinates, and the Lanczos basis. Has no JVP."""
    T = Tridiagonal.first(Z, steps, keep=True).advanced(A.matmat, steps)
    return *T.eigh(), T.basis


@_ritz_pairs.defjvp
def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        "spectral_density has only first derivatives by Lanczos. Use trace_function, or "
        "method='direct'."
    )
