"""Randomized linear algebra for JAX."""

from jsketch.kernels.library import KernelStatus, kernel_status
from jsketch.operators import Operator, hessian, operator
from jsketch.sketches import (
    Sketch,
    countsketch,
    fast_jl,
    gaussian,
    hadamard,
    rademacher,
    sampling,
    sparse_sign,
    srht,
)
