"""Sketches of per-example gradients."""

from jsketch.gradients.per_example import sketch_gradients
