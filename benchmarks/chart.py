"""Draws every ratio in docs/benchmarks.json, as docs/ratios.png."""

import statistics

import numpy as np
from matplotlib import lines, pyplot

from benchmarks import record, tables

WIN, LOSS, SCALE = "#1f77b4", "#d95f02", "0.55"
SECTIONS = {
    "Inside jit": {
        "compiled_grid": "vmap and grad",
        "compiled_sweep": "the same, other shapes",
        "fixed_steps": "steps of fixed cost",
        "sketch_jobs": "sketches over keys",
        "traced_sizes": "a size from an error",
        "capped_ranks": "a capped rank",
        "example_gradients": "per-example gradients",
        "kernel_products": "kernel products",
        "likelihood": "a likelihood's gradient",
        "saved_activations": "sketched_dot",
        "optimizers": "optimizers",
    },
    "Sketches and products": {
        "sparse_sketches": "sparse sketches",
        "embeddings": "embeddings",
        "sparse_data": "sparse data",
        "products": "products",
        "experiments": "an experiment",
        "dense_kernels": "dense kernels",
        "overhead": "tiny inputs",
    },
    "Solvers, called eagerly": {
        "grid": "everyday jobs",
        "sweep": "other shapes",
        "dense_svd": "dense SVD",
        "sparse_svd": "sparse SVD",
        "skeletons": "skeletons",
        "dense_least_squares": "dense least squares",
        "sparse_least_squares": "sparse least squares",
        "kernel_solves": "solves and logdet",
        "matrix_functions": "functions of a matrix",
        "estimators": "estimators",
        "on_disk": "PCA of a dense file",
        "single_cells": "PCA of a sparse file",
        "grid_search": "grid searches",
    },
    "Against a yardstick only": {
        "compile_times": "compiling under jit",
        "first_call": "an eager first call",
        "importing": "import",
        "number_types": "number types",
        "host_input": "NumPy input",
        "loose_tolerance": "a loose tolerance",
        "rank_from_error": "a rank from an error",
        "tiles": "tiles",
        "rotations": "rotations",
        "files": "memory maps",
        "trees": "pytrees",
    },
}


def speed_ups(results, field):
    """Each case's ratio to its fastest peer, in `seconds` or on the `first` call."""
    pairs = [(r.fastest_peer, r.ours) for r in results if r.fastest_peer]
    times = [(getattr(peer, field), getattr(ours, field)) for peer, ours in pairs]
    return np.array([peer / ours for peer, ours in times if peer and ours])


def yardstick_ratios(results):
    return [
        timing.seconds / result.ours.seconds
        for result in results
        for name, timing in result.peers.items()
        if isinstance(name, record.Yardstick)
    ]


def strip(ax, row, ratios):
    """Neighbours in value get different heights, so that none hides another."""
    ratios = np.sort(ratios)
    heights = (np.arange(len(ratios)) * 0.618 + 0.5) % 1 - 0.5
    colours = np.where(ratios >= 1, WIN, LOSS)
    ax.scatter(ratios, row + 0.6 * heights, 16, colours, alpha=0.8, linewidths=0, zorder=3)
    if len(ratios):
        mean = tables.ratio(statistics.geometric_mean(ratios))
        ax.text(1.02, row, mean, transform=ax.get_yaxis_transform(), va="center")


def main():
    groups = record.load()[0]
    compared = {n for n, g in groups.items() if isinstance(g, list) and any(r.peers for r in g)}
    if missing := compared - {name for titles in SECTIONS.values() for name in titles}:
        raise SystemExit(f"Give these groups a row in SECTIONS: {', '.join(missing)}")

    figure, axes = pyplot.subplots(
        1, 2, figsize=(9.5, 10.5), sharey=True, width_ratios=(4, 3), layout="constrained"
    )
    labels = []
    for section, titles in SECTIONS.items():
        labels.append(section)
        for name, title in titles.items():
            row, results = len(labels), groups[name]
            labels.append(title)
            scales = yardstick_ratios(results)
            axes[0].plot(scales, [row] * len(scales), "|", color=SCALE, markersize=8)
            strip(axes[0], row, speed_ups(results, "seconds"))
            strip(axes[1], row, speed_ups(results, "first"))

    axes[0].set_yticks(range(len(labels)), labels)
    axes[0].set_ylim(len(labels) - 0.3, -0.7)
    for label in axes[0].get_yticklabels():
        label.set_fontweight("bold" if label.get_text() in SECTIONS else "normal")
    for ax, title in zip(axes, ("Warm call", "First call, compiling included"), strict=True):
        ax.set(xscale="log", title=title, xlabel="their time over ours")
        ax.xaxis.set_major_formatter("{x:g}×")
        ax.text(1.02, 0, "mean", transform=ax.get_yaxis_transform(), va="center", style="italic")
        ax.axvline(1, color="k", linewidth=1)
        ax.grid(alpha=0.25)
        ax.tick_params(axis="y", length=0)
    kinds = (
        ("o", WIN, "we beat the fastest peer"),
        ("o", LOSS, "we lose"),
        ("|", SCALE, "yardstick"),
    )
    handles = [lines.Line2D([], [], ls="", marker=m, color=c, label=text) for m, c, text in kinds]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(record.FILE.with_name("ratios.png"), dpi=130)


if __name__ == "__main__":
    main()
