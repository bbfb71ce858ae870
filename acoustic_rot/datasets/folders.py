"""Datasets without a list: a folder for each class, or recordings beside their annotations."""

import os
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.annotations import read_annotations
from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.files import files_in, recordings_among
from acoustic_rot.datasets.names import (
    esc_fold,
    folder_fold,
    is_cochlscene,
    is_recording,
    provenance,
)
from acoustic_rot.datasets.rows import Row, merge, with_numbered_folds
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
    tables = read_annotations(files, paths, root, encoding)
    annotated = {row.file for rows in tables.values() for row in rows}
    is_flat = any(len(found) == 1 for found in parts.values())
    is_annotated = bool(tables) and (is_flat or 2 * len(annotated) >= len(paths))
    dataset = _by_folders(root, parts, role, classes, is_annotated)
    if is_annotated:
        return _annotated(dataset, root, tables)
    if tables:
        warn(
            f"{root}: its folders are taken for classes, and these annotations are not used, since "
            f"most recordings have none: {some(map(str, tables), 3)}"
        )
    return dataset


def read_annotated(path: Path, encoding: str | None) -> Dataset:
    """The spans that one annotation file names."""
    beside = [file for file in sorted(path.parent.iterdir()) if is_recording(file.name)]
    tables = read_annotations([path], beside, path.parent, encoding)
    names = dict.fromkeys(row.file for rows in tables.values() for row in rows)
    clips = (Clip(name, Source(path.parent / name), None, *provenance(name)) for name in names)
    return _annotated(Dataset(path.parent, "files", tuple(clips)), path.parent, tables)


def _by_folders(
    root: Path,
    parts: dict[Path, tuple[str, ...]],
    role: str,
    classes: frozenset[str],
    is_annotated: bool,
) -> Dataset:
    while parts:
        tops = {found[0] for found in parts.values()}
        sides = {_SPLITS.get(top.lower()) for top in tops} - {None}
        training = [found for found in parts.values() if _SPLITS.get(found[0].lower()) == "train"]
        has_labels = is_annotated or all(len(found) > 2 for found in training)
        if len(sides) > 1 and training and has_labels:
            return _from_splits(root, parts, role)
        # One folder is the parent of the classes, but a test set may have a single class.
        if len(tops) > 1 or tops & classes or any(len(found) < 3 for found in parts.values()):
            break
        root, parts = root / tops.pop(), {path: found[1:] for path, found in parts.items()}
    numbers = [
        next((n for n in map(folder_fold, found[:-1]) if n is not None), None)
        for found in parts.values()
    ]
    if None in numbers:
        numbers = [esc_fold(path.name) for path in parts]
    return with_numbered_folds(Dataset(root, "folders", _clips(parts)), numbers)


def _annotated(dataset: Dataset, root: Path, tables: dict[Path, list[Row]]) -> Dataset:
    """Each recording's spans in its place, so in its group and its fold."""
    rows = list(merge(row for table in tables.values() for row in table).values())
    labels, folders = (
        {row.cells["label"] for row in rows if "label" in row.cells},
        set(dataset.labels) - {""},
    )
    if labels and len(folders) > 1 and not folders & labels:
        warn(f"{root}: the classes are the annotations' ({some(labels, 3)}), not the folders")
    by_path: dict[str, list[Row]] = {}
    for row in rows:
        by_path.setdefault(os.path.normpath(root / row.file), []).append(row)
    if absent := [found[0] for path, found in by_path.items() if not os.path.lexists(path)]:
        raise AcousticRotError(f"{absent[0].place}: its recording, {absent[0].file}, is missing")

    pieces, bare, unusable = [], [], []
    for clip in dataset.clips:
        pieces.append(spans := list[Clip]())
        if not (own := by_path.get(os.path.normpath(str(clip.path)), [])):
            bare.append(clip.file)
        for row in own:
            # Markers without any text take the class of their folder.
            label, span = row.cells.get("label") if labels else clip.label, row.span
            if label and span and span[0] < span[1]:
                source = replace(clip.source, span=span)
                spans.append(clip._replace(source=source, label=label, place=row.place))
            else:
                unusable.append(row.place)
    if bare:
        warn(f"{root}: left out recordings that have no annotations: {some(bare, 3)}")
    if unusable:
        warn(f"left out annotations that are a single point or have no text: {some(unusable, 3)}")
    return replace(dataset.replacing(pieces), layout="annotations", lists=tuple(tables))


def _meant(parts: tuple[str, ...]) -> list[str]:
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
    if others := {found[0] for found in parts.values() if found[0].lower() not in _SPLITS}:
        warn(f"{root}: left out what lies beside its training and test folders: {some(others)}")
    parts = {path: found for path, found in parts.items() if found[0] not in others}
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
