"""report.html: one file, with no script and nothing to fetch."""

import base64
from typing import Any, NamedTuple

import jinja2
import numpy as np

from acoustic_rot._arrays import Floats
from acoustic_rot._parallel import one_blas_thread
from acoustic_rot.report.plots import kernel_png
from acoustic_rot.report.table import number, percent

_MOST_MISTAKES = 15


class KernelPicture(NamedTuple):
    system: str
    clips: int
    png: str
    colour_range: tuple[float, float]
    class_sizes: dict[str, int]
    spectrum: dict[str, float]
    learned: bool

    @classmethod
    def of(
        cls, system: str, kernel: Floats, labels: np.ndarray, *, learned: bool
    ) -> "KernelPicture":
        order = np.argsort(labels, kind="stable")
        png, low, high = kernel_png(kernel[np.ix_(order, order)])
        with one_blas_thread:
            eigenvalues = np.linalg.eigvalsh(kernel)
        sizes = np.abs(eigenvalues)
        negative = eigenvalues < -1e-10 * sizes.max()
        spectrum = {
            "negative_eigenvalue_share": float(negative.mean()),
            "negative_eigenvalue_mass": float(sizes[negative].sum() / max(sizes.sum(), 1e-300)),
        }
        classes, counts = np.unique(labels, return_counts=True)
        class_sizes = dict(zip(classes.tolist(), counts.tolist(), strict=True))
        encoded = base64.b64encode(png).decode()
        return cls(system, len(labels), encoded, (low, high), class_sizes, spectrum, learned)


def render_page(results: dict[str, Any], picture: KernelPicture) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("acoustic_rot.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        percent=percent, number=number, setting=_setting, heat_maps=_heat_maps
    )
    leader = next(system for system in results["systems"] if system["name"] == picture.system)
    parts = {"cv": results["dataset"], "test": results["test"]}
    mistakes = {part: _mistakes(leader, part, data) for part, data in parts.items()}
    parts = {part: data for part, data in parts.items() if leader[f"{part}_accuracy"] is not None}
    template = environment.get_template("report.html.j2")
    page = template.render(results, picture=picture, leader=leader, parts=parts, mistakes=mistakes)
    return page.encode("utf-8", "replace").decode()


def _mistakes(system: dict[str, Any], part: str, data: dict[str, Any]) -> list[tuple[Any, ...]]:
    """The surest errors: margin, file, true label and predicted label."""
    if system[f"{part}_accuracy"] is None:
        return []
    columns = (
        system[f"{part}_margins"],
        data["files"],
        data["labels"],
        system[f"{part}_predictions"],
    )
    wrong = [row for row in zip(*columns, strict=True) if row[2] and row[3] and row[2] != row[3]]
    return sorted(wrong, key=lambda row: -row[0])[:_MOST_MISTAKES]


def _heat_maps(
    grid: list[dict[str, Any]],
) -> dict[float, dict[float, dict[float, tuple[float, float]]]]:
    """λ → τ → C → accuracy and shade. Shades span the top ten points of accuracy."""
    best = max(point["cv_accuracy"] for point in grid)
    maps: dict[float, dict[float, dict[float, tuple[float, float]]]] = {}
    for point in grid:
        row = maps.setdefault(point["lam"], {}).setdefault(point["tau"], {})
        row[point["C"]] = point["cv_accuracy"], max(0.0, 1 - 10 * (best - point["cv_accuracy"]))
    return maps


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_setting(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value))
    return number(value) if isinstance(value, float | None) else str(value).lower()
