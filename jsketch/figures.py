"""Imports matplotlib, an optional dependency, only when a plot is drawn."""

from typing import Any


def axes(ax: Any) -> Any:
    """Returns `ax`, or the axes of a new figure if `ax` is None."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "plot needs matplotlib. Install it with: pip install matplotlib"
        ) from None
    return pyplot.subplots(layout="constrained")[1]
