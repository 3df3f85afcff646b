"""Power, subspace and Krylov iteration, and the decompositions built on them."""

from jsketch.spectral.eigh import eigh
from jsketch.spectral.krylov import block_krylov, subspace_iteration
from jsketch.spectral.nystrom import nystrom
from jsketch.spectral.pca import PCA, pca
from jsketch.spectral.polar import polar
from jsketch.spectral.power import power_iteration
from jsketch.spectral.results import SVD, Eigenpairs, Eigh, LowRank
from jsketch.spectral.svd import svd

__all__ = [
    "PCA",
    "SVD",
    "Eigenpairs",
    "Eigh",
    "LowRank",
    "block_krylov",
    "eigh",
    "nystrom",
    "pca",
    "polar",
    "power_iteration",
    "subspace_iteration",
    "svd",
]
