"""The types of the public arguments."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from jax import Array
from jax.lax import PrecisionLike as PrecisionLike
from jax.typing import DTypeLike as DTypeLike


class _HasShape(Protocol):
    """A JAX, NumPy, SciPy, pandas, torch, HDF5 or Zarr array, or a SciPy or jsketch operator."""

    @property
    def shape(self) -> Any: ...


class _LineaxOperator(Protocol):
    def in_structure(self) -> Any: ...


class Optimizer(Protocol):
    """An optax optimizer."""

    @property
    def init(self) -> Any: ...
    @property
    def update(self) -> Any: ...


ArrayLike: TypeAlias = Array | np.ndarray | _HasShape | Sequence[Any]
MatrixLike: TypeAlias = ArrayLike | _LineaxOperator  # dense, sparse, out-of-core or matrix-free
InverseLike: TypeAlias = MatrixLike | Callable[[Any], Any]  # a matrix, or a function x ↦ M x
Scalar: TypeAlias = complex | np.number | np.ndarray | Array  # one number, which may be traced
Index: TypeAlias = int | np.integer | Array  # one integer, which may be traced
PyTree: TypeAlias = object

SvdMethod: TypeAlias = Literal["auto", "direct", "gram", "lanczos"]
LanczosMethod: TypeAlias = Literal["auto", "direct", "lanczos"]
SolveMethod: TypeAlias = Literal["auto", "direct", "cg"]
LengthMethod: TypeAlias = Literal["adaptive", "split", "jl"]
MethodName: TypeAlias = Literal[
    "direct", "gram", "lanczos", "cg", "sketch_and_precondition", "sketch_and_solve", "sketch"
]
Which: TypeAlias = Literal["magnitude", "largest", "smallest"]
Rule: TypeAlias = Literal["auto", "stable", "nuclear", "rank"]
DistanceError: TypeAlias = Literal["relative", "additive"]
Norm: TypeAlias = Literal["spectral", "frobenius"]
