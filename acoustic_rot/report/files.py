"""The files that a search leaves in its folder."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from acoustic_rot._files import write_text
from acoustic_rot._tabular import csv_line, json_text, tab_line
from acoustic_rot.report.exhibits import Mistake
from acoustic_rot.report.page import KernelPicture, render_page


def write_outputs(
    folder: Path,
    results: dict[str, Any],
    picture: KernelPicture,
    mistakes: dict[str, list[Mistake]],
) -> None:
    """results.json comes last, so if it is new, all the rest is too."""
    systems, classes = results["systems"], results["classes"]
    results["kernel"] = {"system": picture.system, "clips": picture.clips} | picture.spectrum
    per_class: dict[str, dict[str, float]] = {}
    for system in systems:
        # Names of systems are ours, never the user's; Windows allows no colon.
        stem = system["name"].replace(":", "-")
        for part, data in (("cv", results["dataset"]), ("test", results["test"])):
            if predictions := system[f"{part}_predictions"]:
                pairs = zip(data["files"], predictions, strict=True)
                lines = (tab_line(pair) for pair in pairs if pair[1] is not None)
                write_text(folder / "predictions" / f"{stem}-{part}.txt", "".join(lines))
            if confusion := system[f"{part}_confusion"]:
                rows = ([label, *row] for label, row in zip(classes, confusion, strict=True))
                _write_csv(
                    folder / "confusion" / f"{stem}-{part}.csv", ["true class", *classes], rows
                )
                per_class[f"{system['name']} {part}"] = system[f"{part}_class_accuracy"]

    rows = ([label, *(column.get(label) for column in per_class.values())] for label in classes)
    _write_csv(folder / "class-accuracy.csv", ["class", *per_class], rows)
    columns = ["lam", "tau", "C", "cv_accuracy"]
    folds = [f"fold{k + 1}" for k in range(len(systems[0]["fold_accuracies"]))]
    rows = (
        [system["name"], *(point[column] for column in columns), *point["fold_accuracies"]]
        for system in systems
        for point in system["grid"]
    )
    _write_csv(folder / "grid.csv", ["system", *columns, *folds], rows)
    write_text(folder / "report.html", render_page(results, picture, mistakes))
    write_text(folder / "results.json", json_text(results))


def _write_csv(path: Path, header: list[str], rows: Iterable[list[Any]]) -> None:
    write_text(path, "".join(map(csv_line, [header, *rows])))
