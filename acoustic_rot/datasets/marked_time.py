"""What is known of each stretch of a recording: for each class, yes, no or neither."""

from collections.abc import Iterable

import numpy as np

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.util.arrays import Bools, Floats, Ints

# A denial speaks of its own span alone, though times may be rounded.
_DENIED_SHARE = 0.9


def marks_in(
    clip: Clip, bounds: Floats, classes: np.ndarray, unmarked: str, *, strict: bool = False
) -> tuple[Bools, Bools]:
    """Which classes each stretch holds, and which are known to be there or not.

    `bounds` has a start and an end for each stretch, in order. A stretch holds an event if either
    covers half of the other. A denial counts for the stretches within it or, if there are none,
    for those that cover it best. A doubt, or a mark without text, counts for all that it touches.
    If `strict`, an event counts like a denial, and is in doubt where else it touches.
    """
    starts, ends = np.ascontiguousarray(bounds.T)
    column_of = {label: column for column, label in enumerate(classes.tolist())}

    def columns(labels: Iterable[str]) -> Ints:
        return np.array([column_of[label] for label in labels if label in column_of], dtype=int)

    def overlaps(start: float, end: float) -> tuple[Ints, Floats, float]:
        """The stretches that a span touches, the seconds that they share, and its own."""
        start = min(start, ends[-1] - 1e-3)  # a mark may reach past the last frame, or be a point
        end = float(np.clip(end, start + 1e-3, ends[-1]))
        near = np.arange(np.searchsorted(ends, start, side="right"), np.searchsorted(starts, end))
        return near, np.minimum(ends[near], end) - np.maximum(starts[near], start), end - start

    def surest(start: float, end: float) -> Ints:
        near, shared, _ = overlaps(start, end)
        is_within = shared >= _DENIED_SHARE * (ends[near] - starts[near])
        return near[is_within if is_within.any() else shared >= shared.max(initial=0) - 1e-9]

    rows, known = np.zeros((2, len(bounds), len(classes)), dtype=bool)
    rows[:, columns(clip.untimed_labels)] = True
    for start, end, labels in clip.events:
        near, shared, length = overlaps(start, end)
        held = near[2 * shared >= np.minimum(length, ends[near] - starts[near]) - 1e-9]
        rows[np.ix_(surest(start, end) if strict else held, columns(labels))] = True

    if clip.labels is not None:
        known[:, columns(column_of if clip.covers is None else clip.covers)] = True
    if unmarked == "ignore" and clip.events:
        known &= rows.any(axis=1, keepdims=True)
    for start, end, labels in clip.events if strict else ():
        known[np.ix_(overlaps(start, end)[0], columns(labels))] = False
    for start, end, labels in clip.denials:
        known[np.ix_(surest(start, end), columns(labels or column_of))] = True
    for start, end, labels in clip.doubts:
        known[np.ix_(overlaps(start, end)[0], columns(labels or column_of))] = False
    known |= rows
    for start, end in [*(e[:2] for e in clip.events if not e.labels), *clip.source.excluded]:
        known[overlaps(start, end)[0]] = False
    return rows & known, known
