"""The figure of `explain`: two spectrograms, and the transport plans between their clips."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from acoustic_rot.report.pictures.figures import (
    MAX_COLUMNS,
    Spectrogram,
    display_text,
    draw_spectrogram,
    save_figure,
)
from acoustic_rot.util.arrays import Floats, Ints

_STRIP = 0.14  # the height of a strip of components, as a fraction of its panel's
_WIDEST_RIBBON = 0.12  # the width of a ribbon of mass 1, as a fraction of its panel's
_MIN_MASS = 0.01  # Entries of a plan with less mass get no ribbon.


class StreamPlan(NamedTuple):
    """The transport plan of one feature stream, from a clip to a training clip.

    Attributes
    ----------
    stream, meaning
        The stream's name, and a short description of it.
    plan
        The transported mass, shape (the clip's components, the training clip's components).
    distance
        The transport distance in this stream.
    sources, targets
        The component that each time step belongs to, in the clip and in the training clip.
        `targets` is None if the training clip's file was not found.
    """

    stream: str
    meaning: str
    plan: Floats
    distance: float
    sources: Ints
    targets: Ints | None


class DrawnClip(NamedTuple):
    """A clip's title and spectrogram, which is None if its file was not found."""

    title: str
    spectrogram: Spectrogram | None


def draw_plans(path: Path, flows: Sequence[StreamPlan], clip: DrawnClip, other: DrawnClip) -> None:
    """Save a figure of how optimal transport matches the components of two audio clips.

    The spectrogram of `clip` is on top, and that of the training clip `other` below. Between them
    is a panel for each of `flows`, which is the transport plan for one type of feature: the mass
    moved from each component (cluster of frames) of one clip to each of the other's.
    """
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
            note = "The file was not found, so its components are drawn by mass and not over time."
            axes.text(0.5, 0.5, note, ha="center")
    for (axes, table), flow in zip(rows[1:-1], flows, strict=True):
        _draw_flow(axes, flow)
        figure.colorbar(table.imshow(flow.plan, "Blues", vmin=0, aspect="auto"), ax=table)
        table.set_title("transport plan", size=8)
        table.tick_params(labelsize=7)
        for axis in (table.xaxis, table.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    figure.supxlabel(
        "Each colour is one component of the clip. Ribbons show the mass that is transported to "
        "the training clip,\nwhose components take the colour of their main source."
        if flows
        else "This model compares one vector for each clip, so it has no transport plan to show.",
        size=9,
    )
    save_figure(figure, path)


def titled(role: str, file: str, label: str) -> str:
    """Return a spectrogram's title, in the form "role: file (label)"."""
    return f"{role}: {display_text(file)} ({display_text(label)})"


def _draw_flow(axes: Axes, flow: StreamPlan) -> None:
    """Draw a transport plan between two clips as ribbons, each as wide as the mass that it moves.

    The ribbons join two coloured bars, which show the component (cluster of frames) that each clip
    is in over time. If the lower clip's file was not found, its components are instead laid side by
    side, each as wide as its mass.
    """
    palette = colormaps["tab10" if len(flow.plan) <= 10 else "tab20"]
    colours = palette(np.arange(len(flow.plan)) % palette.N)
    targets = flow.targets
    if targets is None:
        ends = np.cumsum(flow.plan.sum(axis=0))
        targets = np.searchsorted(ends[:-1], np.linspace(0, 1, 400))
    strips = (colours[flow.sources], 1 - _STRIP), (colours[flow.plan.argmax(axis=0)[targets]], 0)
    for strip, bottom in strips:
        shown = strip[None, :: -(-len(strip) // MAX_COLUMNS)]
        axes.imshow(
            shown, extent=(0, 1, bottom, bottom + _STRIP), aspect="auto", interpolation="nearest"
        )
    height = np.linspace(0, 1, 30)
    for source, target in np.argwhere(flow.plan >= _MIN_MASS):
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
    """Return the midpoint of the longest run of `component` in `members`, as a fraction 0 to 1.

    `members` has the index of the mixture component that each time step of a clip belongs to. The
    result is None if `component` never occurs.
    """
    edges = np.flatnonzero(np.diff(np.r_[0, members == component, 0])).reshape(-1, 2)
    return float(edges[np.diff(edges).argmax()].mean() / len(members)) if len(edges) else None
