"""Optax transformations that keep or send gradients at a low rank."""

from jsketch.optim.compression import CompressState, compress
from jsketch.optim.projection import LowRankState, low_rank

__all__ = ["CompressState", "LowRankState", "compress", "low_rank"]
