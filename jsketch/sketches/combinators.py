"""Re-exports classes under the module name that older pickles refer to."""

from jsketch.sketches.base import Cached, Product, Transpose, Window

__all__ = ["Cached", "Product", "Transpose", "Window"]
