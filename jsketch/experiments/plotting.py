"""Figures of results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jsketch import figures
from jsketch.experiments.results import Results


def plot(
    results: Results | Sequence[Results] | Mapping[str, Results],
    *,
    ax: Any = None,
    band: tuple[float, float] = (0.1, 0.9),
    theory: bool = True,
    xlabel: str = "sketch size t",
) -> Any:
    """Plots the median error against t for each experiment, on logarithmic axes.

    A shaded band shows the spread of the trials. If some t is zero, the horizontal axis is linear
    from zero to the least nonzero t. It needs matplotlib, from the `plot` extra.

    Args:
        results: one `Results` from `error_vs_t` or `sweep`, a list of several, or a dict from
            labels to `Results`.
        ax: matplotlib axes to draw on. The default is a new figure.
        band: the two quantiles to shade between.
        theory: whether to draw the results' theory curves.
        xlabel: the label of the horizontal axis, for when t is a rank or a number of iterations.

    Returns:
        The matplotlib axes.
    """
    if isinstance(results, Mapping):
        labelled = list(results.items())
    else:
        several = results if isinstance(results, Sequence) else [results]
        labelled = [(getattr(r, "label", ""), r) for r in several]
    if not labelled or not all(isinstance(r, Results) for _, r in labelled):
        raise TypeError(
            f"results must be one or more Results from error_vs_t or sweep, got {results!r}."
        )
    ax = figures.axes(ax)

    curves = {}
    for label, r in labelled:
        order = np.argsort(r.ts)
        ts = np.asarray(r.ts)[order]
        low, median, high = np.asarray(r.quantile([band[0], 0.5, band[1]]))[:, order]
        (line,) = ax.semilogy(ts, median, marker="o", markersize=3, label=label)
        ax.fill_between(ts, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
        for name in r.theory if theory else ():
            values = np.asarray(r.theory[name])[order]
            curves[name, *(f"{v:.1e}" for v in values[[0, -1]])] = ts, values  # shared curves once
    for number, ((name, *_), curve) in enumerate(curves.items()):
        ax.semilogy(
            *curve, color="0.25", linewidth=1, linestyle=("--", ":", "-.")[number % 3], label=name
        )
    _mark_sizes(ax)
    ax.set_xlabel(xlabel)
    ax.set_ylabel(labelled[0][1].measure.replace("_F", "$_F$"))
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    return ax


def _mark_sizes(ax: Any) -> None:
    """Scales the x axis, and labels the values that were run, but no two that would touch."""
    from matplotlib import ticker

    ts = np.unique(np.concatenate([np.ravel(line.get_xdata()) for line in ax.lines]))
    if ts[0] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=min(abs(ts[ts != 0]), default=1), linscale=0.3)
    ax.autoscale(axis="x")
    labels = [f"{t:.0f}" if t == round(t) else f"{t:.3g}" for t in ts]
    places = ax.xaxis.get_transform().transform(np.append(ts, ax.get_xlim()))
    # In points, with a fifth to spare for a layout that is settled later.
    width = 0.8 * 72 * ax.get_position().width * ax.figure.get_figwidth()
    places = places[:-2] * width / abs(places[-1] - places[-2])
    letter = 0.65 * ax.xaxis.get_major_ticks(1)[0].label1.get_fontsize()

    def do_not_overlap(i: int, j: int) -> bool:
        letters = (len(labels[i]) + len(labels[j])) / 2 + 1
        return bool(abs(places[i] - places[j]) >= letters * letter)

    shown: list[int] = []
    for i in (0, len(ts) - 1, *range(1, len(ts) - 1)):  # the ends come first
        if all(do_not_overlap(i, j) for j in shown):
            shown.append(i)
    shown.sort()
    ax.set_xticks(ts[shown], [labels[i] for i in shown])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
