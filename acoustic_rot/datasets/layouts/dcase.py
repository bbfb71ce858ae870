"""The DCASE challenges' folders: a list of all clips, and lists of each fold's two sides."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.formats import LIST_SUFFIXES, lists
from acoustic_rot.datasets.layouts.assembly import clips_of, columns_of, merged, with_label_column
from acoustic_rot.datasets.layouts.manifest import (
    listed_marks,
    locate,
    read_list_text,
    read_manifest,
)
from acoustic_rot.datasets.layouts.options import Options
from acoustic_rot.datasets.source import Span
from acoustic_rot.errors import AcousticRotError

SETUP_FOLDERS = ("evaluation_setup", "split_setup")
_COLUMNS = ("file", "label", "group")
_FOLD_LIST = re.compile(r"(?:.+_)?fold(\d+)_(train|test|evaluate)")
_SPLIT_LIST = re.compile(r"split(\d+)")


def lists_in(folder: Path) -> dict[str, Path]:
    """By their stems, in lower case."""
    names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208 - it may hold all the audio
    found = sorted((name for name in names if name.lower().endswith(LIST_SUFFIXES)), reverse=True)
    return {Path(name).stem.lower(): folder / name for name in found if (folder / name).is_file()}


def dcase_lists(root: Path) -> dict[Path, tuple[int, str] | None]:
    """The lists, each with its fold and side if it has one."""
    meta = lists_in(root).get("meta")
    found: dict[Path, tuple[int, str] | None] = {meta: None} if meta else {}
    setup = lists_in(root / "evaluation_setup") or lists_in(root / "split_setup")
    for stem, path in sorted(setup.items()):
        if match := _FOLD_LIST.fullmatch(stem):
            found[path] = int(match[1]), "train" if match[2] == "train" else "test"
        elif stem in ("test", "evaluate"):
            found[path] = None
    # DCASE 2024 has nested training sets, of which the largest is taken, and one test set.
    if sizes := {int(match[1]): stem for stem in setup if (match := _SPLIT_LIST.fullmatch(stem))}:
        tests = [path for path, side in found.items() if path != meta and side != (1, "train")]
        found |= {setup[sizes[max(sizes)]]: (1, "train")} | dict.fromkeys(tests, (1, "test"))
    return found


def read_dcase(root: Path, options: Options) -> Dataset:
    sides = dcase_lists(root)
    if len(sides) == 1:
        return replace(read_manifest(min(sides), root, options), layout="dcase")
    tables = (read_list_text(path, root, options).table for path in sides)
    files = with_label_column([lists.read_list(each, _COLUMNS) for each in tables], options)
    listed = {each.table.path: listed_marks(each) for each in files}
    marks = [mark for each in listed.values() for mark in each]
    # In TUT Sound Events, a list of test files gives their scene, which is no event.
    timed = {mark.file for mark in marks if mark.span}
    marks = merged([mark for mark in marks if mark.span or mark.file not in timed], options)
    clips = clips_of(marks, locate(marks, root, min(sides)))
    dataset = Dataset(root, "dcase", clips, lists=tuple(sides), columns=columns_of(files))

    index = {(mark.file, mark.span): at for at, mark in enumerate(marks)}
    of_file: dict[str, list[int]] = {}
    for at, mark in enumerate(marks):
        of_file.setdefault(mark.file, []).append(at)
    members: dict[tuple[int, str], set[int]] = {}
    for path, side in sides.items():
        if side and options.role == "development":
            # A row without times stands for all of its file's events.
            rows = ([index[m.file, m.span]] if m.span else of_file[m.file] for m in listed[path])
            members.setdefault(side, set()).update(*rows)
    folds = []
    for number in sorted({number for number, _ in members}):
        train, test = (sorted(members.get((number, side), ())) for side in ("train", "test"))
        if not (train and test):
            raise AcousticRotError(
                f"{list(sides)[-1].parent}: fold {number} needs both fold{number}_train and "
                f"fold{number}_evaluate, with files listed in each"
            )
        folds.append(Fold(np.array(train), np.array(test)))
    if not folds:
        return dataset
    origin = f"the lists in {list(sides)[-1].parent.name}"
    return replace(dataset, folds=tuple(folds), fold_source="official", fold_origin=origin)


def without_damage(dataset: Dataset, options: Options) -> Dataset:
    """With the spans in its error.txt excluded."""
    if (path := lists_in(dataset.root).get("error")) is None:
        if options.role == "development":
            raise AcousticRotError(f"{dataset.root}: --exclude-damaged needs its error.txt")
        return dataset
    table = read_list_text(path, dataset.root, options).table
    spans: dict[str, tuple[Span, ...]] = {}
    for mark in listed_marks(lists.read_list(table, ("file", "start", "end"))):
        if mark.span is None:
            raise AcousticRotError(f"{mark.place}: expected a file, an onset and an offset")
        spans[mark.file] = (*spans.get(mark.file, ()), mark.span)
    clips = (
        clip._replace(source=replace(clip.source, excluded=spans.get(clip.file, ())))
        for clip in dataset.clips
    )
    return replace(dataset, clips=tuple(clips), lists=(*dataset.lists, path))
