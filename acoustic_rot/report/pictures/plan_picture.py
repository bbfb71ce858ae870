"""The picture that `explain` draws: two spectrograms, and what moves from one to the other."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from acoustic_rot.report.pictures.figures import (
    MOST_COLUMNS,
    Spectrogram,
    draw_spectrogram,
    plain,
    save_figure,
)
from acoustic_rot.util.arrays import Floats, Ints

_STRIP = 0.14  # of a panel's height
_WIDEST_RIBBON = 0.12  # of its width, for all the mass
_LEAST_MASS = 0.01


class Flow(NamedTuple):
    """One stream's transport plan, with the component that each moment of each clip belongs to."""

    stream: str
    meaning: str
    plan: Floats
    distance: float
    sources: Ints
    targets: Ints | None  # unknown without the training clip


class DrawnClip(NamedTuple):
    title: str
    spectrogram: Spectrogram | None


def draw_plans(path: Path, flows: Sequence[Flow], clip: DrawnClip, other: DrawnClip) -> None:
    heights = [1.7, *[1.35 if len(flows) > 1 else 2.6] * len(flows), 1.7]
    figure = Figure(figsize=(11, sum(heights) + 1.6), layout="constrained")
    rows = figure.subplots(len(heights), 2, height_ratios=heights, width_ratios=[5, 1])
    for (axes, spare), side in ((rows[0], clip), (rows[-1], other)):
        spare.set_axis_off()
        axes.set_title(side.title, loc="left")
        if side.spectrogram:
            draw_spectrogram(axes, side.spectrogram)
            axes.set_xlabel("seconds", labelpad=0)
        else:
            axes.set_axis_off()
            axes.text(
                0.5,
                0.5,
                "Its file is gone, so its parts are drawn by size, not in time.",
                ha="center",
            )
    for (axes, table), flow in zip(rows[1:-1], flows, strict=True):
        _draw_flow(axes, flow)
        figure.colorbar(table.imshow(flow.plan, "Blues", vmin=0, aspect="auto"), ax=table)
        table.set_title("mass, part by part", size=8)
        table.tick_params(labelsize=7)
        for axis in (table.xaxis, table.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    figure.supxlabel(
        "Moments of the clip that sound alike share a colour. Ribbons carry them to the training "
        "clip,\nwider for more mass; its moments take the colour of what they receive most of.",
        size=9,
    )
    save_figure(figure, path)


def titled(role: str, file: str, label: str) -> str:
    return f"{role}: {plain(file)} ({plain(label)})"


def _draw_flow(axes: Axes, flow: Flow) -> None:
    palette = colormaps["tab10" if len(flow.plan) <= 10 else "tab20"]
    colours = palette(np.arange(len(flow.plan)) % palette.N)
    targets = flow.targets
    if targets is None:
        ends = np.cumsum(flow.plan.sum(axis=0))
        targets = np.searchsorted(ends[:-1], np.linspace(0, 1, 400))
    strips = (colours[flow.sources], 1 - _STRIP), (colours[flow.plan.argmax(axis=0)[targets]], 0)
    for strip, bottom in strips:
        shown = strip[None, :: -(-len(strip) // MOST_COLUMNS)]
        axes.imshow(
            shown, extent=(0, 1, bottom, bottom + _STRIP), aspect="auto", interpolation="nearest"
        )
    height = np.linspace(0, 1, 30)
    for source, target in np.argwhere(flow.plan >= _LEAST_MASS):
        start, end = _middle(flow.sources, source), _middle(targets, target)
        if start is not None and end is not None:
            centre = end + (start - end) * height**2 * (3 - 2 * height)
            half = _WIDEST_RIBBON * flow.plan[source, target] / 2
            along = _STRIP + (1 - 2 * _STRIP) * height
            axes.fill_betweenx(
                along, centre - half, centre + half, color=colours[source], alpha=0.6, lw=0.4
            )
    axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    axes.set_title(
        f"{flow.stream}: {flow.meaning}; distance {flow.distance:.1f}", loc="left", size=9
    )


def _middle(members: Ints, component: int) -> float | None:
    """Of the component's longest stretch, as a share of the clip's length."""
    edges = np.flatnonzero(np.diff(np.r_[0, members == component, 0])).reshape(-1, 2)
    return float(edges[np.diff(edges).argmax()].mean() / len(members)) if len(edges) else None
