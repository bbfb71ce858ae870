"""Under several labels: from the evidence in windows to calibrated timelines of recordings."""

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat

import numpy as np

from acoustic_rot.classify.outcomes import Evidence
from acoustic_rot.classify.presence import Presence
from acoustic_rot.classify.timeline import Timeline
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.report.event_scores import Heard
from acoustic_rot.util.arrays import Floats, Ints
from acoustic_rot.workflow.prepare.preparation import Part
from acoustic_rot.workflow.prepare.windows import marks_in

# Enough held-out windows to calibrate on. Rare classes want many.
_ENOUGH_HELD_OUT = 12_000
_CONTEXT = 0.4


def timelines_of(
    part: Part, clips: Iterable[int] | Ints, evidence: Floats, context: float
) -> list[Timeline]:
    """`evidence` has a row for each window of these clips, in order."""
    assert part.windows
    rows = np.flatnonzero(np.isin(part.windows.owners, list(clips)))
    starts = np.flatnonzero(np.diff(part.windows.owners[rows])) + 1
    bounds = np.split(part.windows.bounds[rows], starts)
    return list(map(Timeline.of_evidence, bounds, np.split(evidence, starts), repeat(context)))


def heard_in(
    part: Part, clips: Ints, evidence: Evidence, presence: Presence, classes: np.ndarray
) -> list[Heard]:
    """What `detect` would make of these clips, from the evidence in their windows."""
    presence, heard = presence.of_classes(evidence.trained), []
    timelines = timelines_of(part, clips, evidence.values[:, evidence.trained], presence.context)
    for index, (edges, values) in zip(clips.tolist(), timelines, strict=True):
        timeline = Timeline(edges, presence.probabilities(values))
        timeline = timeline.without(part.dataset.clips[index].source.excluded)
        heard.append(Heard(index, classes[evidence.trained], timeline, presence.thresholds))
    return heard


def calibrate_presence(
    part: Part, folds: Sequence[Fold], held_out: Callable[[Fold], Evidence], unmarked: str
) -> Presence:
    """`held_out` trains on one side of a fold of windows, and scores the other."""
    classes, count = part.labels.classes, 0
    # Without times, nothing shows what a neighbouring sound does to a step.
    context = _CONTEXT if part.dataset.has_events else 0.0
    nothing = np.zeros((0, len(classes)), dtype=bool)
    steps = [(nothing.astype(float), nothing, nothing)]
    for fold, rows in zip(folds, part.rows(folds), strict=True):
        if count >= _ENOUGH_HELD_OUT:
            break
        evidence, count = held_out(rows), count + len(rows.test)
        timelines = timelines_of(part, fold.test, evidence.values, context)
        for index, timeline in zip(fold.test, timelines, strict=True):
            truth, known = marks_in(part.dataset.clips[index], timeline.bounds, classes, unmarked)
            steps.append((timeline.values, truth, known[:, None] & evidence.trained))
    values, truth, known = map(np.concatenate, zip(*steps, strict=True))
    return Presence.fit(values, truth, known, context)
