"""Checks and conversions for arguments that are dense or sparse arrays.

A function that takes `name` uses it as the argument's name in error messages.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.execution import at_top_level, is_eager, snapshot
from jsketch.inputs.eager import is_concrete
from jsketch.inputs.frames import from_decimals, from_frame, is_frame
from jsketch.inputs.padding import padded
from jsketch.inputs.rows import RowBlocks, is_large, warn_if_loaded
from jsketch.inputs.sources import Source, is_sliceable, unmasked
from jsketch.inputs.sparse import Sparse, from_sparse, short_axes

Data = Array | Sparse
_SINGLE = (np.dtype(np.float32), np.dtype(np.complex64))


def float_dtype(name: str, dtype: Any) -> np.dtype:
    """Returns the floating-point dtype in which data of this dtype is computed and returned."""
    if dtype in _SINGLE:
        return np.dtype(dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        wide = np.complex128 if dtype.itemsize > 8 else np.complex64
    elif jnp.issubdtype(dtype, jnp.floating):
        wide = np.float64 if dtype.itemsize > 4 else np.float32  # type: ignore[assignment]
    elif jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
        wide = np.float64  # type: ignore[assignment]
    else:
        raise TypeError(f"{name} must hold numbers, got dtype {dtype}. Convert it to floats.")
    return jax.dtypes.canonicalize_dtype(wide)


def real_dtype(dtype: Any) -> np.dtype:
    """Checks a `dtype=` argument for a sketch's entries. None means JAX's default float."""
    dtype = np.dtype(float if dtype is None else dtype)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, got {dtype}.")
    return jax.dtypes.canonicalize_dtype(dtype)


def is_operator(A: Any) -> bool:
    """Whether `A` is a jsketch, SciPy or lineax operator, known only through its products."""
    return hasattr(A, "rmatmat") or hasattr(A, "in_structure")


def require_real(name: str, A: Any) -> None:
    """Raises if `A`, which is to hold the entries of a sketch, is complex."""
    if A.dtype.kind == "c":
        raise TypeError(
            f"{name} must be real, as every sketch is; got dtype {A.dtype}. Pass real entries. A "
            f"real sketch can still be applied to complex data."
        )


def _from_host(name: str, A: Any) -> Any:
    """Returns a dense container of another library as a NumPy array, with no copy if possible."""
    if isinstance(A, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, and jsketch cannot skip masked entries. Give them a value "
            f"first, with .filled(value)."
        )
    if isinstance(A, np.memmap):
        return A
    if is_operator(A):
        raise TypeError(
            f"{name} must be an array, got an operator. This function needs its entries, and an "
            f"operator gives only products. Pass a dense or sparse array."
        )
    if hasattr(A, "map_sparse"):
        raise TypeError(
            f"{name} must be an array, got a Sketch of shape {A.shape}. For the matrix of a sketch "
            f"S, pass S.todense(). To sketch data A, use S @ A."
        )
    if isinstance(A, dict):
        raise TypeError(
            f"{name} must be an array of numbers, got a dict. If it is a pytree shaped like the "
            f"parameters of a Hessian H, flatten it with H.ravel(tree)."
        )
    if (torch := sys.modules.get("torch")) and isinstance(A, torch.Tensor):
        A = A.detach().resolve_conj().resolve_neg()
        return (A.float() if A.dtype == torch.bfloat16 else A).numpy()
    if is_sliceable(A):
        return reader(name, A).whole()
    if isinstance(A, list | tuple) and not is_concrete(A):
        return jnp.asarray(A)
    try:
        return from_decimals(unmasked(name, A))
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def in_blocks(name: str, A: Any, others: Any, progress: Any = None, axes: int = 2) -> Any:
    """Returns a `RowBlocks` reader if `A` is large stored data with at least `axes` axes.

    Other stored data is loaded. A memory map that gets no reader, and any `A` that is not stored
    data, are returned unchanged. `A` is also returned unchanged if the call is traced, or if any of
    the caller's other arguments, `others`, is traced.
    """
    if not (is_sliceable(A) and is_eager(others)):
        return A
    blocks = reader(name, A, progress)
    if blocks.ndim >= axes and is_large(blocks.source):
        return blocks
    return A if isinstance(A, np.memmap) else blocks.whole()


def reader(name: str, A: Any, progress: Any = None) -> RowBlocks:
    """Returns a `RowBlocks` reader for any container that can be sliced by rows."""
    return RowBlocks(Source(name, A), float_dtype(name, A.dtype.base), progress)


def data(name: str, A: Any, *, convert: bool = True, item: int | None = None) -> Data:
    """Checks `A`, and returns it in its `float_dtype`, as a dense array or a `Sparse`.

    `A` must have at least one axis. NumPy data may still be the caller's memory, for a zero-copy
    read or a compiled function. `convert=False` checks the dtype but keeps it, for callers that
    work in blocks. With `item`, the last `item` axes of a dense array form one item of a batch, and
    the batch axes before them may be empty.
    """
    foreign = not isinstance(A, Array | Sparse | RowBlocks) and type(A) is not np.ndarray
    if foreign:
        A = from_frame(name, A) if is_frame(A) else A
        A = reader(name, A).whole() if is_sliceable(A) and not isinstance(A, np.memmap) else A
        A = from_sparse(name, A) or _from_host(name, A)
    dtype = float_dtype(name, A.dtype)
    shape = A.shape
    if not shape:
        raise ValueError(f"{name} must have at least one axis, got a scalar. Pass an array.")
    if 0 in (shape if item is None or isinstance(A, Sparse) else shape[-item:]):
        raise ValueError(
            f"{name} must not have an empty axis, got shape {shape}. Check the slice or filter "
            f"that produced it."
        )
    if foreign and isinstance(A, Sparse):
        return padded(A, dtype)
    if convert and A.dtype != dtype:
        warn_if_loaded(name, A)
        return A.astype(dtype, subok=False) if isinstance(A, np.ndarray) else A.astype(dtype)  # type: ignore[return-value]
    return A


def array(name: str, A: Any, *, item: int | None = None) -> Array:
    """Checks `A` and returns it dense, so it suits only arguments no larger than the result."""
    A = data(name, A, item=item)
    return short_axes(name, A).todense() if isinstance(A, Sparse) else loaded(name, A)


def loaded(name: str, A: Any) -> Any:
    """Returns a `snapshot` of checked data. It warns if that loads a large memory map."""
    warn_if_loaded(name, A)
    return snapshot(np.asarray(A) if isinstance(A, np.memmap) else A)


def matrix(name: str, A: Any, *, convert: bool = True) -> Data:
    if callable(A):
        raise TypeError(
            f"{name} must be an array or an operator, got {type(A).__name__}. "
            f"Wrap a JAX function with js.operator(matvec, shape)."
        )
    A = data(name, A, convert=convert)
    if A.ndim != 2:
        advice = "Add an axis with [:, None]." if A.ndim == 1 else "Map over a batch with jax.vmap."
        raise ValueError(f"{name} must be a matrix, got shape {A.shape}. {advice}")
    return A


def points(name: str, A: Any, d: int) -> Data:
    """Checks one point or a batch of points, of shape (..., d). An operator may hold them too."""
    A = A if is_operator(A) else data(name, A, item=1)
    if A.shape[-1] != d:
        raise ValueError(
            f"{name} must have shape (..., {d}), got {A.shape}. Points are rows, so transpose the "
            f"array if yours are columns."
        )
    return A if at_top_level() or not isinstance(A, np.memmap) else loaded(name, A)


def weights(w: Any) -> Array:
    """Checks a vector of sampling weights. Concrete ones must be non-negative and not all zero."""
    w = data("weights", w, convert=False)
    w = short_axes("weights", w).todense() if isinstance(w, Sparse) else w
    if w.ndim != 1:
        raise ValueError(
            f"weights must be a vector, got shape {w.shape}. Give one weight for each index that "
            f"can be sampled."
        )
    if jnp.issubdtype(w.dtype, jnp.complexfloating):
        raise TypeError(f"weights must be real, got dtype {w.dtype}. Take their absolute values.")
    if is_concrete(w):
        host = np.asarray(w)
        if (host < 0).any():
            at = int(np.argmax(host < 0))
            raise ValueError(f"weights must not be negative, got {host[at]} at index {at}.")
        if not host.any():
            raise ValueError(
                "weights are all zero, so no index can be sampled. Make at least one positive."
            )
        if host.dtype.kind == "f" and host.itemsize >= 8:
            # A power of two brings them into range and changes no ratio.
            return np.ldexp(host, -np.frexp(host.max())[1]).astype(np.float32)  # type: ignore[no-any-return]
    return array("weights", w)


def leaf(name: str, x: Any) -> Any:
    """Returns a pytree's leaf as an array of any shape, in its own dtype if JAX has that dtype."""
    x = x if isinstance(x, Array) else _from_host(name, x)
    dtype = float_dtype(name, x.dtype)
    if x.dtype.type in (np.longdouble, np.clongdouble):
        return x.astype(dtype)
    # JAX would read the bytes of a big-endian array as they lie.
    return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))


def start(vectors: Any, A: Any, k: int, axis: int = 1) -> Array | None:
    """Checks `start=`, and returns its first `k` vectors as columns in A's dtype, or None.

    An iteration on `A` begins from these vectors. They are right vectors, or left vectors for
    `axis=0`. The caller may give an array, or an earlier result that holds the vectors.
    """
    if vectors is None:
        return None
    if hasattr(vectors, "coupling"):
        if batch := vectors.coupling.shape[:-2]:
            raise ValueError(
                f"start must be one result, as A is one matrix; got a batch of shape {batch}. Pass "
                f"one item of that batch, or map over it with jax.vmap."
            )
        left = vectors.U if hasattr(vectors, "U") else vectors.V
        vectors = vectors.Vh.conj().T if axis and hasattr(vectors, "Vh") else left
    X = array("start", vectors)
    length = A.shape[axis]
    if X.ndim > 2 or len(X) != length:
        raise ValueError(
            f"start must be an earlier result, or vectors of shape ({length},) or "
            f"({length}, p) to match A of shape {A.shape}; got shape {X.shape}."
        )
    X = X.reshape(len(X), -1)[:, :k]
    return (X if A.dtype.kind == "c" else X.real).astype(A.dtype)


def vector(name: str, x: Any, n: int) -> Array:
    x = array(name, x)
    if x.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), got {x.shape}.")
    return x


def right_side(b: Any, shape: tuple[int, int]) -> Array:
    """Checks a right-hand side `b` of shape (n,) or (n, p), for a matrix of `shape` (n, m)."""
    b = array("b", b)
    if b.ndim > 2 or len(b) != shape[0]:
        raise ValueError(
            f"b must have shape ({shape[0]},) or ({shape[0]}, p) to match A of shape {shape}, "
            f"got {b.shape}."
        )
    return b


def layer(x: Any, w: Any) -> tuple[Any, Array]:
    """Checks the weights `w` against the checked input `x`, and returns both.

    As in `x @ w`, half precision is kept, and integers are promoted to floats.
    """
    w = data("w", w, convert=False)
    w = short_axes("w", w).todense() if isinstance(w, Sparse) else leaf("w", w)
    if w.ndim > 2 or len(w) != x.shape[-1]:
        raise ValueError(
            f"w must have shape ({x.shape[-1]}, m) or ({x.shape[-1]},) to match x of shape "
            f"{x.shape}, got {w.shape}."
        )
    if not isinstance(x, Array | np.ndarray):
        return x, w
    x = leaf("x", x)
    common = jnp.result_type(x, w, float)
    x, w = (a if jnp.issubdtype(a.dtype, jnp.inexact) else a.astype(common) for a in (x, w))
    return jnp.asarray(snapshot(x)), jnp.asarray(snapshot(w))


def positions(name: str, index: Any, n: int) -> Array:
    """Checks a list of indices, and returns it as int32. Concrete ones must lie in `range(n)`."""
    index = leaf(name, index)
    if index.ndim != 1 or not len(index):
        raise ValueError(f"{name} must be a non-empty list of positions, got shape {index.shape}.")
    return _within(name, index, n, "positions")


def _within(name: str, index: Any, n: int, what: str) -> Array:
    if not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(
            f"{name} must hold integers, got dtype {index.dtype}. Give {what}, not floats or a "
            f"boolean mask."
        )
    if is_concrete(index):
        host = np.asarray(index)
        if (wrong := host[(host < 0) | (host >= n)]).size:
            raise ValueError(f"{name} must be {what} from 0 to {n - 1}, got {wrong[0]}.")
    return index.astype(np.int32)


def pairs(P: Any, n: int) -> Array:
    """Checks a (p, 2) array of row numbers. Concrete ones must lie in `range(n)`."""
    P = leaf("pairs", P)
    if P.ndim != 2 or P.shape[1] != 2 or not len(P):
        raise ValueError(
            f"pairs must have shape (p, 2) with p at least 1, got {P.shape}. Each row holds the "
            f"row numbers of two points."
        )
    return _within("pairs", P, n, "row numbers")


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def _one(name: str, value: Any, *, real: bool) -> Any:
    """Checks that `value` is a single number, and returns it as an array with no axes."""
    checked = leaf(name, value)
    if checked.shape != () or (real and jnp.issubdtype(checked.dtype, jnp.complexfloating)):
        raise ValueError(
            f"{name} must be one {'real ' * real}number, got {checked.dtype} of shape "
            f"{checked.shape}."
        )
    return checked


def number(name: str, value: Any, like: np.dtype, *, real: bool = False) -> Any:
    """Checks one number, and returns it in the precision of the dtype `like`.

    The result is complex only if `value` is. A number on the host stays there, because moving it to
    the device alone would cost as much as a small solve.
    """
    checked = _one(name, value, real=real)
    is_complex = jnp.issubdtype(checked.dtype, jnp.complexfloating)
    dtype = jnp.promote_types(like, np.complex64) if is_complex else jnp.finfo(like).dtype
    return checked.astype(dtype) if isinstance(checked, Array) else dtype.type(checked)


def shift(value: Any, A: Any) -> Any:
    """Checks `shift=`, one real number or one for each row of A, and casts it to A's precision."""
    checked = leaf("shift", value)
    if not checked.ndim:
        return number("shift", checked, A.dtype, real=True)
    if checked.shape != A.shape[:1] or checked.dtype.kind == "c":
        raise ValueError(
            f"shift must be one real number, or a real vector of shape ({A.shape[0]},) to match A "
            f"of shape {A.shape}; got {checked.dtype} of shape {checked.shape}."
        )
    return snapshot(checked.astype(jnp.finfo(A.dtype).dtype))


def penalty(name: str, value: Any) -> Any:
    """Checks one real number, which must not be negative if it is concrete."""
    checked = _one(name, value, real=True)
    if not is_concrete(checked):
        return checked
    if float(checked) < 0:
        raise ValueError(f"{name} must not be negative, got {value}.")
    return float(checked)
