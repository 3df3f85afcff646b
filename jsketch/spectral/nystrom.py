"""The Nyström approximation of a positive semidefinite matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jsketch import inputs
from jsketch.linalg import cholesky, dot, epsilon, inner, magnitude, norm, qr
from jsketch.operators import Operator, as_operator
from jsketch.settings import isolated
from jsketch.sketches import normal
from jsketch.spectral.results import Eigenpairs
from jsketch.spectral.svd import exact_svd
from jsketch.tracing import compiled


@isolated
def nystrom(key: Array, A: Any, k: int, *, t: int | None = None) -> Eigenpairs:
    """Approximate leading eigenpairs of a positive semidefinite matrix, from one pass.

    The values never exceed the true ones, and are exact when the rank is below `t`.
    There, derivatives hold along the changes that keep the rank, such as those of G in G Gᴴ.
    Use `eigh` if more passes are affordable, or if `A` is indefinite: that gives NaN here
    when the sketch sees it. The method is that of Tropp et al. (2017).

    Args:
        key: a PRNG key.
        A: an (n, n) dense or sparse matrix, or an operator.
        k: how many pairs.
        t: the number of products with `A`, at least `k`. The default is 2k + 10.

    Example:
        >>> w, V = js.nystrom(key, jnp.ones((100, 100)), 1)
        >>> round(float(w[0]), 1)
        100.0
    """
    key, A = inputs.key(key), as_operator("A", A)
    n, k = inputs.square("A", A.shape), inputs.rank(k, A.shape)
    t = 2 * k + 10 if t is None else inputs.integer("t", t, least=k)
    return _nystrom(key, A, k=k, t=min(t, n))


@compiled
def _nystrom(key: Array, A: Operator, *, k: int, t: int) -> Eigenpairs:
    probes, _ = qr(normal(key, (A.shape[0], t), A.dtype))
    Y = A.matmat(probes)
    scale = magnitude(Y)
    size = lax.stop_gradient(norm(Y / scale))
    # Approximating A + shift · I keeps the Cholesky factor safe on deficient rank.
    shift = 4 * epsilon(Y) * jnp.maximum(size, 1)
    Y = Y / scale + shift * probes
    factor = exact_svd(dot(Y, cholesky(inner(probes, Y))[1]).conj().T, k)
    w = jnp.where(size == 0, 0, jnp.maximum(factor.s**2 - shift, 0))
    coupling = factor.coupling * (factor.s + factor.s[:, None])
    return Eigenpairs(w * scale, factor.Vh.conj().T, coupling * scale)
