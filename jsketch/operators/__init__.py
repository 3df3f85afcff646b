"""Dense, sparse and matrix-free inputs behind one interface; their algebra; curvature; kernels."""

from jsketch.operators.base import Operator
from jsketch.operators.convert import as_operator, operator
from jsketch.operators.curvature import Curvature, gauss_newton, hessian
from jsketch.operators.kernel_matrix import distance_kernel, kernel_operator
from jsketch.operators.stored import DenseOperator, SparseOperator, item_data
