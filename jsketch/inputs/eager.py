"""Checks for the calls that need the data's values, and not only its shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsketch.tracing import has_tracer


def is_concrete(tree: Any) -> bool:
    return not has_tracer(tree)


def is_eager(tree: Any) -> bool:
    """Whether work on `tree` would run now. Under `jit` it would not, even on concrete data."""
    return is_concrete((tree, jnp.zeros(())))


def require_eager(tree: Any) -> None:
    if not is_eager(tree):
        raise TypeError(
            "eps sets a shape from the data, so it cannot be used under jit, vmap or grad. Call "
            "t = js.sketch_size(key, X, Y, eps=eps), or js.jl_size for an embedding's relative "
            "error, outside the transformation, and pass t=t."
        )


def require_finite(name: str, summary: Any) -> None:
    """Raises unless `summary`, computed from all of the argument `name`, is finite."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(summary)):
        raise ValueError(
            f"{name} holds NaN or infinity, so no size can be chosen from it. "
            f"Remove or replace those entries."
        )
