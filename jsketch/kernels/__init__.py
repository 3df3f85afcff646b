"""C++ kernels, their JAX primitives and their plain-JAX twins."""
