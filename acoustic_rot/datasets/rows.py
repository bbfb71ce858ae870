"""The rows of lists and annotations, and the clips that they name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.files import Finder
from acoustic_rot.datasets.names import esc_fold, is_recording, provenance
from acoustic_rot.datasets.source import Source, Span
from acoustic_rot.errors import AcousticRotError

_TIME = re.compile(r"(?:(?:(\d+):)?(\d+):)?([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d\d?)?)(?: ?s)?")


class Row(NamedTuple):
    place: str  # the list and line, for messages
    cells: dict[str, str]

    @property
    def file(self) -> str:
        return self.cells["file"]

    @property
    def span(self) -> Span | None:
        if "start" not in self.cells and "end" not in self.cells:
            return None
        texts = self.cells.get("start", ""), self.cells.get("end", "")
        start, end = map(seconds, texts)
        if start is None or end is None or not 0 <= start <= end:
            raise AcousticRotError(
                f"{self.place}: expected a start and a later end in seconds, found "
                "{!r} and {!r}".format(*texts)
            )
        return start, end

    @property
    def fold(self) -> int:
        if "fold" not in self.cells:
            raise AcousticRotError(f"{self.place}: has no fold, but other rows do")
        if (number := fold_number(cell := self.cells["fold"])) is None:
            raise AcousticRotError(f"{self.place}: the fold {cell!r} is not a whole number")
        return number


def seconds(cell: str) -> float | None:
    """Reads 90.5, 90,5 and 1:30.5 alike."""
    if not (match := _TIME.fullmatch(unicodedata.normalize("NFKC", cell).lower())):
        return None
    return 3600 * int(match[1] or 0) + 60 * int(match[2] or 0) + float(match[3].replace(",", "."))


def fold_number(cell: str) -> int | None:
    """Reads 1, 01, 1.0 and fold1 alike."""
    match = re.fullmatch(r"(?:fold[ _]?)?([+-]?\d{1,9})(?:[.,]0*)?", cell.lower())
    return int(match[1]) if match else None


def merge(rows: Iterable[Row]) -> dict[tuple[str, Span | None], Row]:
    """One row for each file or span, in the order of first mention."""
    merged: dict[tuple[str, Span | None], Row] = {}
    for row in rows:
        if (first := merged.setdefault((row.file, row.span), row)) is row:
            continue
        for column, value in row.cells.items():
            if first.cells.setdefault(column, value) != value and column in ("label", "fold"):
                raise AcousticRotError(
                    f"{row.place}: gives {row.file} the {column} {value!r}, but {first.place} "
                    f"gives it {first.cells[column]!r}"
                )
    return merged


def clips_of(rows: Iterable[Row], root: Path) -> tuple[Clip, ...]:
    """Spans of one file share the group of its first."""
    finder, clips = Finder(root), []
    groups: dict[str, str] = {}
    for row in rows:
        cells, file, span = row.cells, row.file, row.span
        named = provenance(file)
        group = cells.get("group", named.recording)
        if "group" in cells and is_recording(group):
            group = provenance(group.replace("\\", "/")).recording
        source = Source(finder.locate(file, cells.get("fold", "")), span)
        group, device = groups.setdefault(file, group), cells.get("device", named.device)
        clips.append(
            Clip(file, source, cells.get("label"), group, device, row.place if span else "")
        )
    return tuple(clips)


def dataset_of(rows: Iterable[Row], root: Path, layout: str) -> Dataset:
    merged = list(merge(rows).values())
    dataset = Dataset(root, layout, clips_of(merged, root))
    if any("fold" in row.cells for row in merged):
        return with_numbered_folds(dataset, [row.fold for row in merged])
    return with_numbered_folds(dataset, [esc_fold(clip.file) for clip in dataset.clips])


def with_numbered_folds(dataset: Dataset, numbers: Sequence[int | None]) -> Dataset:
    """Each number tests its clips, if every clip has one."""
    if None in numbers or len(set(numbers)) < 2:
        return dataset
    tested = (np.array(numbers) == number for number in np.unique(np.array(numbers)))
    folds = (Fold(np.flatnonzero(~test), np.flatnonzero(test)) for test in tested)
    return replace(dataset, folds=tuple(folds), fold_source="official")
