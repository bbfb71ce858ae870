"""Datasets without a list: a folder for each class, or recordings beside their annotations."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.annotations import read_annotations
from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.files import files_in, recordings_among
from acoustic_rot.datasets.names import esc_fold, folder_fold, is_cochlscene, provenance
from acoustic_rot.datasets.rows import Row, dataset_of, with_numbered_folds
from acoustic_rot.datasets.source import Source
from acoustic_rot.errors import AcousticRotError, some, warn

_SPLITS = {
    **dict.fromkeys(["train", "training", "development"], "train"),
    **dict.fromkeys(["dev", "val", "valid", "validation"], "validation"),
    **dict.fromkeys(["test", "testing", "eval", "evaluation"], "test"),
}


def read_folders(root: Path, role: str, classes: frozenset[str], encoding: str | None) -> Dataset:
    """The arguments are those of `Reader`."""
    files = files_in(root)
    paths = recordings_among(files)
    parts = {path: path.relative_to(root).parts for path in paths}
    if tables := read_annotations(files, paths, root, encoding):
        annotated = {row.file for rows in tables.values() for row in rows}
        if 2 * len(annotated) >= len(paths) or any(len(found) == 1 for found in parts.values()):
            return annotated_dataset(root, tables, ["/".join(found) for found in parts.values()])
        warn(
            f"{root}: its folders are taken for classes, and these annotations are not used, since "
            f"most recordings have none: {some(map(str, tables), 3)}"
        )
    while paths and all(len(found) > 2 for found in parts.values()):
        tops = {found[0] for found in parts.values()}
        if len(tops) > 1 or tops & classes:  # a test set may have a single class
            sides = {_SPLITS.get(top.lower()) for top in tops}
            if None not in sides and "train" in sides:
                return _from_splits(root, parts, role)
            break
        root, parts = root / tops.pop(), {path: found[1:] for path, found in parts.items()}
    dataset = Dataset(root, "folders", _clips(parts))
    numbers = [
        next((n for n in map(folder_fold, found[:-1]) if n is not None), None)
        for found in parts.values()
    ]
    if None in numbers:
        numbers = [esc_fold(path.name) for path in paths]
    return with_numbered_folds(dataset, numbers)


def annotated_dataset(root: Path, tables: dict[Path, list[Row]], names: list[str]) -> Dataset:
    """`names` are those of all the recordings, annotated or not."""
    rows = [row for table in tables.values() for row in table]
    folders = {name: _meant(name.split("/"))[:-1] for name in {row.file for row in rows}}
    labels = {row.cells["label"] for row in rows if "label" in row.cells}
    for row in rows:
        if not labels and folders[row.file]:  # bare markers in the folder of a class
            row.cells["label"] = unicodedata.normalize("NFC", folders[row.file][0])
    tops = {found[0] for found in folders.values() if found}
    if labels and len(tops) > 1 and not tops & labels:
        warn(f"{root}: the classes are the annotations' ({some(labels, 3)}), not the folders")
    if bare := set(names) - set(folders):
        warn(f"{root}: left out recordings that have no annotations: {some(bare, 3)}")
    usable = [bool("label" in r.cells and r.span and r.span[0] < r.span[1]) for r in rows]
    if unusable := [
        row.place for row, is_usable in zip(rows, usable, strict=True) if not is_usable
    ]:
        warn(f"left out annotations that are a single point or have no text: {some(unusable, 3)}")
    kept = [row for row, is_usable in zip(rows, usable, strict=True) if is_usable]
    return replace(dataset_of(kept, root, "annotations"), lists=tuple(tables))


def _meant(parts: list[str] | tuple[str, ...]) -> list[str]:
    """A path without the folders that are named like folds."""
    return [part for part in parts[:-1] if folder_fold(part) is None] + [parts[-1]]


def _clips(parts: dict[Path, tuple[str, ...]], skipped: int = 0) -> tuple[Clip, ...]:
    """The first `skipped` folders of each path say nothing of its class."""
    clips = []
    first_of_stem: dict[str, str] = {}  # a video and its sound track are one recording
    for path, found in parts.items():
        name, meant = "/".join(found), _meant(found[skipped:])
        label = unicodedata.normalize("NFC", meant[0]) if len(meant) > 1 else None
        group, device = provenance(first_of_stem.setdefault(name.removesuffix(path.suffix), name))
        if len(meant) > 2:
            group = "/".join([*found[:skipped], *meant[:2]])
        clips.append(Clip(name, Source(path), label, group, device))
    return tuple(clips)


def _from_splits(root: Path, parts: dict[Path, tuple[str, ...]], role: str) -> Dataset:
    """Train and validate on those folders, and keep the test folder for `--test`."""
    sides = np.array([_SPLITS[found[0].lower()] for found in parts.values()])
    dataset = Dataset(root, "folders", _clips(parts, skipped=1))
    if "validation" not in sides and not all(is_cochlscene(path.name) for path in parts):
        raise AcousticRotError(
            f"{root}: its folders ({some(found[0] for found in parts.values())}) look like splits, "
            "not classes; give the training folder as the data, and another to --test"
        )
    if role == "evaluation":
        held_back = "test" if "test" in sides else "validation"
        return dataset.without(set(np.flatnonzero(sides != held_back).tolist()))
    if "validation" in sides:
        fold = Fold(np.flatnonzero(sides == "train"), np.flatnonzero(sides == "validation"))
        dataset = replace(dataset, folds=(fold,), fold_source="official")
    return dataset.without(set(np.flatnonzero(sides == "test").tolist()))
