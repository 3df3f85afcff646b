"""Sizes for the product bound ‖C − XY‖ ≤ ε ‖X‖ ‖Y‖, with a Gaussian sketch.

docs/guarantees.md says what is proved and what is measured. The constants come from
tools/calibrate.py.
"""

import functools
import math
from typing import Any, get_args

import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import compiled, entry_point, itemwise, stop_gradient
from jsketch.norms import is_cheap_to_decompose, nuclear_rank
from jsketch.operators import Operator, as_operator
from jsketch.sizes.spectrum import Spectrum, rank_bound, spectrum
from jsketch.sizes.traced import measured, namespace, whole
from jsketch.sketches import subkey
from jsketch.sketches.tiles import tiled, tiled_size
from jsketch.types import LanczosMethod, MatrixLike, Rule, Scalar

RULES = get_args(Rule)
STABLE = 1.2
NUCLEAR = 3.1
EDGE = 1.25
TAIL = 1.2


def _stretch(eps: Any) -> Any:
    """Returns the a with (1 + a)² = 1 + eps, the relative change allowed in a singular value."""
    return eps / (1 + namespace(eps).sqrt(1 + eps))


def rank_size(rank: Any, eps: Any, delta: float) -> Any:
    """Returns the size that embeds a subspace of dimension `rank` (Davidson and Szarek, 2001)."""
    return ((rank**0.5 + math.sqrt(2 * math.log(2 / delta))) / _stretch(eps)) ** 2


def stable_size(x: Any, y: Any, eps: Any, delta: float) -> Any:
    """Returns the size for the stable ranks x and y (Cohen, Nelson and Woodruff, 2016)."""
    return STABLE * ((x + y) / 2 + math.log(1 / delta)) / _stretch(eps) ** 2


def nuclear_size(x: Any, y: Any, eps: Any, delta: float) -> Any:
    """Returns the size for the nuclear ranks x and y (Kyrillidis, Vlachos and Zouzias, 2014)."""
    xp = namespace(eps)
    return NUCLEAR * (x + y + xp.log(1 + xp.log(1 / eps)) + math.log(1 / delta)) / eps**2


def edge_size(x: Spectrum, y: Spectrum, eps: Any) -> Any:
    """The size at which the edge of the error's spectrum reaches eps, for large matrices.

    With f(v) = Σ λ/(eps − λ v) over the squared singular values, the self-consistent
    equation for the error's resolvent has a real solution at eps exactly when
    t ≥ (1 + v) f(v)/v for some v. For two matrices, each one's f sees the other's v.
    On r equal values this gives r/(√(1 + eps) − 1)², the Marchenko-Pastur edge.
    """
    xp = namespace(x, y, eps)
    odds = np.exp(np.linspace(-12, 8, 161))
    u = odds / (1 + odds)  # v/eps, dense near both ends of (0, 1)
    rest = 1 / (1 + odds)  # 1 − u, without its cancellation

    def load(s: Spectrum) -> Any:
        # Given two moments, the tail's share is largest if its energy sits at its top value.
        top = xp.minimum(1, xp.maximum(s.head[-1], s.energy / xp.where(s.mass > 0, s.mass, 1)))
        tail = s.mass + u * xp.minimum(s.energy, s.mass) / (rest + (1 - top) * u)
        return (s.head / (rest[:, None] + (1 - s.head) * u[:, None])).sum(1) + tail

    needed = xp.maximum(load(x) / u[:, None], load(y)[:, None] / u)
    grid = xp.asarray(u)  # a constant of the grid's size would be stored in the program
    return (needed * (1 + eps * xp.maximum(grid, grid[:, None]))).min() / eps**2


def tail_size(eps: Any, delta: float) -> Any:
    """Returns the extra size, up to a constant, for the error's fluctuation about `edge_size`."""
    return max(0.25, math.log(0.15 / delta)) / _stretch(eps) ** 2


def auto_size(x: Spectrum, y: Spectrum, eps: Any, delta: float) -> Any:
    """Returns the size by the rule "auto", from the estimated spectra of the two factors."""
    return EDGE * edge_size(x, y, eps) + TAIL * tail_size(eps, delta)


def first_size(sketch: Any, gaussian_size: Any) -> Any:
    """Returns the size to try first for a `sketch=` argument whose error will be measured."""
    return tiled_size(gaussian_size) if sketch is tiled else gaussian_size


@entry_point
def sketch_size(
    key: Array,
    X: MatrixLike,
    Y: MatrixLike | None = None,
    *,
    eps: Scalar,
    delta: float = 0.05,
    rule: Rule = "auto",
) -> Any:
    """Returns a sketch size t at which a sketched product of `X` and `Y` meets the error `eps`.

    For a Gaussian sketch S of t rows, ‖X Sᵀ S Y − XY‖ ≤ eps ‖X‖ ‖Y‖ in the spectral norm, with
    probability 1 − delta. The size is estimated from the singular values of the data, for a large
    matrix through a small pilot sketch, and may exceed d. Use this function to choose a size once
    for many similar calls of `approx_matmul(t=...)`. Pass `sketch=js.gaussian` to those calls, or
    `sketch=js.fast_jl`, which is much faster. Their default, `sparse_sign`, can miss the bound on
    coherent data, whose mass sits in a few coordinates.

    A traced size cannot set a shape. So inside `jit` or `vmap`, give `eps` to `approx_matmul` or
    `embed` instead, which then choose the size themselves.

    Args:
        key: a PRNG key.
        X: an (n, d) dense or sparse matrix, or an operator.
        Y: a (d, m) dense or sparse matrix, or an operator. None means the adjoint of `X`.
        eps: the error allowed, in (0, 1). It may be traced.
        delta: the probability that the error may exceed `eps`.
        rule: how the size follows from the singular values. `"auto"` uses the whole estimated
            spectrum, and is within a factor of two of the least size that works when Y is the
            adjoint of X. `"stable"`, `"nuclear"` and `"rank"` use only the stable rank, the nuclear
            rank or the rank, and can give sizes many times larger. Only `"rank"` is fully proved.
            The other rules have constants from simulations with eps from 0.05 to 0.5 and delta from
            0.01 to 0.1, and extrapolate outside those ranges.

    Returns:
        The size t, as a Python integer. If the data, the key or `eps` is traced, t is an int32
        scalar with no derivative. A traced t is 2³¹ − 1 if the size would be larger, if the data
        holds NaN or infinity, or if `eps` is outside (0, 1). An eager call raises an error in the
        last two cases.

    References:
        Kyrillidis, Vlachos and Zouzias (2014), Approximate Matrix Multiplication with Application
            to Linear Embeddings. https://arxiv.org/abs/1403.7683
        Cohen, Nelson and Woodruff (2016), Optimal approximate matrix product in terms of stable
            rank. https://arxiv.org/abs/1507.02268

    Example:
        >>> X = jnp.diag(1 / jnp.arange(1.0, 101.0))
        >>> js.sketch_size(key, X, eps=0.2) < js.sketch_size(key, X, eps=0.2, rule="rank") / 20
        True
    """
    key = inputs.key(key)
    rule = inputs.choice("rule", rule, Rule)
    eps = inputs.traced_fraction("eps", eps)
    delta = inputs.fraction("delta", delta)
    factors = {"X": as_operator("X", X)} | ({} if Y is None else {"Y": as_operator("Y", Y)})
    if Y is not None:
        inputs.inner_length(factors["X"].shape, factors["Y"].shape)
    return size_for(key, factors, eps, delta, rule)


def size_for(key: Array, factors: dict[str, Operator], eps: Any, delta: float, rule: str) -> Any:
    """Computes `sketch_size` for one or two checked factors, keyed by their names in errors."""
    if inputs.is_concrete(eps) and eps < 1e-100:
        raise ValueError(
            f"eps is {eps}, below the lower limit of 1e-100. Raise eps, or use the exact product."
        )
    return _size(key, stop_gradient(factors), eps, delta=delta, rule=rule)


@compiled(in_stages=True)
def _size(key: Array, factors: dict[str, Operator], eps: Any, *, delta: float, rule: str) -> Any:
    key = subkey(key, 1)  # the sketch that follows must be independent of the pilot

    def nuclear(key: Array, name: str, A: Operator) -> Any:
        method: LanczosMethod = "direct" if is_cheap_to_decompose(A) else "lanczos"
        return measured(name, nuclear_rank(key, A, method=method, probes=8))

    measure: Any = {"rank": rank_bound, "nuclear": nuclear}.get(rule, spectrum)
    found = [
        itemwise(A, functools.partial(measure, subkey(key, i), name, A))
        for i, (name, A) in enumerate(factors.items())
    ]
    ranks = [s.stable_rank if isinstance(s, Spectrum) else s for s in found]
    xp = namespace(found, eps)
    if rule == "rank":
        d = next(iter(factors.values())).shape[1]
        size = rank_size(xp.minimum(sum(ranks), d), eps, delta)
    elif rule == "auto":
        size = auto_size(found[0], found[-1], eps, delta)
    else:
        size = (stable_size if rule == "stable" else nuclear_size)(ranks[0], ranks[-1], eps, delta)
    has_zero_factor = (ranks[0] * ranks[-1] == 0) & (eps == eps)
    return whole(xp.where(has_zero_factor, 1, size))
