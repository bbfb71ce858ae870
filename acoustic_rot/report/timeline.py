"""A recording's spectrogram, with each window's probabilities under it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from acoustic_rot.classify.prediction import Prediction
from acoustic_rot.report.figures import draw_spectrogram, plain, save_figure
from acoustic_rot.util.arrays import Floats

_MOST_CLASSES = 12


def draw_timeline(path: Path, log_mel: Floats, windows: Sequence[Prediction]) -> None:
    """The rows are the classes that were most probable at some time, and then the familiarity."""
    tables = [window.probabilities or {} for window in windows]
    peaks = {label: max(table[label] for table in tables) for label in tables[0]}
    labels = sorted(sorted(peaks, key=lambda label: -peaks[label])[:_MOST_CLASSES])
    edges = np.array([*(window.start for window in windows), windows[-1].end], dtype=float)

    heights = [2.2, 0.3 * len(labels), 0.3]
    figure = Figure(figsize=(11, sum(heights) + 1.2), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=heights)
    draw_spectrogram(top, log_mel, edges[0], edges[-1])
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
