"""Pictures. They use Matplotlib without pyplot, so no window or global state is involved."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator

from acoustic_rot._arrays import Floats
from acoustic_rot._files import atomic_path
from acoustic_rot._tabular import printable
from acoustic_rot.errors import AcousticRotError

_FORMATS = (".png", ".svg", ".pdf")
_MOST_PIXELS = 800


class PlanPicture(NamedTuple):
    stream: str
    cost: Floats
    plan: Floats
    distance: float


def kernel_png(kernel: Floats) -> tuple[bytes, float, float]:
    """The matrix as an image, and the values at the two ends of its colours."""
    step = -(-len(kernel) // _MOST_PIXELS)
    low, high = np.percentile(kernel[np.triu_indices(len(kernel), 1)], [1, 99.5])
    image = io.BytesIO()
    imsave(image, kernel[::step, ::step], cmap="Blues", vmin=low, vmax=high, format="png")
    return image.getvalue(), float(low), float(high)


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise AcousticRotError(f"{path}: the name must end in one of {', '.join(_FORMATS)}")


def draw_plans(path: Path, plans: Sequence[PlanPicture], source: str, target: str) -> None:
    """Each stream's ground cost beside its transport plan."""
    figure = Figure(figsize=(10, 0.6 + 4 * len(plans)), layout="constrained")
    names = [printable(name).encode("utf-8", "replace").decode() for name in (source, target)]
    figure.suptitle("from {}\nto {}".format(*names), parse_math=False)
    for row, picture in zip(figure.subplots(len(plans), 2, squeeze=False), plans, strict=True):
        panels = [
            (picture.cost, "ground cost", "Greys"),
            (picture.plan, f"mass moved, distance {picture.distance:.3f}", "Blues"),
        ]
        for axes, (values, title, colours) in zip(row, panels, strict=True):
            figure.colorbar(axes.imshow(values, cmap=colours, aspect="auto"), ax=axes)
            axes.set(title=f"{picture.stream}: {title}")
            axes.set(ylabel="component of the clip", xlabel="component of the training clip")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(temporary, format=path.suffix.lower()[1:], dpi=110)
