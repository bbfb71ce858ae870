"""A recording's spectrogram, with its probabilities or its events under it."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from acoustic_rot.model.detect import Detections
from acoustic_rot.model.prediction import Prediction
from acoustic_rot.report.pictures.figures import Spectrogram, draw_spectrogram, plain, save_figure

_MOST_CLASSES, _MOST_LANES = 12, 60


def draw_timeline(path: Path, spectrogram: Spectrogram, windows: Sequence[Prediction]) -> None:
    """The rows are the classes that were most probable at some time, and then the familiarity."""
    tables = [window.probabilities or {} for window in windows]
    peaks = {label: max(table[label] for table in tables) for label in tables[0]}
    labels = sorted(sorted(peaks, key=lambda label: -peaks[label])[:_MOST_CLASSES])
    edges = np.array([*(window.start for window in windows), windows[-1].end], dtype=float)

    heights = [2.2, 0.3 * len(labels), 0.3]
    figure = Figure(figsize=(11, sum(heights) + 1.2), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=heights)
    draw_spectrogram(top, spectrogram)
    top.set_title(plain(windows[0].file), loc="left")
    panels = [
        (
            middle,
            list(map(plain, labels)),
            [[table[label] for table in tables] for label in labels],
        ),
        (bottom, ["familiarity"], [[window.familiarity for window in windows]]),
    ]
    for axes, names, values in panels:
        rows = np.arange(len(names) + 1)
        mesh = axes.pcolormesh(
            edges, rows, np.array(values), cmap="Blues", vmin=0, vmax=1, rasterized=True
        )
        axes.set_yticks(rows[:-1] + 0.5, names, parse_math=False)
        axes.invert_yaxis()
    bottom.set_xlabel("seconds")
    figure.colorbar(
        mesh, ax=[top, middle, bottom], label="probability, or familiarity", aspect=35, pad=0.01
    )
    save_figure(figure, path)


def draw_events(path: Path, spectrogram: Spectrogram, found: Detections) -> None:
    """A lane for each class that was found; if they are very many, for the commonest."""
    counts = Counter(event.label for event in found.events)
    labels = sorted(label for label, _ in counts.most_common(_MOST_LANES))
    heights = [2.2, 0.3 * max(len(labels), 1)]
    figure = Figure(figsize=(11, sum(heights) + 1.2), layout="constrained")
    top, lanes = figure.subplots(2, sharex=True, height_ratios=heights)
    draw_spectrogram(top, spectrogram)
    top.set_title(plain(found.clip.file), loc="left")
    colours = ScalarMappable(Normalize(0, 1), "Blues")
    for lane, label in enumerate(labels):
        own = [event for event in found.events if event.label == label]
        shades = colours.to_rgba(np.array([event.probability for event in own]))
        spans = [(event.start, event.end - event.start) for event in own]
        lanes.broken_barh(
            spans, (lane - 0.4, 0.8), color=shades, edgecolor="#2166ac", linewidth=0.4
        )
    lanes.set_yticks(range(len(labels)), list(map(plain, labels)), parse_math=False)
    lanes.set(xlabel="seconds", xlim=(0, found.seconds), ylim=(max(len(labels), 1) - 0.5, -0.5))
    if not labels:
        lanes.text(0.5, 0.5, "no events", ha="center", va="center", transform=lanes.transAxes)
    figure.colorbar(colours, ax=[top, lanes], label="probability", aspect=35, pad=0.01)
    save_figure(figure, path)
