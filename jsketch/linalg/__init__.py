"""Dense building blocks that hold up at extreme scales, on zeros and on NaN."""

from jsketch.floats import magnitude
from jsketch.linalg.bases import extend_basis, full_rank, orthonormal, qr, qr_pass
from jsketch.linalg.cg import conjugate_gradient
from jsketch.linalg.factorizations import (
    cholesky,
    descending_eigh,
    largest_singular_value,
    scaled_cholesky,
    thin_svd,
    upper_part,
)
from jsketch.linalg.implicit import definite_solve, implicit_solve, tangent_of
from jsketch.linalg.products import Map, dot, gram, inner, project_out
from jsketch.linalg.quadrature import root_quadrature
from jsketch.linalg.scaling import (
    divided,
    epsilon,
    norm,
    ratio,
    reciprocal,
    root,
    square,
    unit_columns,
)

__all__ = [
    "Map",
    "cholesky",
    "conjugate_gradient",
    "definite_solve",
    "descending_eigh",
    "divided",
    "dot",
    "epsilon",
    "extend_basis",
    "full_rank",
    "gram",
    "implicit_solve",
    "inner",
    "largest_singular_value",
    "magnitude",
    "norm",
    "orthonormal",
    "project_out",
    "qr",
    "qr_pass",
    "ratio",
    "reciprocal",
    "root",
    "root_quadrature",
    "scaled_cholesky",
    "square",
    "tangent_of",
    "thin_svd",
    "unit_columns",
    "upper_part",
]
