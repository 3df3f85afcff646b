"""The one place where arguments are checked and converted."""

from jsketch.inputs.arrays import (
    Data,
    array,
    data,
    float_dtype,
    is_concrete,
    is_operator,
    matrix,
    real_dtype,
    require_finite,
    weights,
)
from jsketch.inputs.keys import is_typed_key, key, key_words
from jsketch.inputs.scalars import (
    MAX_COLUMNS,
    MAX_ROWS,
    axis,
    choice,
    dense_size,
    fraction,
    integer,
    length,
    padded_to,
    position,
    rank,
    sketch_rows,
)
from jsketch.inputs.sparse import Sparse

__all__ = [
    "MAX_COLUMNS",
    "MAX_ROWS",
    "Data",
    "Sparse",
    "array",
    "axis",
    "choice",
    "data",
    "dense_size",
    "float_dtype",
    "fraction",
    "integer",
    "is_concrete",
    "is_operator",
    "is_typed_key",
    "key",
    "key_words",
    "length",
    "matrix",
    "padded_to",
    "position",
    "rank",
    "real_dtype",
    "require_finite",
    "sketch_rows",
    "weights",
]
