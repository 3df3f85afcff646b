"""The Gram method: the right singular vectors of A are the eigenvectors of G = AᴴA.

G holds the squares of the values, so its rounding may hide the small ones. Each step here tests
for that, by the bounds of docs/derivations.md#the-gram-method. The left vectors take another pass.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch.execution import compiled, unless
from jsketch.kernels.products.leading import gram_pairs
from jsketch.linalg import cholesky, dot, epsilon, inner, magnitude, norm
from jsketch.linalg.lanczos import lanczos
from jsketch.operators import Operator
from jsketch.operators.derived import Scaled
from jsketch.sketches import normal
from jsketch.spectral.methods.check import (
    STEPS,
    Decomposition,
    Request,
    Triplets,
    accurate,
    with_left_vectors,
)
from jsketch.spectral.methods.choice import Method
from jsketch.spectral.methods.gram_rounding import (
    PROBES,
    allowed_shift,
    bias_is_harmless,
    measured_error,
    random_shift,
    summation_bias,
)
from jsketch.spectral.methods.warm import warm_start
from jsketch.spectral.results import ROUNDING
from jsketch.stats import Stats, charged, tally

_PROBES_DRAW = 2**31  # a draw of the key that no step of Lanczos reaches


def by_gram(key: Array, A: Operator, request: Request, *, method: Method) -> Decomposition:
    """Returns the decomposition from G, which is formed here unless the request has it."""
    tol = request.tol
    G, found = _from_gram(A if request.G is None else request.G, tol, k=method.k)
    found = confirmed(key, A, G, found, tol, summation_bias(A))
    return _with_left(key, A, G, found, tol) if method.triplets or method.adjoint else found


def by_implicit_gram(key: Array, A: Operator, request: Request, *, method: Method) -> Decomposition:
    """Returns the decomposition of out-of-core data that is too wide for G to be formed.

    Lanczos multiplies by G = AᴴA without forming it, and holds no left vectors.
    """
    B = Scaled(A, magnitude(jnp.asarray(request.norm, jnp.finfo(A.dtype).dtype)))
    start = request.start if A.shape[0] >= A.shape[1] else None
    known = None if start is None else warm_start(key, B, request.tol, start, method.k).known
    pairs = lanczos(
        key,
        B.gram,
        B,
        method.plan,
        0.9 * request.tol,
        method.max_iters,
        known=known,
        first_draw=STEPS,
    )
    values = jnp.maximum(pairs.values, 0)
    # The rounding of the products, a few epsilons of the largest square, must not hide a value.
    resolved = 16 * epsilon(values) * values[0] < request.tol * values[-1]
    stats = tally(
        "lanczos", 2 * (pairs.steps * method.plan.block + (len(known.values) if known else 0))
    )
    triplets = Triplets(None, jnp.sqrt(values) * B.scale, pairs.vectors, None)
    found = Decomposition(triplets, pairs.converged & resolved, stats)
    return _with_left(key, A, None, found, request.tol) if method.triplets else found


@compiled
def _from_gram(A: Operator | Array, tol: Any, *, k: int) -> tuple[Array, Decomposition]:
    """Returns G, and the values and right vectors from it. G may be given in place of A."""
    G = A.gram_matrix() if isinstance(A, Operator) else A
    allowed = tol + ROUNDING * epsilon(G)  # in s², once to the solver and once to G itself
    s, V = gram_pairs(G, k, allowed)
    good = (random_shift(G, V, 8 * epsilon(G)) <= allowed * s**2) & _in_range(s**2)
    stats = tally("gram", 2 * len(G) * isinstance(A, Operator))
    return G, Decomposition(Triplets(None, s, V, None), good.all(), stats)


def _in_range(squares: Array) -> Array:
    """Returns whether each sum of squares is large enough to have lost nothing to underflow."""
    return squares * epsilon(squares) > jnp.finfo(squares.dtype).tiny ** 0.75


def confirmed(
    key: Array, A: Operator, G: Array, found: Decomposition, tol: Any, bias: float
) -> Decomposition:
    """Returns `found`, still marked converged only if the rounding of G cannot have spoiled it.

    If the bound on that rounding leaves a doubt, one more pass over A measures the rounding.
    """
    converged, stats = unless(
        _is_certain(G, found, tol, bias), found[1:], lambda: _after_probing(key, A, G, found, tol)
    )
    return Decomposition(found.triplets, converged, stats)


@compiled
def _is_certain(G: Array, found: Decomposition, tol: Any, bias: Any) -> Array:
    """Returns whether `found.converged` can be trusted without comparing G with the data."""
    _, s, V, _ = found.triplets
    return ~found.converged | bias_is_harmless(G, V, allowed_shift(s, tol, epsilon(s)), bias)


@compiled
def _after_probing(
    key: Array, A: Operator, G: Array, found: Decomposition, tol: Any
) -> tuple[Array, Stats]:
    """Returns whether random probes show that G is near enough to AᴴA, and the new `Stats`."""
    _, s, V, _ = found.triplets
    probes = normal(key, (len(G), PROBES), G.dtype, _PROBES_DRAW)
    holds = measured_error(A.gram, G, V, allowed_shift(s, tol, epsilon(s)), probes) <= 1
    return holds, charged(found.stats, 2 * PROBES)


def _with_left(
    key: Array, A: Operator, G: Array | None, found: Decomposition, tol: Any
) -> Decomposition:
    """Returns `found` with left vectors: from one pass if those are accurate, or else two."""
    if A.is_out_of_core and not found.converged:  # a pass would be wasted
        return found
    quick, suffices = _in_one_pass(A, G, found, tol)
    return unless(
        suffices, quick, lambda: with_left_vectors(key, A, found._replace(stats=quick.stats), tol)
    )


@compiled
def _in_one_pass(
    A: Any, G: Array | None, found: Decomposition, tol: Any
) -> tuple[Decomposition, Array]:
    """Returns `found` with left vectors from one pass, and whether a second pass is needless.

    With W = V / s, A W is nearly orthonormal, and one step of Cholesky QR turns it into U. That
    step needs AᴴA W. If G is given, G W serves, to the accuracy of G. Otherwise the pass that
    computes A W computes AᴴA W too.
    """
    _, s, V, _ = found.triplets
    W = V / s
    if G is None:
        image, back = A.product_and_gram(W)
        inverse, residuals = _cholesky_qr(inner(image, image), back, s, V)
        triplets = Triplets(dot(image, inverse), s, V, residuals)
        good = accurate(triplets, tol).all()
    else:
        back = dot(G, W)
        inverse, residuals = _cholesky_qr(inner(W, back), back, s, V)
        triplets = Triplets(A.matmat(dot(W, inverse)), s, V, residuals)
        good = accurate(triplets, tol).all() & (random_shift(G, V, 1) <= 10 * s**2).all()
    stats = charged(found.stats, len(s) * (1 + (G is None)))
    return Decomposition(triplets, found.converged & good, stats), good | ~found.converged


@compiled
def _cholesky_qr(T: Array, back: Array, s: Array, V: Array) -> tuple[Array, Array]:
    """Returns R⁻¹ and the residuals of U = A W R⁻¹.

    The inputs are T = (A W)ᴴ A W, whose Cholesky factor is R, and `back` = AᴴA W.
    """
    R, inverse = cholesky(T)
    left = norm(R * s - jnp.diag(s), 0)
    right = norm(dot(back, inverse) - V * s, 0)
    return inverse, norm(jnp.stack([left, right]), 0)
