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
    """Finds an orthonormal basis for the dominant k-dimensional subspace of the columns of `A`.

    This is the randomized range finder with power iterations (Halko, Martinsson and Tropp, 2011).
    With `eps`, the basis Z satisfies ‖A − ZZᴴA‖ ≤ (1 + eps) σₖ₊₁ with high probability. The norm is
    the spectral norm, and σₖ₊₁, the next singular value of `A`, is the least error that any basis
    can reach. The bound needs no gap between singular values. It takes about
    log(min(n, m)/eps)/(2 eps) iterations on one block of k + 4 vectors.

    Use this function when you want a cost that is fixed in advance: it tests no convergence.
    `block_krylov` meets the same bound in fewer iterations, but needs more memory. Prefer `svd` if
    you want singular values, or a result that is checked against a tolerance.

    An exact decomposition replaces the iteration if the block has min(n, m) vectors or more.
    Without `iters`, that also happens if `A` is dense or small and iterating would cost more.

    `grad` differentiates the steps that were taken, and stores the block of each step. Second
    derivatives are wrong where two of the `k` singular values are equal, and on jax 0.10 they raise
    an error.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. For a batch of matrices, use `vmap`.
        k: the dimension of the subspace, at most min(n, m).
        iters: the number of products of the block with AAᴴ, which makes 2 · iters + 2 passes over
            `A` in all. With `iters`, no error bound is promised.
        eps: in place of `iters`, the accuracy in the bound above, between 0 and 1. If neither is
            given, `eps` is 0.1.
        start: a warm start: an earlier basis of shape (n, p), or a result whose `U` is such a
            basis. Its columns replace the first random vectors of the block, except any column that
            is zero or not finite. The start is held constant in derivatives.
        sketch: a sketch S to start from, in place of Gaussian vectors. Give a function
            `(key, t, d) -> Sketch`, which is called with t = k + 4, or a `Sketch` of shape (t, m)
            with t ≥ k. With `iters`, the first block is A Sᵀ, and derivatives reach the sketch's
            values. Without `iters`, k + 4 Gaussian vectors join the sketch's rows, so that the
            bound holds however poor the sketch is.

    Returns:
        The basis Z, as an (n, k) array with orthonormal columns. They approximate the leading left
        singular vectors of `A`, in order.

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
    """Finds an orthonormal basis for the dominant subspace of the columns of `A`, in few passes.

    Block Krylov iteration (Musco and Musco, 2015) meets the bound of `subspace_iteration`: with
    `eps`, the basis Z satisfies ‖A − ZZᴴA‖ ≤ (1 + eps) σₖ₊₁ in the spectral norm, with high
    probability, and with no gap needed between singular values. It takes only about
    log(min(n, m)/eps)/(3 √eps) iterations, because it keeps the block of every iteration. So prefer
    `block_krylov` when passes over `A` are the cost, and `subspace_iteration` when memory is short
    or you have a warm start.

    The method holds (iters + 1)(k + 4) vectors. If that is min(n, m) or more, an exact
    decomposition of `A` replaces the iteration.

    `grad` differentiates the steps that were taken. If `A` is rank-deficient and its non-zero
    singular values nearly coincide, the basis is still good but its derivative is noise: use
    `subspace_iteration` there. Second derivatives are wrong where two of the `k` singular values
    are equal, and on jax 0.10 they raise an error.

    Args:
        key: a PRNG key.
        A: an (n, m) dense or sparse matrix, or an operator. For a batch of matrices, use `vmap`.
        k: the dimension of the subspace, at most min(n, m).
        iters: the number of iterations, each of which multiplies a block by `A` and by its adjoint.
            With `iters`, no error bound is promised.
        eps: in place of `iters`, the accuracy in the bound above, between 0 and 1. If neither is
            given, `eps` is 0.1.
        sketch: a sketch S to start from, in place of Gaussian vectors. Give a function
            `(key, t, d) -> Sketch`, which is called with t = k + 4, or a `Sketch` of shape (t, m)
            with t ≥ k. With `iters`, the first block is A Sᵀ, and derivatives reach the sketch's
            values. Without `iters`, k + 4 Gaussian vectors join the sketch's rows, so that the
            bound holds however poor the sketch is.

    Returns:
        The basis Z, as an (n, k) array with orthonormal columns. They approximate the leading left
        singular vectors of `A`, in order.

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
    """Returns the arguments that both iterations share, checked, with the default for `eps`."""
    key = inputs.key(key)
    A = as_operator("A", A)
    if iters is not None and eps is not None:
        raise ValueError(
            f"give one of iters and eps, not both; got iters={iters}, eps={eps}. Use iters to fix "
            f"the cost, or eps to bound the error."
        )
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
    """The starting vectors: `gaussians` Gaussian vectors, then the rows of the user's sketch."""

    sketch: Sketch | None
    gaussians: int = static()

    @property
    def width(self) -> int:
        return self.gaussians + (0 if self.sketch is None else self.sketch.shape[0])

    def vectors(self, key: Array, A: Operator) -> Array:
        """Returns the starting vectors, as the columns of an (m, width) array."""
        parts = [normal(key, (A.shape[1], self.gaussians), A.dtype)] if self.gaussians else []
        if self.sketch is None:
            return parts[0]
        rows = self.sketch.entries(jnp.finfo(A.dtype).dtype)
        # In one unit, or the derivative would take the shorter columns for rounding.
        return unit_columns(jnp.hstack([*parts, rows.T.astype(A.dtype)]))

    def image(self, key: Array, A: Operator) -> Array:
        """Returns A times the `vectors`, up to their lengths. A sparse sketch stays sparse."""
        if self.sketch is None or self.gaussians:
            return A.matmat(self.vectors(key, A))
        return unit_columns(A.sketched(self.sketch, 1))


def _first_block(key: Array, A: Operator, k: int, sketch: Any, *, promised: bool) -> _Block:
    """Returns the starting vectors for a rank k and the user's `sketch`, which may be None.

    If an error bound is `promised`, Gaussian vectors are always included, since the bound rests on
    them. The sketch's rows beside them can only help.
    """
    if sketch is None:
        return _Block(None, k + _SPARE)
    S = given_sketch(sketch, key, None, A.shape[1], default_t=k + _SPARE)
    inputs.integer("the number of the sketch's rows", S.shape[0], least=k)
    return _Block(S, k + _SPARE if promised else 0)


def _best_within(key: Array, A: Operator, Q: Array, k: int) -> LowRank:
    """Returns the k leading singular triplets of Q Qᴴ A, for an orthonormal Q."""
    image = A.rmatmat(Q)
    V, s, Y = leading_triplets(key, DenseOperator(stop_gradient(image)), k)
    found = low_rank(DenseOperator(image).H, Y, s, V)
    return dataclasses.replace(found, U=dot(Q, found.U))


@compiled
def _exact(key: Array, A: Operator, *, k: int) -> Array:
    """Returns the k leading left singular vectors of A, by the direct method."""
    return low_rank(A, *leading_triplets(key, stop_gradient(A), k)).U


@compiled
def _subspace(
    key: Array, A: Operator, block: _Block, start: Array | None, *, k: int, iters: int
) -> Array:
    """Returns the basis after `iters` steps of subspace iteration."""
    A = A.linearized()

    def step(_: Array, Q: Array) -> Array:
        """Returns an orthonormal basis of AAᴴ Q.

        Orthogonalising between the two products keeps small values and prevents overflow.
        """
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
    """Returns the best k-dimensional basis within the Krylov space span(AΩ, AAᴴAΩ, …).

    That space is A times span(Ω, AᴴAΩ, …), so the recurrence can run on either side of A. It runs
    on the shorter side. On the longer side it would magnify the rounding errors outside the range
    of A, until they filled a part of the basis.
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
    # derivative is noise. The derivative of the exact singular vector is then the right one.
    V = Vh.conj().T
    eps = epsilon(s)
    converged = (
        norm(stop_gradient(A.matmat(V) - U * s), 0) <= eps ** (2 / 3) * s + ROUNDING * eps * s[0]
    )
    return jnp.where(converged, low_rank(A, U, s, V).U, U)
