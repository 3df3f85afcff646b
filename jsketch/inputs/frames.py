"""Conversion of pandas and polars frames and series, whose columns may differ in dtype."""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np


def _is_from(library: str, A: Any) -> bool:
    module = sys.modules.get(library)
    return bool(module and isinstance(A, module.DataFrame | module.Series))


def is_frame(A: Any) -> bool:
    return _is_from("pandas", A) or _is_from("polars", A)


def from_decimals(values: np.ndarray) -> np.ndarray:
    """Converts an object array of `Decimal`s to floats, with NaN for a missing value.

    polars and databases give such arrays. Any other array is returned unchanged.
    """
    if values.dtype != object:
        return values
    kinds = set(map(type, values.flat))
    numbers = Decimal in kinds and all(issubclass(k, Decimal | Real | None) for k in kinds)
    return values.astype(float) if numbers else values


def _numbers(name: str, label: Any, column: Any) -> np.ndarray:
    """Returns a pandas column as a NumPy array, with NaN for a missing value."""
    dtype = column.dtype
    kind = dtype.categories.dtype.kind if hasattr(dtype, "categories") else dtype.kind
    if kind == "O" and (values := from_decimals(np.asarray(column))).dtype != object:
        return values
    if kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, but its column {label!r} has dtype {dtype}. "
            f"Drop that column, or encode it, as pandas.get_dummies does."
        )
    values = np.asarray(column)
    return column.to_numpy(float, na_value=np.nan) if values.dtype == object else values


def _entries(name: str, label: Any, column: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the values and row numbers of a column's entries, without its implicit zeros."""
    stored = column.array
    if hasattr(stored, "sp_values") and np.equal(stored.fill_value, 0) is np.True_:
        return stored.sp_values, stored.sp_index.indices
    values = _numbers(name, label, column)
    return values[values != 0], np.flatnonzero(values != 0)


def _polars_numbers(name: str, column: Any) -> np.ndarray:
    """Returns a polars column as a NumPy array. Arrays or equally long lists in it add axes."""
    polars = sys.modules["polars"]
    if isinstance(column.dtype, polars.List) and len(lengths := set(column.list.len())) == 1:
        column = column.list.to_array(lengths.pop() or 1)
    values = from_decimals(np.asarray(column))
    if values.dtype.kind not in "biufc":
        if column.dtype == polars.Boolean:  # with missing values
            return np.asarray(column.cast(polars.Float32))
        raise TypeError(
            f"{name} must hold numbers, or equally long lists of them, but its column "
            f"{column.name!r} has dtype {column.dtype}. Drop that column, or encode it."
        )
    return values


def _from_polars(name: str, A: Any) -> np.ndarray:
    """Returns polars data as a NumPy array. A frame's column of arrays becomes several columns."""
    if len(A.shape) == 1:
        return _polars_numbers(name, A)
    if 0 in A.shape:
        return np.empty(A.shape)
    if all(dtype.is_float() or dtype.is_integer() for dtype in A.dtypes):
        return np.asarray(A)
    columns = [_polars_numbers(name, column).reshape(len(A), -1) for column in A.get_columns()]
    return columns[0] if len(columns) == 1 else np.hstack(columns)


def from_frame(name: str, A: Any) -> Any:
    """Returns a frame or series as a NumPy array, or as a SciPy one if any column is sparse."""
    if _is_from("polars", A):
        return _from_polars(name, A)
    if A.ndim == 1:
        return _numbers(name, A.name, A)
    dtypes = set(A.dtypes)
    if len(dtypes) < 2 and all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes):
        return A.to_numpy()
    if not any(hasattr(dtype, "fill_value") for dtype in dtypes):
        return np.stack([_numbers(name, *item) for item in A.items()]).T
    import scipy.sparse  # slow to import, and needed only here

    values, rows = zip(*(_entries(name, *item) for item in A.items()), strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), A.shape)
