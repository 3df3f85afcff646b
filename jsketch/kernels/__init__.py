"""C++ kernels, their JAX primitives and their plain-JAX twins."""

from jsketch.kernels.runtime.library import register

register()
