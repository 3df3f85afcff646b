"""The sets of points that a kernel matrix is made of."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.inputs.arrays import array, data, float_dtype, leaf, loaded
from jsketch.inputs.sparse import Sparse, short_axes


def point_set(name: str, X: Any) -> Any:
    """Checks a set of points: an array or a pytree of arrays, whose first axis counts the points.

    Integers and booleans keep their dtype. A list or a plain tuple is a sequence of points, unless
    it holds arrays inside another container.
    """

    def is_array(node: Any) -> bool:
        if type(node) in (list, tuple):
            return node is X or all(type(x) in (bool, int, float) for x in jax.tree.leaves(node))
        return hasattr(node, "shape")

    found, structure = jax.tree.flatten_with_path(X, is_array)
    try:
        leaves = [_field(name + jax.tree_util.keystr(path), x) for path, x in found]
    except (TypeError, ValueError) as error:
        if type(X) not in (list, tuple):
            raise
        raise type(error)(
            f"{error} A {type(X).__name__} is read as a sequence of points. For points with "
            f"several parts, pass a dict or a named tuple with an array for each part."
        ) from None
    if len({len(x) for x in leaves}) != 1:
        raise ValueError(
            f"{name} must hold arrays of one length, with a row for each point, got shapes "
            f"{[x.shape for x in leaves]}."
        )
    return jax.tree.unflatten(structure, leaves)


def _checked(name: str, P: Any) -> Any:
    """Checks P, and returns it as a dense array in its own dtype."""
    P = data(name, P, convert=False)
    return short_axes(name, P).todense() if isinstance(P, Sparse) else P


def _field(name: str, given: Any) -> Array:
    """Returns one array of a point set as a JAX array. Integers stay integers if JAX holds them."""
    if hasattr(given, "tocoo") and given.dtype.kind in "biu":  # `data` would make floats of it
        given = given.toarray()
    P = _checked(name, given)
    if jnp.issubdtype(P.dtype, jnp.inexact):
        return jnp.asarray(array(name, P))
    dtype = jax.dtypes.canonicalize_dtype(P.dtype.newbyteorder("="))
    if dtype.itemsize == P.dtype.itemsize or (P.astype(dtype) == P).all():
        return jnp.asarray(loaded(name, leaf(name, P).astype(dtype)))
    # Floats serve for integers that JAX cannot hold, if they keep the gaps between the points.
    values = np.unique(P).astype(np.longdouble)
    if abs(values.astype(np.float32) - values).max() > 1e-4 * np.diff(values).min(initial=np.inf):
        raise ValueError(
            f"{name} holds integers from {P.min()} to {P.max()}, which neither {dtype} nor float32 "
            f"can hold. Subtract a common offset, renumber the values from 0, or enable "
            f"jax_enable_x64."
        )
    return jnp.asarray(array(name, P))


class Split(NamedTuple):
    """Coordinates stored as the sum `high + low`, which keeps more digits than one float."""

    high: Array
    low: Array


def coordinates(X: Any, Z: Any) -> tuple[Any, Any]:
    """Returns X and Z as real matrices with a point in each row, and with distances unchanged.

    Z may be None. Host data that is about to be rounded is first moved towards the origin, so that
    it keeps the digits in which the points differ. If integers may still be rounded, both sets are
    returned as a `Split`.
    """
    given = {"X": X} if Z is None else {"X": X, "Z": Z}
    for name, P in given.items():
        if isinstance(P, dict) and not hasattr(P, "shape"):  # as SciPy's dok_array has
            raise TypeError(
                f"{name} must be an array of coordinates, got a dict. For points with several "
                f"parts, use js.kernel_operator."
            )
    sets = [_checked(name, P) for name, P in given.items()]
    if sets[0].shape[1:] != sets[-1].shape[1:]:
        raise ValueError(
            f"the points of X and Z must have one shape, got X of shape {sets[0].shape} and Z of "
            f"shape {sets[-1].shape}. Points are rows."
        )
    dtype = jnp.result_type(*(float_dtype("X", P.dtype) for P in sets))
    real = jnp.finfo(dtype).dtype
    sets = [P.reshape(len(P), -1) for P in sets]
    if dtype.kind == "c":
        sets = [(jnp if isinstance(P, Array) else np).hstack([P.real, P.imag]) for P in sets]
    integers = [P.dtype.kind in "iu" for P in sets]

    if all(isinstance(P, np.ndarray) for P in sets) and any(_is_rounded(P, real) for P in sets):
        is_long = any(P.dtype.kind in "iu" and P.dtype.itemsize == 8 for P in sets)
        wide = [np.asarray(P, np.longdouble if is_long else np.float64) for P in sets]
        origin = _origin(np.concatenate(wide))
        sets = [P - origin for P in wide]
    parts = [_parts(P, real) for P in sets]
    if any(
        is_integer and low is not None for is_integer, (_, low) in zip(integers, parts, strict=True)
    ):
        rows: list[Any] = [
            Split(high, jnp.zeros_like(high) if low is None else low) for high, low in parts
        ]
    else:
        rows = _moved(sets, parts)
    return rows[0], None if Z is None else rows[1]


def _is_rounded(P: Any, dtype: np.dtype) -> bool:
    """Whether P's dtype has more digits than `dtype`, so that converting P may round it."""
    return bool(P.dtype.itemsize >= dtype.itemsize + (P.dtype.kind not in "iu"))


def _origin(P: np.ndarray) -> np.ndarray:
    """Returns the point of P's bounding box nearest to zero. Subtracting it grows no coordinate."""
    return np.nan_to_num(np.clip(0, P.min(0), P.max(0)))


def _parts(P: Any, dtype: np.dtype) -> tuple[Array, Array | None]:
    """Returns P rounded to `dtype`, and the remainder, or None if no remainder is kept."""
    if not _is_rounded(P, dtype):
        return jnp.asarray(loaded("X", leaf("X", P)), dtype), None
    if isinstance(P, np.ndarray):
        high = np.array(P, dtype)
        with np.errstate(invalid="ignore"):
            rest = np.asarray(P, np.longdouble if P.dtype.kind in "iu" else None) - high
        low = np.where(np.isfinite(high), rest, 0).astype(dtype)
        return jnp.asarray(high), jnp.asarray(low) if low.any() else None
    if P.dtype.kind not in "iu":
        return P.astype(dtype), None
    digits = jnp.finfo(dtype).nmant + 1
    last = P & (2 ** (8 * P.dtype.itemsize - digits) - 1)
    last = jnp.where(abs(P.astype(dtype)) < 2.0**digits, 0, last)
    return (P - last).astype(dtype), last.astype(dtype)


def _moved(sets: list[Any], parts: list[tuple[Array, Array | None]]) -> list[Array]:
    """Returns the rounded sets.

    If a JAX array is paired with host data that would lose digits, both are moved by one offset.
    """
    losing = [P for P, (_, low) in zip(sets, parts, strict=True) if low is not None]
    if not losing or all(isinstance(P, np.ndarray) for P in sets):
        return [high for high, _ in parts]
    origin = jnp.asarray(_origin(losing[0])[None].astype(parts[0][0].dtype))
    return [high - origin if low is None else high - origin + low for high, low in parts]
