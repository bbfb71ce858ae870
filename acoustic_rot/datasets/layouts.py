"""The layouts that datasets come in."""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.files import (
    esc_fold,
    is_recording,
    locate,
    recording_of,
    recordings_in,
    subfolders,
)
from acoustic_rot.datasets.tables import Row, read_table
from acoustic_rot.errors import AcousticRotError, AcousticRotWarning

SYNTHETIC_MARK = "SYNTHETIC.txt"
_LIST_SUFFIXES = (".txt", ".csv", ".tsv")
_DCASE_COLUMNS = ("file", "label", "group")
_MOST_UNNAMED_FOLDS = 20
_SPLITS = {"train", "training", "development", "dev", "val", "valid", "validation"}
_SPLITS |= {"test", "testing", "eval", "evaluation"}
_FOLD_LIST = re.compile(r"fold(\d+)_(train|test|evaluate)")


@dataclass(frozen=True)
class Reader:
    """How to read a dataset.

    Attributes:
        role: "development" needs labels and keeps the folds; "evaluation" and "any" need
            neither. Of a download's two folders, only "evaluation" takes the evaluation set.
        encoding: The code page of lists that are not Unicode.
        exclude_damaged: Leave out the spans in `error.txt`.
        classes: The labels of the training set, if this is its test set.
    """

    role: str = "development"
    encoding: str | None = None
    exclude_damaged: bool = False
    classes: frozenset[str] = frozenset()

    def read(self, path: Path) -> Dataset:
        if not path.exists():
            raise AcousticRotError(f"{path}: no such file or folder")
        if path.is_file():
            dataset = self._from_file(path)
        elif root := self.listed_root(path):
            manifest = _manifest_in(root)
            dataset = self._from_manifest(manifest, root) if manifest else self._from_dcase(root)
        else:
            dataset = self._from_folders(path)
        if not dataset.clips:
            raise AcousticRotError(
                f"{path}: no recordings found. Give a DCASE folder, a folder with one folder for "
                "each class, or a list of files and labels."
            )
        if self.role == "development":
            _require_labels(dataset, path)
        if self.exclude_damaged:
            dataset = self._without_damage(dataset)
        synthetic = (dataset.root / SYNTHETIC_MARK).is_file()
        # From here on the root only names the dataset, which a list does better than its folder.
        return replace(dataset, root=path if path.is_file() else dataset.root, synthetic=synthetic)

    def listed_root(self, folder: Path) -> Path | None:
        """The folder, at most two levels down, whose lists describe a dataset."""
        level, wanted = [folder], "evaluation" if self.role == "evaluation" else "development"
        for _ in range(3):
            roots = [root for root in level if _manifest_in(root) or _dcase_lists(root)]
            if len(roots) > 1:
                roots = [root for root in roots if wanted in root.name.lower()] or roots
            if len(roots) > 1:
                names = ", ".join(str(root) for root in roots)
                raise AcousticRotError(f"{folder}: holds several datasets; name one of {names}")
            if roots:
                return roots[0]
            level = [below for root in level for below in subfolders(root)]
        return None

    def _from_file(self, path: Path) -> Dataset:
        if is_recording(path.name):
            if self.role == "development":
                raise AcousticRotError(f"{path}: is one recording; give a folder or a list of many")
            return Dataset(path.parent, "files", (Clip(path.name, path, None, path.name),))
        if path.stem.lower() == "meta" and (path.parent / "evaluation_setup").is_dir():
            return self._from_dcase(path.parent)
        nested = path.absolute().parent.name in ("meta", "evaluation_setup")
        return self._from_manifest(path, path.absolute().parent.parent if nested else path.parent)

    def _from_manifest(self, path: Path, root: Path) -> Dataset:
        rows = read_table(path, root, ("file", "label", "fold", "group"), self.encoding)
        cells = {row.cells["fold"] for row in rows if "fold" in row.cells}
        numbers = [_fold_number(cell) for cell in cells]
        small = sum(n is not None and n <= _MOST_UNNAMED_FOLDS for n in numbers)
        looks_like_folds = small > 0 and small + numbers.count(None) == len(numbers)
        if cells and not looks_like_folds and not any("group" in row.cells for row in rows):
            # Without a header, the third column may be DCASE's recording.
            rows = read_table(path, root, _DCASE_COLUMNS, self.encoding)
        merged = _merge(rows)
        dataset = Dataset(root, "manifest", _clips(merged, root))
        if any("fold" in row.cells for row in merged):
            return _with_folds(dataset, [_fold_of(row) for row in merged])
        return _with_esc_folds(dataset)

    def _from_dcase(self, root: Path) -> Dataset:
        tables = {
            path: read_table(path, root, _DCASE_COLUMNS, self.encoding)
            for path in _dcase_lists(root)
        }
        if len(tables) == 1:
            return replace(self._from_manifest(next(iter(tables)), root), layout="dcase")
        clips = _clips(_merge(row for rows in tables.values() for row in rows), root)
        index = {clip.name: place for place, clip in enumerate(clips)}
        sides: dict[int, dict[str, set[int]]] = {}
        for path, rows in tables.items():
            if match := _FOLD_LIST.fullmatch(path.stem.lower()):
                fold = sides.setdefault(int(match[1]), {"train": set(), "test": set()})
                fold["train" if match[2] == "train" else "test"] |= {index[r.file] for r in rows}
        if self.role != "development" or not sides:
            return Dataset(root, "dcase", clips)
        for number, fold in sides.items():
            if not (fold["train"] and fold["test"]):
                raise AcousticRotError(
                    f"{root / 'evaluation_setup'}: fold {number} needs both fold{number}_train "
                    f"and fold{number}_evaluate, with files listed in each"
                )
        folds = [
            Fold(*(np.array(sorted(side)) for side in sides[n].values())) for n in sorted(sides)
        ]
        return Dataset(root, "dcase", clips, tuple(folds), "official")

    def _from_folders(self, root: Path) -> Dataset:
        paths = recordings_in(root)
        parts = [path.relative_to(root).parts for path in paths]
        tops = {found[0] for found in parts}
        if all(len(found) > 2 for found in parts):
            # One folder is the parent of the classes, but a test set may have a single class.
            if len(tops) == 1 and not tops & self.classes:
                return self._from_folders(root / tops.pop())
            names = {top.lower() for top in tops}
            if names <= _SPLITS and names & {"train", "training", "development"}:
                raise AcousticRotError(
                    f"{root}: its folders ({', '.join(sorted(tops))}) look like splits, not "
                    "classes; give the training folder as the data, and another to --test"
                )
        clips = []
        for path, found in zip(paths, parts, strict=True):
            name = "/".join(found)
            label = unicodedata.normalize("NFC", found[0]) if len(found) > 1 else None
            group = "/".join(found[:2]) if len(found) > 2 else recording_of(name)
            clips.append(Clip(name, path, label, group))
        return _with_esc_folds(Dataset(root, "folders", tuple(clips)))

    def _without_damage(self, dataset: Dataset) -> Dataset:
        path = _list_named(dataset.root, "error")
        if path is None:
            if self.role == "development":
                raise AcousticRotError(f"{dataset.root}: --exclude-damaged needs its error.txt")
            return dataset
        spans: dict[str, list[tuple[float, float]]] = {}
        for row in read_table(path, dataset.root, ("file", "onset", "offset"), self.encoding):
            spans.setdefault(row.file, []).append(_span(row))
        clips = (replace(clip, excluded=tuple(spans.get(clip.name, ()))) for clip in dataset.clips)
        return replace(dataset, clips=tuple(clips))


def _list_named(folder: Path, stem: str) -> Path | None:
    return next((path for path in _lists_in(folder) if path.stem.lower() == stem), None)


def _lists_in(folder: Path) -> list[Path]:
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in paths if path.suffix.lower() in _LIST_SUFFIXES]


def _manifest_in(root: Path) -> Path | None:
    return _list_named(root / "meta", "esc50") or _list_named(root, "manifest")


def _dcase_lists(root: Path) -> list[Path]:
    meta = _list_named(root, "meta")
    return ([meta] if meta else []) + [
        path
        for path in _lists_in(root / "evaluation_setup")
        if _FOLD_LIST.fullmatch(path.stem.lower()) or path.stem.lower() in ("test", "evaluate")
    ]


def _fold_number(cell: str) -> int | None:
    """Reads 1, 01, 1.0 and fold1 alike."""
    match = re.fullmatch(r"(?:fold[ _]?)?([+-]?\d{1,9})(?:[.,]0*)?", cell.lower())
    return int(match[1]) if match else None


def _fold_of(row: Row) -> int:
    if "fold" not in row.cells:
        raise AcousticRotError(f"{row.place}: has no fold, but other rows do")
    if (number := _fold_number(row.cells["fold"])) is None:
        raise AcousticRotError(f"{row.place}: the fold {row.cells['fold']!r} is not a whole number")
    return number


def _merge(rows: Iterable[Row]) -> list[Row]:
    """One row for each file, in the order of first mention."""
    merged: dict[str, Row] = {}
    for row in rows:
        first = merged.setdefault(row.file, Row(row.place, dict(row.cells)))
        for column, value in row.cells.items():
            if first.cells.setdefault(column, value) != value and column in ("label", "fold"):
                raise AcousticRotError(
                    f"{row.place}: gives {row.file} the {column} {value!r}, but {first.place} "
                    f"gives it {first.cells[column]!r}"
                )
    return list(merged.values())


def _clips(rows: list[Row], root: Path) -> tuple[Clip, ...]:
    clips = []
    for row in rows:
        source = row.cells.get("group", row.file)
        group = recording_of(source.replace("\\", "/")) if is_recording(source) else source
        clips.append(Clip(row.file, locate(root, row.file), row.cells.get("label"), group))
    return tuple(clips)


def _with_folds(dataset: Dataset, numbers: list[int]) -> Dataset:
    if len(set(numbers)) < 2:
        return dataset
    tested = (np.array(numbers) == number for number in sorted(set(numbers)))
    folds = (Fold(np.flatnonzero(~test), np.flatnonzero(test)) for test in tested)
    return replace(dataset, folds=tuple(folds), fold_source="official")


def _with_esc_folds(dataset: Dataset) -> Dataset:
    numbers = [int(number) for clip in dataset.clips if (number := esc_fold(clip.name))]
    return _with_folds(dataset, numbers) if len(numbers) == len(dataset.clips) else dataset


def _require_labels(dataset: Dataset, path: Path) -> None:
    if unlabelled := [clip.name for clip in dataset.clips if clip.label is None]:
        fix = (
            "put each in its class's folder"
            if dataset.layout == "folders"
            else "add them, and name their column 'label' if there is a header"
        )
        raise AcousticRotError(
            f"{path}: {len(unlabelled)} of {len(dataset.clips)} files have no label "
            f"({', '.join(unlabelled[:3])}{', …' * (len(unlabelled) > 3)}); {fix}. "
            "Unlabelled data goes to --test or predict."
        )
    spellings: dict[str, str] = {}
    for label in sorted(set(dataset.labels.tolist())):
        if (other := spellings.setdefault(_look(label), label)) != label:
            message = f"{path}: the labels {other!r} and {label!r} count as two classes"
            warnings.warn(message, AcousticRotWarning, stacklevel=2)


def _look(label: str) -> str:
    """What is left of a label without the differences that a slip of the hand makes."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def _span(row: Row) -> tuple[float, float]:
    try:
        onset, offset = (float(row.cells[name].replace(",", ".")) for name in ("onset", "offset"))
        if 0 <= onset <= offset:
            return onset, offset
    except (KeyError, ValueError):
        pass
    raise AcousticRotError(f"{row.place}: expected a file, an onset and a later offset in seconds")


def named_clip(path: Path) -> Clip:
    """A file that the user named, or the spectrogram that stands in for it."""
    return Clip(str(path), path if path.exists() else locate(path.parent, path.name))


def collect_clips(paths: Iterable[Path], reader: Reader) -> list[Clip]:
    """Clips to label. Those of a list keep their listed names; others are named by their path."""
    clips: list[Clip] = []
    for path in paths:
        if path.is_dir() and not reader.listed_root(path):
            if not (found := recordings_in(path)):
                raise AcousticRotError(f"{path}: no recordings found")
            clips += [Clip(str(file), file) for file in found]
        elif path.is_dir() or path.suffix.lower() in _LIST_SUFFIXES:
            clips += reader.read(path).clips
        else:
            clips.append(named_clip(path))
    return clips
