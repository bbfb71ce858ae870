"""What the figures for a paper share: a column's width, and marks that work in black and white."""

import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from acoustic_rot.files.ledger import COMPARISON
from acoustic_rot.report.pictures.figures import plain, save_figure

COLUMN_INCHES, PAGE_INCHES = 3.05, 6.3
# Okabe and Ito's, which the colour-blind tell apart.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
MARKERS = "osD^vP<X>ph"
_STYLE = {
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    **{"font.size": 7, "axes.titlesize": 7, "lines.linewidth": 1, "lines.markersize": 3.5},
    **{"legend.frameon": False, "legend.columnspacing": 1, "text.parse_math": False},
}
_NOTE_POINTS, _NOTE_LETTERS_AN_INCH = 6, 21


def paper_style() -> AbstractContextManager[None]:
    """Return the context in which a figure must be drawn and saved."""
    return mpl.rc_context(_STYLE)  # type: ignore[arg-type]


def wrapped(name: str, letters: int) -> str:
    """Return a user's name for a system, whole, in lines of so many letters."""
    return textwrap.fill(plain(name, 4 * letters), letters)


def save_with_notes(figure: Figure, notes: Sequence[str], paths: Sequence[Path]) -> None:
    """Write the figure to each path, made taller by the sentences that go below it."""
    width, height = figure.get_size_inches()
    lines = textwrap.wrap(" ".join(notes), int(_NOTE_LETTERS_AN_INCH * width))
    if lines:
        added = (1.25 * len(lines) + 0.5) * _NOTE_POINTS / 72
        figure.set_size_inches(width, height + added)
        share = added / (height + added)
        text = "\n".join(plain(line, len(line) * 4) for line in lines)
        figure.text(0.01, 0.005, text, size=_NOTE_POINTS, va="bottom", color="0.25")
        figure.get_layout_engine().set(rect=(0, share, 1, 1 - share))  # type: ignore[union-attr, call-arg]
    for path in paths:
        save_figure(figure, path, COMPARISON, path.parent)
        figure.set_layout_engine("none")  # the layout is the slowest step, and holds for all
