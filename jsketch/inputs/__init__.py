"""The checks and conversions that the public functions share."""

from jsketch.inputs.arrays import (
    Data,
    array,
    data,
    float_dtype,
    in_blocks,
    is_number,
    is_operator,
    layer,
    leaf,
    loaded,
    matrix,
    number,
    pairs,
    penalty,
    points,
    positions,
    reader,
    real_dtype,
    require_real,
    right_side,
    shift,
    start,
    vector,
    weights,
)
from jsketch.inputs.batches import batched, for_each_fit
from jsketch.inputs.eager import is_concrete, least_error, rank_or_error, require_finite
from jsketch.inputs.keys import is_typed_key, key, key_words, reusable
from jsketch.inputs.matrix_free import MatrixFree, from_functions, operator
from jsketch.inputs.point_sets import Split, coordinates, point_set
from jsketch.inputs.precision import (
    FULL,
    as_result,
    at_precision,
    for_result,
    product_precision,
    reachable_in,
    result_dtype,
)
from jsketch.inputs.rows import RowBlocks
from jsketch.inputs.scalars import (
    MAX_COLUMNS,
    MAX_ROWS,
    axis,
    can_take,
    choice,
    dense_size,
    fraction,
    function,
    inner_length,
    integer,
    length,
    numbers,
    optimizer,
    padded_to,
    position,
    rank,
    shape,
    size_or_error,
    sizes,
    sketch_rows,
    square,
    square_size,
    traced_fraction,
)
from jsketch.inputs.sparse import Sparse, coalesced, short_axes
