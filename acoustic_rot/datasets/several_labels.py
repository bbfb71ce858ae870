"""Clips with several labels: reading them so, and noticing data that needs it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold, MarkedEvent
from acoustic_rot.datasets.source import Span
from acoustic_rot.errors import SEVERAL_LABELS, AcousticRotError, some

_SEPARATOR = re.compile(r"\s*[,;|]\s*")
_QUOTED = re.compile(r"""(["'])(.*?)\1""")
_LITTLE_COVERED = 1 / 3


def as_recordings(dataset: Dataset, classes: Collection[str]) -> Dataset:
    """One clip for each file and channel, with its spans as events.

    `classes` are those that were trained on, if this is a test set.
    """
    parts = _parts_of_cells(dataset.labels.classes.tolist(), classes)
    members: dict[tuple[str, int | None], list[int]] = {}
    for index, clip in enumerate(dataset.clips):
        members.setdefault((clip.file, clip.source.channel), []).append(index)
    owners = np.empty(len(dataset.clips), dtype=int)
    for owner, indices in enumerate(members.values()):
        owners[indices] = owner
    clips = (_recording([dataset.clips[i] for i in each], parts) for each in members.values())
    folds = (
        Fold(np.unique(owners[train]), np.unique(owners[test])) for train, test in dataset.folds
    )
    return replace(dataset, clips=tuple(clips), folds=tuple(folds), multi_label=True)


def require_one_label(dataset: Dataset, *, commas_are_text: bool) -> None:
    """A cell holds several labels if its parts occur in other cells too."""
    cells = dataset.labels.classes.tolist()
    counts = Counter(part for cell in cells for part in set(_split(cell)))
    whole = set(cells)

    def holds_several(cell: str) -> bool:
        parts = _split(cell)
        all_recur = all(counts[part] > 1 for part in parts)
        # After a comma within a name, people leave a space.
        names_a_class = ", " not in cell and not whole.isdisjoint(parts)
        return len(parts) > 1 and (all_recur or names_a_class or cell[0] == "[")

    several = set(filter(holds_several, cells))
    for clip in dataset.clips:
        if len(clip.labels or ()) > 1:
            advice = ""
        elif clip.label in several and not commas_are_text:
            advice = ". If that is the name of one class, add --no-multi-label"
        else:
            continue
        raise AcousticRotError(
            f"{clip.place or clip.file}: gives {clip.file} several labels, {clip.label!r}. "
            f"{SEVERAL_LABELS}{advice}"
        )


def why_events(clips: Sequence[Clip], seconds: Mapping[str, float]) -> str:
    """Why these spans look like events and not like clips, if they do. `seconds` is by file."""
    by_file: dict[tuple[str, int | None], list[Clip]] = {}
    for clip in clips:
        if clip.source.span:
            by_file.setdefault((clip.file, clip.source.channel), []).append(clip)
    causes, covered = [], 0.0
    if overlapping := [file for (file, _), own in by_file.items() if _overlap(own)]:
        causes.append(f"marks of different classes overlap in {some(overlapping, 3)}")
    for own in by_file.values():
        covered += covered_seconds(clip.source.span for clip in own if clip.source.span)
    total = sum(seconds[file] for file, _ in by_file)
    if covered < _LITTLE_COVERED * total:
        causes.append(f"the marks cover only {covered / total:.0%} of their recordings")
    if not causes:
        return ""
    cause = " and ".join(causes)
    return f"{cause}, but this model will name one class for any sound. {SEVERAL_LABELS}"


def covered_seconds(spans: Iterable[Span]) -> float:
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0, end - max(start, reached))
        reached = max(reached, end)
    return total


def _overlap(clips: Sequence[Clip]) -> bool:
    """By over half of one of them, since marks by hand often touch."""
    open_marks: list[tuple[float, float, str | None]] = []
    for start, end, label in sorted((*c.source.span, c.label) for c in clips if c.source.span):
        open_marks = [mark for mark in open_marks if mark[1] > start]
        for other_start, other_end, other in open_marks:
            shorter = min(end - start, other_end - other_start)
            if other != label and min(end, other_end) - start > shorter / 2:
                return True
        open_marks.append((start, end, label))
    return False


def _split(cell: str) -> list[str]:
    """pandas writes a list as ['dog', 'rain']."""
    if cell.startswith("[") and cell.endswith("]") and (cell == "[]" or _QUOTED.search(cell)):
        return [label for _, label in _QUOTED.findall(cell)]
    return list(filter(None, _SEPARATOR.split(cell)))


def _parts_of_cells(cells: list[str], classes: Collection[str]) -> dict[str, list[str]]:
    """A name such as "Thrush, Song" stays whole if its parts occur nowhere else."""
    counts = Counter([*(part for cell in cells for part in set(_split(cell))), *classes])

    def is_one_name(cell: str) -> bool:
        is_alone = all(counts[part] == 1 for part in _split(cell))
        return cell in classes or (", " in cell and cell[0] != "[" and is_alone)

    return {cell: [cell] if is_one_name(cell) else _split(cell) for cell in cells}


def _recording(clips: Sequence[Clip], parts: Mapping[str, list[str]]) -> Clip:
    labels, events = set(), []
    for clip in clips:
        own = sorted({label for cell in clip.labels or () for label in parts[cell]})
        labels.update(own)
        if clip.source.span:
            events.append(MarkedEvent(*clip.source.span, tuple(own)))
    is_known = any(clip.labels is not None for clip in clips)
    return clips[0]._replace(
        source=replace(clips[0].source, span=None),
        labels=tuple(sorted(labels)) if is_known else None,
        events=tuple(sorted(events)),
    )
