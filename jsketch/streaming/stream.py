"""A sketch of rows that arrive in blocks."""

from collections.abc import Iterable

from jax import Array

from jsketch import inputs
from jsketch.execution import entry_point
from jsketch.inputs.sources import is_sliceable
from jsketch.progress import progress_bar
from jsketch.sketches import Sketch
from jsketch.sketches.arguments import require_sketch
from jsketch.sketches.host import Accumulator
from jsketch.types import ArrayLike


@entry_point
def sketch_stream(
    S: Sketch, blocks: Iterable[ArrayLike] | ArrayLike, *, progress: bool = False
) -> Array:
    """Sketches a matrix that arrives as blocks of rows, in one pass and in bounded memory.

    The result is `S @ vstack(blocks)`. The blocks are gathered into buffers of one size, so blocks
    of uneven heights cause no recompiling. This function reads the blocks from Python, and cannot
    run on traced values. Under `jit`, add up `S.columns(start, size) @ block` instead.

    Args:
        S: a sketch of shape (t, d). The stream must have exactly d rows in all.
        blocks: an iterable of dense or sparse blocks of rows, in order. A block may be empty. A
            matrix on disk, such as a memory map or an HDF5 or Zarr array, is accepted too.
        progress: whether to show a progress bar, which needs tqdm.

    Returns:
        An array of shape (t, ...), for blocks of shape (rows, ...).

    Example:
        >>> blocks = (np.ones((rows, 3)) for rows in (10, 25, 65))
        >>> js.sketch_stream(js.sparse_sign(key, 8, 100), blocks).shape
        (8, 3)
    """
    d = require_sketch(S).shape[1]
    if is_sliceable(blocks):
        blocks = (block for _, block in inputs.reader("blocks", blocks, False))
    if hasattr(blocks, "shape") or not isinstance(blocks, Iterable):
        raise TypeError(
            f"blocks must be an iterable of row blocks, got {type(blocks).__name__}. "
            f"For one array in memory, use S @ A."
        )
    total = Accumulator(S)
    n_read = 0
    trailing = None
    with progress_bar(d, "row", show=progress) as advance:
        for number, block in enumerate(blocks):
            if getattr(block, "shape", (1,))[:1] == (0,):
                continue
            block = inputs.data(f"block {number}", block, convert=False)
            if not inputs.is_concrete((S, block)):
                raise TypeError(
                    "sketch_stream cannot run under a JAX transformation. "
                    "Add up S.columns(start, size) @ block there instead."
                )
            if trailing not in (None, block.shape[1:]):
                raise ValueError(
                    f"block {number} has shape {block.shape}, but earlier rows have shape "
                    f"{trailing}. All blocks must agree in every axis but the first."
                )
            if n_read + block.shape[0] > d:
                raise ValueError(
                    f"blocks hold at least {n_read + block.shape[0]} rows, but the sketch has "
                    f"shape {S.shape}. Build it with d equal to the number of rows."
                )
            total.add(block, n_read)
            n_read = n_read + block.shape[0]
            trailing = block.shape[1:]
            advance(block.shape[0])
    if n_read != d:
        raise ValueError(
            f"blocks hold {n_read} rows, but the sketch has shape {S.shape}. Build it with "
            f"d={n_read}, or check that the stream was not cut short or already used."
        )
    return total.result()
