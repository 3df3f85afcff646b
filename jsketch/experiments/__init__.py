"""Batched error-against-size experiments."""

from jsketch.experiments.matrices import synthetic_matrix
from jsketch.experiments.plotting import plot
from jsketch.experiments.products import error_vs_t
from jsketch.experiments.results import Results
from jsketch.experiments.runner import sweep

__all__ = ["Results", "error_vs_t", "plot", "sweep", "synthetic_matrix"]
