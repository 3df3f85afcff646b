"""Dense, sparse and matrix-free inputs behind one interface."""

from jsketch.operators.base import Operator
from jsketch.operators.convert import as_operator, hessian, operator
from jsketch.operators.lending import in_place
from jsketch.operators.stored import DenseOperator, SparseOperator

__all__ = [
    "DenseOperator",
    "Operator",
    "SparseOperator",
    "as_operator",
    "hessian",
    "in_place",
    "operator",
]
