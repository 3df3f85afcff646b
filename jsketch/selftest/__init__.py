"""The checks and timings behind `python -m jsketch`."""
