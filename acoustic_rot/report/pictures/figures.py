"""What all pictures share. They use Matplotlib without pyplot, so no window is involved."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.features.descriptions.segments import slowed
from acoustic_rot.features.settings import NEPERS_PER_DB
from acoustic_rot.files.atomic import atomic_path
from acoustic_rot.files.tables import printable
from acoustic_rot.util.arrays import Floats

_FORMATS = (".png", ".svg", ".pdf")
_SHOWN_DB = 65
_LONGEST_TEXT = 70
MOST_COLUMNS = 2000


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def as_png(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    return data_url("image/png", image.getvalue())


def spectrogram_style(log_mel: Floats) -> dict[str, Any]:
    high = log_mel.max()
    low = min(max(np.percentile(log_mel, 1), high - _SHOWN_DB * NEPERS_PER_DB), high - 1)
    return {"cmap": "magma", "origin": "lower", "vmin": low, "vmax": high}


def draw_spectrogram(axes: Axes, log_mel: Floats, start: float, end: float) -> None:
    columns = slowed(log_mel, MOST_COLUMNS).T
    axes.imshow(columns, extent=(start, end, 0, 1), aspect="auto", **spectrogram_style(columns))
    axes.set_yticks([0.06, 0.94], ["low", "high"])
    axes.set_ylabel("frequency")


def plain(text: str) -> str:
    """A user's text, such that Matplotlib shows it as it is."""
    text = printable(text).encode("utf-8", "replace").decode()
    return text if len(text) <= _LONGEST_TEXT else f"…{text[1 - _LONGEST_TEXT :]}"


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise AcousticRotError(f"{path}: the name must end in one of {', '.join(_FORMATS)}")


def save_figure(figure: Figure, path: Path) -> None:
    """With fonts for the user's script, or a warning that there are none."""
    texts = figure.findobj(Text)
    families, missing = _fonts_for({letter for text in texts for letter in text.get_text()})
    for text in texts:
        text.set(parse_math=False, fontfamily=families)
    if missing:
        warn(
            f"{path}: no installed font has {' '.join(sorted(missing)[:8])}, which the picture "
            "shows as boxes. Install one that does, such as Noto Sans CJK"
        )
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(temporary, format=path.suffix.lower()[1:], dpi=110)


def _fonts_for(letters: set[str]) -> tuple[list[str], set[str]]:
    """Families to try in turn, and the letters that none has."""

    def lacking(file: str, wanted: set[str]) -> set[str]:
        font = font_manager.get_font(file)
        return {letter for letter in wanted if not font.get_char_index(ord(letter))}

    families = ["DejaVu Sans"]
    missing = lacking(font_manager.findfont(families[0]), letters - {"\n"})
    files = font_manager.findSystemFonts() if missing else []
    for file in sorted(files, key=lambda name: ("Regular" not in name, name)):
        try:
            if missing and (rest := lacking(file, missing)) != missing:
                font_manager.fontManager.addfont(file)  # it may be newer than Matplotlib's list
                families, missing = [*families, font_manager.get_font(file).family_name], rest
        except (RuntimeError, OSError):  # such as a bitmap font
            continue
    return families, missing
