"""The steps that `svd` and `pca` may take before a method runs.

Those are centring, a first pass over out-of-core data, and the search for a rank that meets an
error. `svd` of data in memory, with a given `k`, takes none of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.operators import Operator
from jsketch.operators.first_pass import Prepared, prepare
from jsketch.spectral.methods.check import Decomposition, Request
from jsketch.spectral.methods.choice import first_pass_forms_gram
from jsketch.spectral.methods.decompose import decompose
from jsketch.spectral.rank.capped import Layout, PaddedSVD, capped_svd, padded
from jsketch.spectral.rank.rounds import Ranked
from jsketch.spectral.rank.search import Search
from jsketch.stats import charged


class Outcome(NamedTuple):
    """A decomposition, with the prepared data and the cost of preparing it.

    Attributes:
        rank: how many triplets to keep. It is above the requested `k` if k triplets cannot meet the
            error.
        products: the products with A that were spent before the decomposition.
    """

    data: Prepared
    found: Decomposition
    rank: int
    products: int


def prepare_and_decompose(
    key: Array,
    A: Operator,
    request: Request,
    k: int,
    error: float | None,
    method: str,
    max_iters: int,
    *,
    centre: bool,
) -> Outcome:
    """Prepares A, and returns `k` triplets, or as many up to `k` as are needed to meet `error`.

    With `centre`, only the singular values and the right vectors are computed.
    """
    data = prepare(A, centre=centre, gram=first_pass_forms_gram(A, method, 1 if error else k))
    request = request._replace(norm=data.norm, G=data.G)
    how: dict[str, Any] = {"max_iters": max_iters, "triplets": not centre}
    if error is None:
        found = decompose(key, data.A, request, name=method, k=k, **how)
        return Outcome(data, found, k, data.products)
    search = Search(key, data.A, request, error, method, k)
    guess = search.guess()
    found = decompose(key, data.A, search.request, name=guess.method, k=min(guess.k, k), **how)
    rank = guess.least(found.triplets.s) if guess.k <= k else guess.k
    return Outcome(data, found, rank, data.products + search.products)


def decompose_to_cap(
    key: Array,
    A: Operator,
    error: Any,
    tol: Any,
    max_k: int,
    method: str,
    max_iters: int,
    *,
    centre: bool,
) -> tuple[Prepared, PaddedSVD]:
    """Returns the prepared data, and the triplets needed to meet `error`, padded to `max_k`.

    Out-of-core data cannot be traced, so for such data the search for the rank runs on the host.
    """
    layout = Layout(max_k, adjoint=A.shape[0] < A.shape[1], triplets=not centre)
    if A.is_out_of_core:
        data, found, rank, spent = prepare_and_decompose(
            key, A, Request(tol), max_k, error, method, max_iters, centre=centre
        )
        result = padded(Ranked(found, jnp.int32(rank)), 1, layout._replace(adjoint=False))
    else:
        data = prepare(A, centre=centre, gram=False)
        result = capped_svd(key, data.A, error, tol, layout, method, max_iters)
        spent = data.products
    return data, result._replace(stats=charged(result.stats, spent))


def require_finite_if_eager(s: Array) -> None:
    """Raises if the singular values `s` are concrete and show that A held NaN or infinity."""
    if inputs.is_concrete(s):
        inputs.require_finite("A", jax.device_get(s))
