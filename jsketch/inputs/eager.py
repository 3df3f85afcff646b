"""Checks for the calls that need the data's values, and not only its shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsketch.execution import has_tracer, is_eager
from jsketch.inputs import scalars


def is_concrete(tree: Any) -> bool:
    return not has_tracer(tree)


def least_error(dtype: Any) -> float:
    """Returns the relative error that rounding in `dtype` may leave in a decomposition."""
    return 80 * float(jnp.finfo(dtype).eps)


def rank_or_error(key: Any, A: Any, k: Any, max_k: Any, **given: Any) -> tuple[int, Any]:
    """Returns `(k, None)` for a given rank, or else the largest rank allowed and the target error.

    The target is a relative error, from which the rank is to be chosen. `given` holds one keyword,
    the public function's alternative to `k`: `error`, or `variance`, which is 1 − error².
    """
    ((name, value),) = given.items()
    if (k is None) == (value is None):
        came = "neither" if k is None else f"k={k} and {name}={value}"
        raise TypeError(
            f"give exactly one of k and {name}, got {came}. Give k to fix the rank, or {name} to "
            f"let jsketch choose it from the data."
        )
    if value is None:
        if max_k is not None:
            raise TypeError(
                f"max_k caps the rank that {name} chooses, so it cannot go with k. "
                f"Give k alone, or {name} and max_k."
            )
        if isinstance(k, float) and 0 < k < 1:
            raise TypeError(f"k must be an integer, got {k}. For a fraction, give {name}= instead.")
        return scalars.rank(k, A.shape), None
    if max_k is None and not is_eager((key, A, value)):
        raise TypeError(
            f"{name} chooses the rank from the data, but under jit, vmap or grad a shape cannot "
            f"depend on data. Give max_k too: the result then has the shapes of rank max_k, and is "
            f"zero beyond the rank found."
        )
    most = min(A.shape) if max_k is None else scalars.rank(max_k, A.shape, "max_k")
    value = scalars.traced_fraction(name, value)
    error = (1 - value) ** 0.5 if name == "variance" else value
    if is_concrete(error) and error < (least := least_error(A.dtype)):
        raise ValueError(
            f"{name}={value} cannot be reached in {A.dtype}, where rounding leaves a relative "
            f"error of up to {least:.0e}, or {least**2:.0e} of the variance. Ask for "
            f"less accuracy, or use float64 with jax_enable_x64."
        )
    return most, error


def require_finite(name: str, summary: Any) -> None:
    """Raises unless `summary`, computed from all of the argument `name`, is finite."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(summary)):
        raise ValueError(
            f"{name} holds NaN or infinity, so no rank or sketch size can be chosen from it. "
            f"Remove or replace those entries."
        )
