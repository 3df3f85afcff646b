"""Random probes, which bound the part of ‖A‖² that a basis leaves out."""

from typing import Any

from jax import Array

from jsketch.execution import compiled
from jsketch.linalg import dot, inner
from jsketch.linalg.lanczos import KrylovDecomposition
from jsketch.operators import Operator
from jsketch.sketches import normal

BLOCK = 32  # the probes that are drawn at once
_DEVIATIONS = 4


def most_blocks(m: int) -> int:
    """Returns the most blocks of probes of length m that a search may draw."""
    return min(1024, max(128, 2**26 // m)) // BLOCK


def columns_are_few(m: int, count: Any) -> Any:
    """Whether all m columns, which give the exact answer, are to follow `count` blocks."""
    return -(-m // (8 * BLOCK)) <= count


def bounds(samples: Any, used: Any = True) -> tuple[Any, Any]:
    """A lower and an upper bound on the expectation of the `used` samples, NumPy's or traced."""
    xp = samples.__array_namespace__()
    weights = xp.ones_like(samples) * xp.asarray(used, samples.dtype)
    count = weights.sum()
    mean = (weights * samples).sum() / count
    variance = (weights * (samples - mean) ** 2).sum() / count
    spread = _DEVIATIONS * xp.sqrt(variance / (count - 1))
    return xp.maximum(mean - spread, 0), xp.maximum(mean + spread, 0)


@compiled
def probed(key: Array, A: Operator, draw: Any) -> tuple[Array, Array]:
    """A block Z of probes, and Aᴴ A Z."""
    Z = normal(key, (A.shape[1], BLOCK), A.dtype, draw)
    return Z, A.gram(Z)


@compiled
def outside(space: KrylovDecomposition, Z: Array, image: Array) -> Array:
    """‖A (I − QQᴴ) z‖² for each probe z, with no further product."""
    C = inner(space.Q, Z)
    inside = 2 * inner(space.Q, image) - dot(space.projected(), C)
    return (Z.conj() * image).real.sum(0) - (C.conj() * inside).real.sum(0)
