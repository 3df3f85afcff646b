"""The Nyström approximation of a positive semidefinite matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import compiled, entry_point, warn
from jsketch.linalg import (
    cholesky,
    descending_eigh,
    dot,
    epsilon,
    inner,
    magnitude,
    norm,
    orthonormal,
    range_basis,
    unit_columns,
)
from jsketch.operators import Operator, as_operator
from jsketch.sketches import Sketch, SketchMaker, normal
from jsketch.sketches.arguments import given_sketch
from jsketch.spectral.results import Eigenpairs
from jsketch.spectral.svd import exact_svd
from jsketch.types import MatrixLike

_NEGLIGIBLE = 3e-4  # of the largest eigenvalue: half the digits of float32


@entry_point
def nystrom(
    key: Array,
    A: MatrixLike,
    k: int,
    *,
    t: int | None = None,
    sketch: SketchMaker | Sketch | None = None,
) -> Eigenpairs:
    """Approximates the leading eigenpairs of a positive semidefinite matrix, without iterating.

    This is the randomized Nyström approximation (Tropp et al., 2017). One pass over `A`, a product
    with `t` random vectors, gives the eigenpairs, and a product with `k` more vectors checks them.
    There is no tolerance, so prefer `eigh` whenever more passes are affordable. If single columns
    of `A` are cheap, as for a kernel matrix, `pivoted_cholesky` reads less of it.

    The eigenvalues found never exceed the true ones, and are exact if the rank of `A` is below `t`.
    In that exact case, derivatives are right only along changes of `A` that keep its rank, such as
    a change of G in A = G Gᴴ.

    Negative eigenvalues of the size of rounding errors are harmless. If the products reveal a
    negative eigenvalue beyond 3e-4 of the largest, the result is NaN, and an eager call warns. Use
    `eigh` for such a matrix. A negative eigenvalue that changes no returned value can go unseen.

    Args:
        key: a PRNG key.
        A: an (n, n) positive semidefinite matrix, dense or sparse, or an operator.
        k: the number of eigenpairs, at most n.
        t: the number of vectors in the first pass, at least `k`. The default is 2k + 10. No more
            than n are used.
        sketch: a function `(key, t, d) -> Sketch`, or a `Sketch` of shape (t, n). If t < n, its
            rows take the place of the Gaussian vectors, and derivatives reach the sketch's values.
            With a poor sketch the eigenvalues still never exceed the true ones, but they may be too
            low even if the rank of `A` is below `t`.

    Returns:
        `Eigenpairs`, which unpack as descending eigenvalues `w` of shape (k,) and eigenvectors `V`
        of shape (n, k).

    References:
        Tropp, Yurtsever, Udell and Cevher (2017), Fixed-Rank Approximation of a
            Positive-Semidefinite Matrix from Streaming Data. https://arxiv.org/abs/1706.05736

    Example:
        >>> w, V = js.nystrom(key, jnp.ones((100, 100)), 1)
        >>> round(float(w[0]), 1)
        100.0
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    n = inputs.square("A", A.shape)
    k = inputs.rank(k, A.shape)
    t = None if t is None else inputs.integer("t", t, least=k)
    S = None if sketch is None else given_sketch(sketch, key, t, n, default_t=2 * k + 10)
    if S is not None:
        t = inputs.integer("the number of the sketch's rows", S.shape[0], least=k)
    t = min(t or 2 * k + 10, n)
    pairs, indefinite = _nystrom(key, A, S if t < n else None, k=k, t=t)
    if inputs.is_concrete(indefinite) and indefinite:
        warn(
            "A is not positive semidefinite, so nystrom gives NaN. Use js.eigh, which allows "
            "negative eigenvalues.",
            RuntimeWarning,
        )
    return pairs


@compiled
def _nystrom(
    key: Array, A: Operator, S: Sketch | None, *, k: int, t: int
) -> tuple[Eigenpairs, Array]:
    """Returns the eigenpairs, and whether A proved indefinite, in which case they are NaN."""
    n = A.shape[0]
    if S is None:
        probes = orthonormal(key, 1, normal(key, (n, t), A.dtype), None)
    else:  # a row that adds nothing to the others gives way to a random one
        probes = range_basis(unit_columns(S.entries(jnp.finfo(A.dtype).dtype).T)).astype(A.dtype)
    Y = A.matmat(probes)
    scale = magnitude(Y)
    Y = Y / scale
    size = lax.stop_gradient(norm(Y))
    lowest = descending_eigh(lax.stop_gradient(inner(probes, Y)))[0][-1]
    # Approximating A + shift · I keeps the Cholesky factor safe on deficient rank, and where
    # the rounding of A's own entries has left it slightly indefinite.
    rounding = 4 * epsilon(Y) * jnp.maximum(size, 1)
    shift = jnp.maximum(rounding, -4 * lowest)
    Y = Y + shift * probes
    factor = exact_svd(dot(Y, cholesky(inner(probes, Y))[1]).conj().T, k)
    V = factor.Vh.conj().T
    w = jnp.where(size == 0, 0, jnp.maximum(factor.s**2 - shift, 0))

    # The probes alone cannot prove definiteness. But the approximation of a semidefinite matrix
    # lies below it, so each value must be below its vector's Rayleigh quotient.
    quotients = (V.conj() * A.matmat(V)).real.sum(0) / scale
    slack = _NEGLIGIBLE * w[0]
    indefinite = (quotients < w - slack).any() | (lowest < -slack)
    # A larger shift lowers the values by n/t times itself, which the quotients are free of.
    w = jnp.where(shift > rounding, lax.cummin(jnp.maximum(quotients, 0)), w)
    coupling = factor.coupling * (factor.s + factor.s[:, None])
    pairs = Eigenpairs(w * scale, V, coupling * scale)
    return jax.tree.map(lambda x: jnp.where(indefinite, np.nan, x), pairs), indefinite
