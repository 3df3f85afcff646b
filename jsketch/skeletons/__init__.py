"""Approximations made of a matrix's own columns."""

from jsketch.skeletons.cholesky import PivotedCholesky, pivoted_cholesky

__all__ = ["PivotedCholesky", "pivoted_cholesky"]
