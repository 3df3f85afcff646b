"""Dense building blocks that hold up at extreme scales, on zeros and on NaN."""

from jsketch.floats import magnitude
from jsketch.linalg.bases import extend_basis, full_rank_qr, orthonormal, range_basis
from jsketch.linalg.cg import conjugate_gradient
from jsketch.linalg.factorizations import (
    cholesky,
    descending_eigh,
    largest_singular_value,
    scaled_cholesky,
    singular_values,
    thin_svd,
    triangular_inverse,
)
from jsketch.linalg.implicit import definite_solve, implicit_solve, tangent_of, with_derivative_of
from jsketch.linalg.products import Map, dot, gram, inner, project_out
from jsketch.linalg.quadrature import golub_kahan_quadrature
from jsketch.linalg.refinement import Correction, Iterate, refine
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
