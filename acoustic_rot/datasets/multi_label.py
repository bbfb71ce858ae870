"""Convert a dataset to multi-label form, and notice data that should be read as multi-label."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from acoustic_rot.audio.source import Span
from acoustic_rot.datasets.dataset import WHOLE, Clip, Dataset, Fold, MarkedEvent
from acoustic_rot.datasets.text.label_cells import (
    NOT_KNOWN,
    NOTHING,
    classes_by_cell,
    split,
    warn_of_ambiguous_commas,
)
from acoustic_rot.datasets.text.values import LiteralLabel
from acoustic_rot.errors import SEVERAL_LABELS, AcousticRotError, first_few

# Spans that cover less than this share of their files look like events and not like clips.
_MIN_COVERED_SHARE = 1 / 3


def as_recordings(dataset: Dataset, classes: Collection[str]) -> Dataset:
    """Return a multi-label dataset with one clip for each file and channel.

    The clips that were time spans of a file become the timed events of its one clip, and a label
    such as "dog,rain" is split into classes. For a test set, `classes` are those that were trained
    on, whose names are never split. A listed file that nobody has reviewed is left unlabelled.
    """
    labels = [label for clip in dataset.clips for label in clip.labels or ()]
    names = {*classes, *(label for label in labels if isinstance(label, LiteralLabel))}
    cells = {label for label in labels if not isinstance(label, LiteralLabel)}
    parts = classes_by_cell(cells, names)
    warn_of_ambiguous_commas({c: own for c, own in parts.items() if c not in names}, dataset.root)
    members: dict[tuple[str, int | None], list[int]] = {}
    for index, clip in enumerate(dataset.clips):
        members.setdefault((clip.file, clip.source.channel), []).append(index)
    owners = np.empty(len(dataset.clips), dtype=int)
    for owner, indices in enumerate(members.values()):
        owners[indices] = owner
    by_recording = ([dataset.clips[i] for i in own] for own in members.values())
    clips = [_merged_recording(own, parts, names) for own in by_recording]
    every = {*classes, *(label for clip in clips for label in clip.labels or ())}
    clips = [_completed(clip, every) for clip in clips]
    folds = (
        Fold(np.unique(owners[train]), np.unique(owners[test])) for train, test in dataset.folds
    )
    return replace(dataset, clips=tuple(clips), folds=tuple(folds), multi_label=True)


def require_single_label(dataset: Dataset, *, commas_are_text: bool) -> None:
    """Raise an error if any clip of a single-label dataset has several labels.

    A label such as "dog,rain" counts as several if its parts occur in other labels too. With
    `commas_are_text`, every such label is the name of one class.
    """
    labels = (label for clip in dataset.clips for label in clip.labels or ())
    cells = {label for label in labels if not isinstance(label, LiteralLabel)}
    counts = Counter(part for cell in cells for part in set(split(cell)))

    def holds_several(cell: str) -> bool:
        parts = split(cell)
        all_recur = all(counts[part] > 1 for part in parts)
        # A comma followed by a space may be part of a name, as in "Thrush, Song".
        names_a_class = ", " not in cell and not cells.isdisjoint(parts)
        return len(parts) > 1 and (all_recur or names_a_class)

    several = set(filter(holds_several, cells))
    for clip in dataset.clips:
        if len(clip.labels or ()) > 1:
            advice = ""
        elif clip.label in several and not commas_are_text:
            advice = ". If that is the name of one class, add --no-multi-label"
        else:
            continue
        raise AcousticRotError(
            f"{clip.place or clip.file}: this row gives {clip.file} several labels, "
            f"{clip.label!r}. {SEVERAL_LABELS}{advice}"
        )


def event_warning(clips: Sequence[Clip], seconds: Mapping[str, float]) -> str:
    """Return a warning if the clips look like sound events in need of a multi-label model, or "".

    They do if clips of different classes overlap in time, or if the clips cover under a third of
    their files. Only clips with a start and an end count. `seconds` maps the name of each file to
    its duration.
    """
    by_file: dict[tuple[str, int | None], list[Clip]] = {}
    for clip in clips:
        if clip.source.span:
            by_file.setdefault((clip.file, clip.source.channel), []).append(clip)
    causes, covered = [], 0.0
    if overlapping := [file for (file, _), own in by_file.items() if _classes_overlap(own)]:
        causes.append(f"marks of different classes overlap in {first_few(overlapping, 3)}")
    for own in by_file.values():
        covered += covered_seconds(clip.source.span for clip in own if clip.source.span)
    total = sum(seconds[file] for file, _ in by_file)
    if covered < _MIN_COVERED_SHARE * total:
        causes.append(f"the marks cover only {covered / total:.0%} of their recordings")
    if not causes:
        return ""
    cause = " and ".join(causes)
    return f"{cause}, but this model will name one class for any sound. {SEVERAL_LABELS}"


def covered_seconds(spans: Iterable[Span]) -> float:
    """Return the length of the union of these (start, end) intervals, all in seconds."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0, end - max(start, reached))
        reached = max(reached, end)
    return total


def _classes_overlap(clips: Sequence[Clip]) -> bool:
    """Return whether any two clips with different labels overlap by over half of the shorter one.

    The clips are time spans of one file. Smaller overlaps are ignored, since annotations that are
    drawn by hand often touch.
    """
    open_marks: list[tuple[float, float, str | None]] = []
    for start, end, label in sorted((*c.source.span, c.label) for c in clips if c.source.span):
        open_marks = [mark for mark in open_marks if mark[1] > start]
        for other_start, other_end, other in open_marks:
            shorter = min(end - start, other_end - other_start)
            if other != label and min(end, other_end) - start > shorter / 2:
                return True
        open_marks.append((start, end, label))
    return False


def _merged_recording(clips: list[Clip], parts: Mapping[str, list[str]], names: set[str]) -> Clip:
    """Return one clip of a whole recording, with the given clips of it as its timed events.

    `parts` maps each label as written, such as "dog,rain", to its classes. A label such as
    "nothing" marks all classes absent from its interval, and one such as "?" marks them unknown,
    unless it is among `names`, which are known to be classes.
    """
    labels: set[str] = set()
    events, is_labelled = [], False
    denials = [each for clip in clips for each in clip.denials]
    doubts = [each for clip in clips for each in clip.doubts]
    for clip in clips:
        cells = clip.labels or ()
        own = {
            str(each)
            for cell in cells
            for each in ([cell] if isinstance(cell, LiteralLabel) else parts[cell])
        }
        nothing = {label for label in own - names if label.lower() in NOTHING}
        unknown = (own - names).intersection(NOT_KNOWN)
        own -= nothing | unknown
        span = clip.source.span
        is_blank = clip.labels == () and clip.covers is None and not (clip.doubts or clip.denials)
        labels |= own
        if span and (own or is_blank):
            events.append(MarkedEvent(*span, tuple(sorted(own))))
        if unknown or nothing:
            (doubts if unknown else denials).append(MarkedEvent(*span or WHOLE, ()))
        is_labelled |= bool(own) or (is_blank and not span)

    whole = clips[0]._replace(source=replace(clips[0].source, span=None))
    if all(clip.labels is None for clip in clips):
        return whole
    if not (is_labelled or denials):
        return whole._replace(labels=None, doubts=tuple(doubts), covers=())
    covered = [clip.covers for clip in clips if clip.labels is not None]
    covers = None if None in covered else tuple(sorted({c for own in covered for c in own or ()}))
    return whole._replace(
        labels=tuple(sorted(labels)),
        events=tuple(sorted(events)),
        denials=tuple(denials),
        doubts=tuple(doubts),
        covers=covers,
    )


def _completed(clip: Clip, classes: set[str]) -> Clip:
    """Return the clip marked as exhaustively annotated, if all `classes` are known throughout it.

    The mark is `covers=None`, which means that any class is absent wherever it is not annotated.
    Any other clip is returned unchanged.
    """
    # Verdicts of no alone make no class, and must not count as covering all of none.
    if clip.covers is None or clip.labels is None or not classes:
        return clip
    denied = [each.labels or classes for each in clip.denials if each[:2] == WHOLE]
    is_complete = classes <= clip.untimed_labels.union(clip.covers, *denied)
    return clip._replace(covers=None) if is_complete else clip
