"""Under several labels, a model learns from overlapping windows of the recordings."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.errors import AcousticRotError, tell, warn
from acoustic_rot.extraction.pieces import Piece
from acoustic_rot.features.settings import FRAME_SECONDS, FRAMES_PER_SECOND, Windows
from acoustic_rot.settings.keys import Settings
from acoustic_rot.util.arrays import Bools, Floats, Ints

# Shorter windows lose the rhythm of calls, and longer ones their place.
_SHORTEST, _LONGEST, _LONGEST_UNTIMED = 1.0, 5.0, 10.0
# More than these add little but time. Background is thinned first, to no less than its share.
_MOST_TRAINED, _BACKGROUND_SHARE = 24_000, 0.4


class LabelledWindows(NamedTuple):
    """The windows of a dataset's clips, in order. `owners` are the indices of their clips."""

    owners: Ints
    bounds: Floats
    labels: Labels
    trainable: Bools

    def within(self, fold: Fold) -> Fold:
        """From a fold of clips."""
        return Fold(*(np.flatnonzero(np.isin(self.owners, side)) for side in fold))

    def clip(self, dataset: Dataset, window: int) -> Clip:
        """A span that has just this window's frames."""
        owner, (start, end) = dataset.clips[self.owners[window]], self.bounds[window].tolist()
        end += 0 if owner.source.is_spectrogram else FRAME_SECONDS - 1 / FRAMES_PER_SECOND
        labels = tuple(self.labels.classes[self.labels.rows[window]].tolist())
        source = replace(owner.source, span=(start, round(end, 6)), excluded=())
        return owner._replace(source=source, labels=labels, events=())


def choose_windows(dataset: Dataset, seconds: Sequence[float], settings: Settings) -> Windows:
    """Half a typical event. Without times a typical clip, whose labels may be anywhere in it."""
    lengths = [e.end - e.start for clip in dataset.clips for e in clip.events if e.labels]
    if settings.segment:
        length, cause = settings.segment, "as --segment asks"
    elif lengths:
        length = float(np.clip(round(np.median(lengths)) / 2, _SHORTEST, _LONGEST))
        cause = f"for events of about {np.median(lengths):.2g} s"
    else:
        length = max(0.1, min(round(float(np.median(seconds)), 1), _LONGEST_UNTIMED))
        cause = "like the clips"
    tell(f"windows: {length:g} s, {cause}, every {length / 2:g} s")
    if lengths and settings.unmarked == "background":
        tell("unmarked time is background; if only some events were marked, add --unmarked ignore")
    elif lengths:
        tell("unmarked time is not used, except in recordings whose label file is empty")
    return Windows(length, length / 2)


def in_stretches(dataset: Dataset, seconds: Sequence[float], count: int) -> Dataset:
    """A dataset of one recording is cut into stretches, so that some of it can be held out."""
    if len(set(dataset.groups)) > 1 or dataset.folds or not dataset.has_events:
        return dataset
    warn(
        f"{dataset.root}: has one recording, so its parts are held out in turn, which flatters the "
        "scores and the probabilities. Add other recordings"
    )
    pieces = []
    for clip, length in zip(dataset.clips, seconds, strict=True):
        edges = np.linspace(0, length, count + 1).round(1).clip(max=length).tolist()
        pieces.append([_stretch(clip, span, k) for k, span in enumerate(pairwise(edges), start=1)])
    return dataset.replacing(pieces)


def label_windows(
    dataset: Dataset, pieces: Sequence[Sequence[Piece]], settings: Settings
) -> LabelledWindows:
    classes = dataset.labels.classes
    bounds = [np.array([(piece.start, piece.end) for piece in own]) for own in pieces]
    marked = [
        marks_in(clip, own, classes, settings.unmarked)
        for clip, own in zip(dataset.clips, bounds, strict=True)
    ]
    rows, known = (np.concatenate(parts) for parts in zip(*marked, strict=True))
    owners = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    trainable = _thinned(known, np.asarray(rows.any(axis=1)), settings.seed)
    weights = dataset.labels.weights
    labels = Labels(classes, rows, None if weights is None else weights[owners])
    return LabelledWindows(owners, np.concatenate(bounds), labels, trainable)


def require_contrast(windows: LabelledWindows, dataset: Dataset) -> None:
    rows = windows.labels.rows[windows.trainable]
    if (rows == rows[:1]).all():
        raise AcousticRotError(
            f"{dataset.root}: every window holds the same classes, so there is nothing to tell "
            "apart. Add recordings without them, with empty labels"
        )


def marks_in(clip: Clip, bounds: Floats, classes: np.ndarray, unmarked: str) -> tuple[Bools, Bools]:
    """Which classes each stretch of a clip holds, and whether that is known.

    A stretch holds an event if either covers half of the other.
    """
    rows = np.tile(np.isin(classes, list(clip.untimed_labels)), (len(bounds), 1))
    known = np.full(len(bounds), clip.labels is not None)
    starts, ends = np.ascontiguousarray(bounds.T)
    columns = {label: column for column, label in enumerate(classes.tolist())}
    for start, end, labels in [*clip.events, *((*span, ()) for span in clip.source.excluded)]:
        # A mark may reach past the last frame, or be a single point.
        start = min(start, ends[-1] - 1e-3)
        end = np.clip(end, start + 1e-3, ends[-1])
        near = np.arange(np.searchsorted(ends, start, side="right"), np.searchsorted(starts, end))
        shared = np.minimum(ends[near], end) - np.maximum(starts[near], start)
        held = near[2 * shared >= np.minimum(end - start, ends[near] - starts[near]) - 1e-9]
        for label in columns.keys() & set(labels):
            rows[held, columns[label]] = True
        if not labels:
            known[near] = False
    if unmarked == "ignore" and clip.events:
        known &= rows.any(axis=1)
    return rows, known


def _stretch(clip: Clip, span: tuple[float, float], number: int) -> Clip:
    events = tuple(e for e in clip.events if e.start < span[1] and e.end >= span[0])
    labels = clip.untimed_labels.union(*(event.labels for event in events))
    return clip._replace(
        source=replace(clip.source, span=span),
        labels=tuple(sorted(labels)),
        events=events,
        group=f"{clip.group}, part {number}",
    )


def _thinned(known: Bools, is_marked: Bools, seed: int) -> Bools:
    if known.sum() <= _MOST_TRAINED:
        return known
    rng, kept = np.random.default_rng(seed), np.zeros_like(known)
    marked, background = np.flatnonzero(known & is_marked), np.flatnonzero(known & ~is_marked)
    room = max(_MOST_TRAINED - len(marked), int(_BACKGROUND_SHARE * _MOST_TRAINED))
    kept[rng.permutation(background)[:room]] = True
    kept[rng.permutation(marked)[: _MOST_TRAINED - kept.sum()]] = True
    tell(f"training on {kept.sum():,} of {known.sum():,} windows, drawn at random")
    return kept
