"""Accuracy against λ, τ or C, as wide as a column of a paper, and legible in black and white."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from acoustic_rot.report.comparison.pools import Pool
from acoustic_rot.report.pictures.figures import plain, save_figure

AXES = {"lam": "penalty λ", "tau": "kernel width τ", "C": "soft-margin cost C"}
_INCHES, _LEGEND_ROW = (3.4, 2.3), 0.14
# Okabe and Ito's, which the colour-blind tell apart.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_MARKERS, _DASHES = "osD^vP<X>ph", ("--", ":", "-.")
_LONG_NAME, _LEAST_POINTS = 14, 2.0
# Publishers refuse Type 3 fonts.
_STYLE = {"pdf.fonttype": 42, "font.size": 8, "lines.linewidth": 1, "lines.markersize": 3.5}
_STYLE |= {"legend.frameon": False, "legend.fontsize": 7, "legend.columnspacing": 1}


def curve(pool: Pool, parameter: str) -> dict[float, float]:
    """At each value, the best over the other two parameters of the mean over seeds."""
    at, best = list(AXES).index(parameter), dict[float, float]()
    for point in sorted(set.intersection(*(set(run.grid) for run in pool.runs))):
        accuracy = float(np.mean([run.grid[point] for run in pool.runs]))
        best[point[at]] = max(accuracy, best.get(point[at], 0))
    return best


def draw_curves(paths: Sequence[Path], pools: Sequence[Pool], parameter: str) -> None:
    """What has no place on a logarithmic axis is a level line: the baseline, and λ of 0 or ∞."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(layout="constrained")
        axes, dashes, lines, names = figure.subplots(), cycle(_DASHES), [], []
        for pool, colour, marker in zip(pools, cycle(_COLOURS), cycle(_MARKERS)):
            points = curve(pool, parameter) or {0.0: pool.accuracies("cv").mean()}
            if placed := {x: 100 * y for x, y in sorted(points.items()) if 0 < x < np.inf}:
                lines += axes.plot(list(placed), list(placed.values()), c=colour, marker=marker)
                names.append(pool.name)
            for x in sorted(points.keys() - placed.keys()):
                lines.append(axes.axhline(100 * points[x], color=colour, ls=next(dashes)))
                names.append(f"{pool.name}, λ = {x:g}" if len(points) > 1 else pool.name)

        low, high = axes.get_ylim()
        margin = max(0, _LEAST_POINTS - (high - low)) / 2 + 0.03 * (high - low)
        axes.set(xscale="log", xlabel=AXES[parameter], ylim=(low - margin, high + margin))
        axes.set_ylabel("accuracy (%)" + ", synthetic audio" * pools[0].runs[0].synthetic)
        axes.xaxis.set_minor_formatter("")
        axes.xaxis.set_major_formatter("{x:g}")
        left, right = axes.get_xlim()
        if right < 10 * left:  # so that a power of ten is in sight on each side
            axes.set_xlim(10 ** np.floor(np.log10(left)), 10 ** np.ceil(np.log10(right)))
        axes.grid(color="0.9", linewidth=0.5)
        axes.spines[["top", "right"]].set_visible(False)
        columns = 1 if max(map(len, names)) > _LONG_NAME else 3
        figure.legend(lines, list(map(plain, names)), loc="outside lower center", ncols=columns)
        figure.set_size_inches(_INCHES[0], _INCHES[1] + _LEGEND_ROW * -(-len(names) // columns))
        for path in paths:
            save_figure(figure, path)
