"""The `Sketch` type, its families and the random stream."""

from jsketch.sketches.arguments import SketchMaker, build
from jsketch.sketches.base import Sketch
from jsketch.sketches.dense import gaussian, normal, rademacher
from jsketch.sketches.hadamard import fast_jl, hadamard, srht
from jsketch.sketches.layerwise import layerwise
from jsketch.sketches.outer import TensorSketch, khatri_rao, kron
from jsketch.sketches.rotation import rotation
from jsketch.sketches.sampling import sampling
from jsketch.sketches.sparse_sign import countsketch, sparse_sign
from jsketch.sketches.stored import as_sketch
from jsketch.sketches.stream import subkey
from jsketch.sketches.tiles import tiled


def is_family(sketch: object) -> bool:
    """Returns whether `sketch` is a built-in family. Those are pure, so they can be cache keys."""
    families = gaussian, rademacher, srht, fast_jl, sparse_sign, countsketch, tiled
    return any(sketch is family for family in families)
