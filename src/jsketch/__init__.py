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
from jsketch.norms import nuclear_norm, nuclear_rank, spectral_norm, stable_rank
from jsketch.spectral import PCA, SVD, Eigenpairs, Eigh, LowRank, block_krylov, eigh, nystrom, pca, polar, power_iteration, subspace_iteration, svd
