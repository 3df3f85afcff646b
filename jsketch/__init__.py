"""Randomized linear algebra for JAX: fast, differentiable and honest about its error."""

from jsketch import experiments
from jsketch.embedding import Distortion, Embedding, distortion, embed, learn_embedding
from jsketch.estimators import (
    Estimate,
    diagonal,
    leverage_scores,
    pairwise_distances,
    row_norms,
    trace,
)
from jsketch.kernels.runtime.library import KernelStatus, kernel_status
from jsketch.least_squares import Solution, lstsq
from jsketch.matmul import approx_matmul, matmul_error, matmul_factors, sampled_matmul
from jsketch.norms import nuclear_norm, nuclear_rank, spectral_norm, stable_rank
from jsketch.operators import Operator, hessian, operator
from jsketch.sizes import jl_size, sketch_size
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
    tiled,
)
from jsketch.spectral import (
    PCA,
    SVD,
    Eigenpairs,
    Eigh,
    LowRank,
    block_krylov,
    eigh,
    nystrom,
    pca,
    polar,
    power_iteration,
    subspace_iteration,
    svd,
)
from jsketch.streaming import StreamingResult, StreamingSVD, sketch_stream, streaming_svd
from jsketch.trees import sketch_tree, unsketch_tree

__all__ = [
    "PCA",
    "SVD",
    "Distortion",
    "Eigenpairs",
    "Eigh",
    "Embedding",
    "Estimate",
    "KernelStatus",
    "LowRank",
    "Operator",
    "Sketch",
    "Solution",
    "StreamingResult",
    "StreamingSVD",
    "approx_matmul",
    "block_krylov",
    "countsketch",
    "diagonal",
    "distortion",
    "eigh",
    "embed",
    "experiments",
    "fast_jl",
    "gaussian",
    "hadamard",
    "hessian",
    "jl_size",
    "kernel_status",
    "learn_embedding",
    "leverage_scores",
    "lstsq",
    "matmul_error",
    "matmul_factors",
    "nuclear_norm",
    "nuclear_rank",
    "nystrom",
    "operator",
    "pairwise_distances",
    "pca",
    "polar",
    "power_iteration",
    "rademacher",
    "row_norms",
    "sampled_matmul",
    "sampling",
    "sketch_size",
    "sketch_stream",
    "sketch_tree",
    "sparse_sign",
    "spectral_norm",
    "srht",
    "stable_rank",
    "streaming_svd",
    "subspace_iteration",
    "svd",
    "tiled",
    "trace",
    "unsketch_tree",
]
