"""Subspace iteration and block Krylov: near-best subspaces with no spectral gap."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.execution import compiled, entry_point, pytree, repeat, scan, static, stop_gradient
from jsketch.linalg import dot, epsilon, extend_basis, norm, range_basis, unit_columns
from jsketch.operators import DenseOperator, Operator, as_operator
from jsketch.sketches import Sketch, SketchMaker, normal, subkey
from jsketch.sketches.arguments import given_sketch
from jsketch.spectral.derivatives.singular import low_rank
from jsketch.spectral.methods.direct import leading_triplets
from jsketch.spectral.results import ROUNDING, LowRank
from jsketch.types import ArrayLike, MatrixLike

_SPARE = 4  # extra vectors, which make a poor random start vanishingly rare


@entry_point
def subspace_iteration(
    key: Array,
    A: MatrixLike,
    k: int,
    *,
    iters: int | None = None,
    eps: float | None = None,
    start: LowRank | ArrayLike | None = None,
    sketch: SketchMaker | Sketch | None = None,
) -> Array:
    """An orthonormal Z of shape (n, k) with ‖A − ZZᴴA‖ ≤ (1 + eps) σₖ₊₁.

    It takes about log(n/eps)/(2 eps) iterations on one block of k + 4 vectors, with no gap
    needed (Halko, Martinsson and Tropp, 2011). `block_krylov` takes fewer, in more
    memory. Derivatives are those of the steps taken, and keep each step's block.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator.
        k: the dimension of the subspace.
        iters: the number of products with AAᴴ. There are 2 · iters + 2 passes over A.
        eps: the accuracy, instead of `iters`. The default is 0.1.
        start: an earlier basis of shape (n, p), or a result whose `U` is one. It is held constant,
            and replaces the first random vectors, unless a column is zero or not finite.
        sketch: a function `(key, t, d) -> Sketch`, which gets t = k + 4, or a `Sketch` of shape
            (t, m) with t ≥ k. With `iters`, the first block is A Sᵀ, and derivatives reach the
            sketch's values. Without `iters`, k + 4 Gaussian vectors join that block, so that the
            bound holds however poor the sketch is. A block of min(n, m) vectors or more gives way
            to an exact decomposition.

    Returns:
        An orthonormal basis of shape (n, k).

    References:
        Halko, Martinsson and Tropp (2011), Finding structure with randomness: Probabilistic
            algorithms for constructing approximate matrix decompositions.
            https://doi.org/10.1137/090771806

    Example:
        >>> js.subspace_iteration(key, jnp.ones((100, 50)), 3, eps=0.2).shape
        (100, 3)
    """
    key, A, k, iters, eps = _checked(key, A, k, iters, eps)
    block = _first_block(key, A, k, sketch, promised=iters is None)
    start = inputs.start(start, A, block.width, axis=0)
    exact = block.width >= min(A.shape)
    if iters is None:
        # The tail shrinks by 1 + eps at each pass, from a start of at most n/eps.
        iters = math.ceil(math.log(min(A.shape) / eps) / (2 * math.log1p(eps)))
        affordable = isinstance(A, DenseOperator) or math.prod(A.shape) <= 2**16
        exact |= affordable and block.width * iters >= 2 * min(A.shape)
    if exact:
        return _exact(key, A, k=k)
    return _subspace(key, A, block, start, k=k, iters=inputs.integer("iters", iters, least=0))


@entry_point
def block_krylov(
    key: Array,
    A: MatrixLike,
    k: int,
    *,
    iters: int | None = None,
    eps: float | None = None,
    sketch: SketchMaker | Sketch | None = None,
) -> Array:
    """Like `subspace_iteration`, in about log(n/eps)/(3 √eps) iterations.

    It keeps every iterate (Musco and Musco, 2015), so it holds (iters + 1)(k + 4) vectors.
    When that is as many as the matrix has rows or columns, it decomposes the matrix instead.
    The arguments, `sketch` among them, are those of `subspace_iteration`.

    Returns:
        An orthonormal basis of shape (n, k).

    References:
        Musco and Musco (2015), Randomized Block Krylov Methods for Stronger and Faster Approximate
            Singular Value Decomposition. https://arxiv.org/abs/1504.05477

    Example:
        >>> js.block_krylov(key, jnp.ones((100, 50)), 3, iters=2).shape
        (100, 3)
    """
    key, A, k, iters, eps = _checked(key, A, k, iters, eps)
    block = _first_block(key, A, k, sketch, promised=iters is None)
    if iters is None:
        # A Chebyshev polynomial gains a factor exp(acosh(1 + eps)) at each pass.
        growth = math.log1p(eps + math.sqrt(eps * (2 + eps)))
        iters = math.ceil(math.log(2 * min(A.shape) / eps) / (2 * growth))
    exact = block.width * (iters + 1) >= min(A.shape)
    if exact:
        return _exact(key, A, k=k)
    if not iters:
        return _subspace(key, A, block, None, k=k, iters=0)
    return _krylov(key, A, block, k=k, iters=iters)


def _checked(
    key: Any, A: Any, k: Any, iters: Any, eps: Any
) -> tuple[Array, Operator, int, Any, float]:
    key = inputs.key(key)
    A = as_operator("A", A)
    if iters is not None and eps is not None:
        raise ValueError(f"give one of iters and eps, not both; got iters={iters}, eps={eps}.")
    iters = None if iters is None else inputs.integer("iters", iters, least=0)
    return (
        key,
        A,
        inputs.rank(k, A.shape),
        iters,
        0.1 if eps is None else inputs.fraction("eps", eps),
    )


@pytree
class _Block:
    """What A first multiplies: so many Gaussian vectors, and then the rows of a user's sketch."""

    sketch: Sketch | None
    gaussians: int = static()

    @property
    def width(self) -> int:
        return self.gaussians + (0 if self.sketch is None else self.sketch.shape[0])

    def vectors(self, key: Array, A: Operator) -> Array:
        parts = [normal(key, (A.shape[1], self.gaussians), A.dtype)] if self.gaussians else []
        if self.sketch is None:
            return parts[0]
        rows = self.sketch.entries(jnp.finfo(A.dtype).dtype)
        # In one unit, or the derivative would take the shorter columns for rounding.
        return unit_columns(jnp.hstack([*parts, rows.T.astype(A.dtype)]))

    def image(self, key: Array, A: Operator) -> Array:
        """A times the `vectors`, up to their lengths. A sparse sketch is not made dense."""
        if self.sketch is None or self.gaussians:
            return A.matmat(self.vectors(key, A))
        return unit_columns(A.sketched(self.sketch, 1))


def _first_block(key: Array, A: Operator, k: int, sketch: Any, *, promised: bool) -> _Block:
    """A `promised` accuracy rests on Gaussian vectors, and more vectors beside them only help."""
    if sketch is None:
        return _Block(None, k + _SPARE)
    S = given_sketch(sketch, key, None, A.shape[1], default_t=k + _SPARE)
    inputs.integer("the number of the sketch's rows", S.shape[0], least=k)
    return _Block(S, k + _SPARE if promised else 0)


def _best_within(key: Array, A: Operator, Q: Array, k: int) -> LowRank:
    """The leading triplets of Q Qᴴ A."""
    image = A.rmatmat(Q)
    V, s, Y = leading_triplets(key, DenseOperator(stop_gradient(image)), k)
    found = low_rank(DenseOperator(image).H, Y, s, V)
    return dataclasses.replace(found, U=dot(Q, found.U))


@compiled
def _exact(key: Array, A: Operator, *, k: int) -> Array:
    return low_rank(A, *leading_triplets(key, stop_gradient(A), k)).U


@compiled
def _subspace(
    key: Array, A: Operator, block: _Block, start: Array | None, *, k: int, iters: int
) -> Array:
    A = A.linearized()

    def step(_: Array, Q: Array) -> Array:
        """Spans AAᴴ Q. Orthogonalising halfway keeps small values and prevents overflow."""
        return range_basis(A.matmat(range_basis(A.rmatmat(Q))))

    Y = block.image(key, A)
    if start is not None:
        given = jnp.pad(stop_gradient(start), ((0, 0), (0, Y.shape[1] - start.shape[1])))
        # In one unit, or the derivative would take the shorter columns for rounding.
        Y = unit_columns(jnp.where(norm(given, 0) > 0, given, Y))
    return _best_within(key, A, repeat(iters, step, range_basis(Y)), k).U


class _Space(NamedTuple):
    basis: Array
    newest: Array


@compiled
def _krylov(key: Array, A: Operator, block: _Block, *, k: int, iters: int) -> Array:
    """The space span(AΩ, AAᴴAΩ, …) is A times span(Ω, AᴴAΩ, …).

    The recurrence runs on the shorter side. On the longer one it would magnify the rounding outside
    the range of A, until that filled a part of the basis.
    """
    width = block.width
    is_tall = A.shape[0] > A.shape[1]
    B = A if is_tall else A.H

    def step(space: _Space, i: Array) -> tuple[_Space, Array]:
        image = B.matmat(space.newest)
        P = extend_basis(subkey(key, i + 1), space.basis, B.rmatmat(range_basis(image)))
        return _Space(lax.dynamic_update_slice_in_dim(space.basis, P, (i + 1) * width, 1), P), image

    P = range_basis((block.vectors if is_tall else block.image)(subkey(key, 0), A))
    space = _Space(jnp.pad(P, ((0, 0), (0, iters * width))), P)
    space, images = scan(step, space, jnp.arange(iters, dtype=np.int32))
    Q = space.basis
    if is_tall:
        Q = range_basis(
            jnp.hstack([images.swapaxes(0, 1).reshape(A.shape[0], -1), A.matmat(space.newest)])
        )
    U, s, Vh = _best_within(key, A, Q, k)
    # Once a vector has converged, the blocks after it hold only rounding in its direction, whose
    # derivative is noise. That of the exact vector is then the right one.
    V = Vh.conj().T
    eps = epsilon(s)
    converged = (
        norm(stop_gradient(A.matmat(V) - U * s), 0) <= eps ** (2 / 3) * s + ROUNDING * eps * s[0]
    )
    return jnp.where(converged, low_rank(A, U, s, V).U, U)
