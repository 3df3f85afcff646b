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
    """Returns whether, after `count` blocks of probes, to read all m columns and be exact."""
    return -(-m // (8 * BLOCK)) <= count


def bounds(samples: Any, used: Any = True) -> tuple[Any, Any]:
    """Returns a lower and an upper confidence bound on the mean of the `used` samples.

    The samples may be a NumPy array or a traced one.
    """
    xp = samples.__array_namespace__()
    weights = xp.ones_like(samples) * xp.asarray(used, samples.dtype)
    count = weights.sum()
    mean = (weights * samples).sum() / count
    variance = (weights * (samples - mean) ** 2).sum() / count
    spread = _DEVIATIONS * xp.sqrt(variance / (count - 1))
    return xp.maximum(mean - spread, 0), xp.maximum(mean + spread, 0)


@compiled
def probed(key: Array, A: Operator, draw: Any) -> tuple[Array, Array]:
    """Returns a block Z of Gaussian probes, and Aᴴ A Z."""
    Z = normal(key, (A.shape[1], BLOCK), A.dtype, draw)
    return Z, A.gram(Z)


@compiled
def outside(space: KrylovDecomposition, Z: Array, image: Array) -> Array:
    """Returns ‖A (I − QQᴴ) z‖² for each probe z, from `image` = AᴴA Z, with no new product."""
    C = inner(space.Q, Z)
    inside = 2 * inner(space.Q, image) - dot(space.projected(), C)
    return (Z.conj() * image).real.sum(0) - (C.conj() * inside).real.sum(0)
