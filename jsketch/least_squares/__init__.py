"""Least squares."""

from jsketch.least_squares.solve import Solution, lstsq

__all__ = ["Solution", "lstsq"]
