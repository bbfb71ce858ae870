"""The DCASE challenges' folders: a list of all clips, and lists of each fold's two sides."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.rows import clips_of, dataset_of, merge
from acoustic_rot.datasets.tables import DCASE_COLUMNS, LIST_COLUMNS, read_table
from acoustic_rot.errors import AcousticRotError

LIST_SUFFIXES = (".txt", ".csv", ".tsv")
SETUP_FOLDERS = ("evaluation_setup", "split_setup")
_FOLD_LIST = re.compile(r"fold(\d+)_(train|test|evaluate)")
_SPLIT_LIST = re.compile(r"split(\d+)")


def lists_in(folder: Path) -> dict[str, Path]:
    """By their stems, in lower case."""
    names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208 - it may hold all the audio
    lists = sorted((name for name in names if name.lower().endswith(LIST_SUFFIXES)), reverse=True)
    return {Path(name).stem.lower(): folder / name for name in lists}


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


def read_dcase(root: Path, encoding: str | None, *, with_folds: bool) -> Dataset:
    lists = dcase_lists(root)
    if len(lists) == 1:
        rows = read_table(min(lists), root, LIST_COLUMNS, encoding)
        return replace(dataset_of(rows, root, "dcase"), lists=tuple(lists))
    tables = {path: read_table(path, root, DCASE_COLUMNS, encoding) for path in lists}
    merged = merge(row for rows in tables.values() for row in rows)
    clips, index = clips_of(merged.values(), root), {key: at for at, key in enumerate(merged)}
    sides: dict[int, dict[str, set[int]]] = {}
    for path, side in lists.items():
        if side and with_folds:
            fold = sides.setdefault(side[0], {"train": set(), "test": set()})
            fold[side[1]].update(index[row.file, row.span] for row in tables[path])
    for number, fold in sides.items():
        if not (fold["train"] and fold["test"]):
            raise AcousticRotError(
                f"{list(lists)[-1].parent}: fold {number} needs both fold{number}_train and "
                f"fold{number}_evaluate, with files listed in each"
            )
    folds = (Fold(*(np.array(sorted(side)) for side in sides[n].values())) for n in sorted(sides))
    return Dataset(
        root, "dcase", clips, tuple(folds), "official" if sides else "none", lists=tuple(lists)
    )
