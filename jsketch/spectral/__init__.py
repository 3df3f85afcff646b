"""Power, subspace and Krylov iteration, and the decompositions built on them."""

import sys

from jsketch.spectral.eigh import eigh
from jsketch.spectral.fitted import PCA
from jsketch.spectral.krylov import block_krylov, subspace_iteration
from jsketch.spectral.nystrom import nystrom
from jsketch.spectral.pca import pca
from jsketch.spectral.polar import polar
from jsketch.spectral.power import power_iteration
from jsketch.spectral.results import SVD, Eigenpairs, Eigh, LowRank
from jsketch.spectral.svd import svd

# Stored pickles of these functions name a folder that the modules have since left.
for _name in ("eigh", "krylov", "nystrom", "pca", "polar", "power", "svd"):
    sys.modules[f"{__name__}.fronts.{_name}"] = sys.modules[f"{__name__}.{_name}"]
