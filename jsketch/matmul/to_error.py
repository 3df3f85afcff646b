"""The product to a given error: choose a size from the data, and then sketch at that size."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import (
    compiled,
    has_tracer,
    is_eager,
    itemwise,
    platform,
    stop_gradient,
    switch,
    unless,
)
from jsketch.linalg import with_derivative_of
from jsketch.matmul.error import relative_error
from jsketch.matmul.factors import dominant_subspace, factors
from jsketch.matmul.operands import exact_product, multiplied
from jsketch.operators import Operator, SparseOperator
from jsketch.operators.stored import host_view
from jsketch.sizes.lower_bound import is_too_flat
from jsketch.sizes.rules import first_size, size_for
from jsketch.sizes.traced import doubled, ladder, on_rung
from jsketch.sketches import Sketch, SketchMaker, build, fast_jl, is_family, sparse_sign, subkey

# Costs on CPU for each stored entry, in multiply-adds of a dense product.
_SIZING = 100
_SKETCHING = 60


def product_to_error(
    key: Array, X: Operator, Y: Operator, eps: Any, delta: float, sketch: Any, deflate: int
) -> tuple[Array, Any]:
    """Returns XY to the error `eps`, and the size of the sketch, or d if the product is exact."""
    if sketch is not None:
        build(sketch, key, 1, X.shape[1])  # a wrong argument is an error even if it goes unused
    nnz = _entries_in_column(X, Y, eps, delta) if sketch is None else None
    run = _compiled if sketch is None or is_family(sketch) else _sized_product
    C, size = run(key, X, Y, eps, delta=delta, sketch=sketch, nnz=nnz, deflate=deflate)
    if has_tracer(eps):
        return C * jnp.where(jnp.isnan(eps), np.nan, 1).astype(C.dtype), size
    if not has_tracer(C) and size == X.shape[1] and not np.isfinite(np.asarray(C)).all():
        for name, A in (("X", X), ("Y", Y)):
            inputs.require_finite(name, A @ jnp.zeros(A.shape[1], A.dtype))
    return C, size


def _entries_in_column(X: Operator, Y: Operator, eps: Any, delta: float) -> int | None:
    """Returns the `nnz` at which `sparse_sign` matches `gaussian`. None if no factor is sparse."""
    if not isinstance(X, SparseOperator) and not isinstance(Y, SparseOperator):
        return None
    if has_tracer(eps):
        raise TypeError(
            "eps must be known when compiling if a factor is sparse, since it sets the entries in "
            "each column of the sketch; got a traced value. Close over it, or pass a sketch."
        )
    # Each collision of two heavy coordinates costs 1/nnz, and several must fit within eps.
    return math.ceil((2 + math.log(1 / delta) / 3) / eps)  # type: ignore[no-any-return]


def _per_vector(A: Operator) -> int:
    """Returns what one more vector adds to the cost of a product with A."""
    if isinstance(A, SparseOperator):
        return A.product_cost(2) - A.product_cost(1)
    return math.prod(A.shape)


def _in_rows(X: Operator, Y: Operator, price: float) -> float:
    """Converts a cost of `price` for each stored entry of X and Y into rows of a sketch.

    Each row of a sketch adds n m multiply-adds to the product of the sketched factors.
    """
    return price * (_per_vector(X) + _per_vector(Y)) / (X.shape[0] * Y.shape[1])


def _break_even(X: Operator, Y: Operator, deflate: int, price: float) -> float:
    """Returns the size below which a sketch beats the exact product.

    `price` is the sketch's overhead, in multiply-adds for each stored entry of X and Y.
    """
    exact = min(_per_vector(X) / X.shape[0], _per_vector(Y) / Y.shape[1])
    return min(X.shape[1] - deflate, exact - _in_rows(X, Y, price))


def _sized_product(
    key: Array,
    X: Operator,
    Y: Operator,
    eps: Any,
    *,
    delta: float,
    sketch: SketchMaker | None,
    nnz: int | None,
    deflate: int,
) -> tuple[Array, Any]:
    """Chooses a size for `eps`, and returns the sketched or the exact product, with that size."""
    d = X.shape[1]
    worth_sizing = _break_even(X, Y, deflate, _SIZING + _SKETCHING)
    if worth_sizing <= 1:
        return _exact(X, Y), d
    most = math.ceil(_break_even(X, Y, deflate, _SKETCHING)) - 1
    # With these two defaults the Gaussian size holds, on coherent data too.
    family = sketch or (functools.partial(sparse_sign, nnz=nnz) if nnz else fast_jl)
    sketched = functools.partial(_at_size, family=family, deflate=deflate, most=most)
    held = stop_gradient((X, Y))

    def gaussian_size() -> Any:
        # On flat data, a sample of the terms shows that no sketch will pay, and saves the pilot.
        is_flat = is_too_flat(*held, eps, delta, worth_sizing, most)
        named = dict(zip("XY", held, strict=True))
        return unless(is_flat, d, lambda: size_for(key, named, eps, delta, "auto"))

    def product(key: Array, t: Any, X: Operator, Y: Operator) -> Array:
        return switch(t > most, [lambda: sketched(key, t, X, Y), lambda: _exact(X, Y)])

    def refused(key: Array, t: Any) -> Any:
        def error() -> Array:
            return relative_error(subkey(key, 2), *held, sketched(key, t, *held))

        return unless(t > most, False, lambda: ~(error() <= 0.9 * eps))

    if sketch is None:
        # One loop over a batch does both steps, and so takes each item from it only once.
        t, C = itemwise(held, lambda: (t := gaussian_size(), product(key, t, *held)))
        C = with_derivative_of(product, C, key, t, X, Y) if has_tracer(t) else C
    else:
        key, t = doubled(key, first_size(sketch, gaussian_size()), refused, 3)
        C = product(key, t, X, Y)
    return C, d + (t <= most) * (t + deflate - d)


_compiled = compiled(in_stages=True)(_sized_product)


def _at_size(
    key: Array, t: Any, X: Operator, Y: Operator, *, family: SketchMaker, deflate: int, most: int
) -> Array:
    """Returns the product sketched to t rows. A traced t uses part of a sketch of static size."""
    Q = dominant_subspace(key, X, Y, k=deflate)
    if not has_tracer(t):
        return _product(build(family, key, t, X.shape[1]), X, Y, Q)

    def padded(rows: int) -> Array:
        with inputs.padded_to(rows):
            return _product(build(family, key, t, X.shape[1]), X, Y, Q)

    ratio = 1.25 if platform.is_cpu() else 2  # an accelerator waits for the host at each rung
    return on_rung(padded, t, ladder(most, _in_rows(X, Y, _SIZING + _SKETCHING), ratio))


@compiled
def _product(S: Sketch, X: Operator, Y: Operator, Q: Array | None) -> Array:
    return multiplied(*factors(S, X, Y, Q))


def _exact(X: Operator, Y: Operator) -> Array:
    """Returns the exact XY. Concrete host data goes to NumPy's BLAS, with no copy or compiling."""
    views = [host_view(A) if is_eager((X, Y)) else None for A in (X, Y)]
    if views[0] is None or views[1] is None:
        return exact_product(X, Y)
    with np.errstate(all="ignore"):
        return jax.device_put(views[0] @ views[1])
